"""SMETS2+ devices through the DSP, with every message checked against the official schema."""

import asyncio
import shutil
from base64 import b64decode, b64encode
from dataclasses import replace
from datetime import timedelta
from functools import partial

import pytest
from sqlalchemy import select
from temporalio.exceptions import ApplicationError
from temporalio.testing import ActivityEnvironment
from typer.testing import CliRunner

from activities.common.reports import ReportScope
from activities.dsp import gateway
from activities.dsp.smets2 import hubs, post_commissioning, records
from activities.duis.requests import hub_status, smets2
from activities.duis.requests.supply import ReadSupplyStatus
from activities.duis.smets2 import anchors, user
from activities.duis.smets2.transform import transform
from activities.s1sp.keys.retirement import KeyRetirementActivities
from activities.s1sp.session.keyring import keyring_of
from cli.main import app
from devices.emulator.smets2.peer import Peer
from devices.emulator.smets2.state import new_key, private_key
from devices.protocols.gbcs.alerts import Alert
from devices.protocols.gbcs.base import StatusReply
from devices.protocols.gbcs.catalogue import read_alert
from devices.protocols.gbcs.cells import Cell, Usage
from devices.protocols.gbcs.codes import AlertCode, DeviceKind
from devices.protocols.gbcs.credentials import IssueCredentials, StoreCertificate, StoreResult
from devices.protocols.gbcs.messages import Flag, Heading, Message, Supplement
from domain.inventory import Status
from domain.parties import BROKER_AGREEMENT_KEY, Party, Role
from domain.replacement import Action, ReplacementStep
from domain.working_days import start_of
from operations.doctor.keys import KeyChecks
from operations.reporting import catalogue as reports
from sandbox.smets2.errands import change_of_supplier, handover, own_certificates
from sandbox.smets2.installer import Installer, certificates_of
from sandbox.smets2.smki import DeviceSmki
from sandbox.smets2.suppliers import Suppliers
from sandbox.world.catalogue import DISTRIBUTOR, GAS_SUPPLIER, RIVAL, SUPPLIER, TRANSPORTER
from schemas.duis import requests as duis
from schemas.payloads.smets2 import AlertTask, SiteVisit
from schemas.rpc.smets2_calls import FromHub, SignedRequest
from schemas.xml.parsing import serialise
from security.channel import Refused
from security.device_certificates import signing_request
from security.signatures import sign
from storage.state_folder import StateFolder, SupplierFolder
from storage.tables.cos_party import SupplierChange
from storage.tables.dsp import InventoryDevice
from tests.commands import smets1
from tests.service_desk import daily_read
from tests.smets2_desk import smets2_desk_of
from tests.support import HOUR, NOW, add_home, changed
from tests.users import DSP

DAY = timedelta(days=1)
NEW_KEY, READ = smets2.IssueCredentials(credential_type="Key Agreement"), duis.ReadImportRegisters()


@pytest.fixture(scope="module")
def _desk(world):
    with smets2_desk_of(world) as ready:
        yield ready


@pytest.fixture
def dcc(_desk):
    _desk.clear()
    return _desk


def body_of(dcc, home, action, device="ESME"):
    return home.writer(ReplacementStep(action=action, device=device), dcc.now).body(b"")


def holder(dcc, device_id, cell=Cell.SUPPLIER_SIGNING):
    return dcc.device(device_id).in_cell(cell).entity


def returned(dcc, octets, by=SUPPLIER):
    return dcc.ask(DSP, smets2.ReturnLocalResponse(message=b64encode(octets).decode()), by).says


def by_hand(dcc, device_id, letter):
    return dcc.world.sm_wan.by_hand(device_id, b64decode(letter["GBCSPayload"]), dcc.now)


def overdue(dcc, home):
    rows = reports.build(dcc.world.home, "post-commissioning", ReportScope(until=dcc.now)).rows
    return {row[1]: row[5] for row in rows if row[0] in vars(home).values()}


def test_a_split_home_is_commissioned_joined_and_then_given_a_new_hub(dcc):
    home = dcc.fit("GSME", "PPMID", only=None, status="split")
    assert set(dcc.statuses(home.chf).values()) == {"Commissioned"}
    assert (dcc.device(home.esme).mpxns, dcc.device(home.gsme).mpxns) == ((home.mpan,), (home.mprn,))
    assert dcc.device(home.gsme).device_log == {home.gpf: DeviceKind.GPF, home.ppmid: DeviceKind.PPMID}
    assert dcc.device(home.ppmid).device_log == {home.esme: DeviceKind.ESME, home.gsme: DeviceKind.GSME}
    cells = [holder(dcc, home.gpf), *(holder(dcc, each, Cell.NETWORK_SIGNING) for each in (home.gpf, home.esme))]
    assert cells == [each.user_id for each in (GAS_SUPPLIER, TRANSPORTER, DISTRIBUTOR)]
    assert dcc.alerts(DISTRIBUTOR) == ["N16", "N42"]
    for each in (home.chf, home.gpf, home.esme, home.gsme):
        left = dcc.call("meet_obligations", each)
        assert (left.due, left.of_the_dcc, left.of_the_supplier) == (NOW + 7 * DAY, (), ())

    dcc.clear()
    dcc.now += 2 * DAY
    new = dcc.fit(old_hub=home.chf, only=None)
    assert dcc.statuses(home.chf) == {"CHF": "Decommissioned", "GPF": "Decommissioned"}
    assert list(dcc.statuses(new.chf).values()) == ["Commissioned"] * 5
    assert dcc.device(new.gpf).device_log == {home.ppmid: DeviceKind.PPMID}
    assert dcc.device(home.gsme).device_log == {new.gpf: DeviceKind.GPF, home.ppmid: DeviceKind.PPMID}
    assert (dcc.alerts(GAS_SUPPLIER), dcc.alerts(DISTRIBUTOR)) == (["N30", "N9"], ["N9"])
    assert [each.device_id for each in dcc.jobs("PostCommissioning")] == [new.chf, new.gpf]
    assert 5_000 < int(dcc.said(dcc.ask(home.esme, READ, DISTRIBUTOR)).words.split()[0].replace(",", "")) < 40_000
    assert dcc.ask(new.gpf, smets2.RestoreGpfLog(device_id=home.gpf)).says == "I0"  # By the Import Supplier.
    assert dcc.alerts(GAS_SUPPLIER) == ["N31"]
    assert dcc.said(dcc.ask(home.gsme, duis.JoinNonCritical(device_id=new.gpf))).succeeded  # So is this.
    assert dcc.ask(new.chf, smets2.RestoreHanLog(device_id=home.chf), RIVAL).says == "E081204"
    assert dcc.said(dcc.ask(home.ppmid, duis.UnjoinNonCritical(device_id=home.esme))).succeeded
    assert dcc.said(dcc.ask(home.esme, duis.UnjoinCritical(device_id=home.ppmid))).succeeded
    assert (dcc.device(home.esme).device_log, dcc.device(home.ppmid).device_log) == ({}, {home.gsme: DeviceKind.GSME})
    updates = reports.build(dcc.world.home, "hub-status", ReportScope("SUPP01")).rows
    assert [row[3] for row in updates if row[0] == home.chf] == ["8.14.1", "8.14.4"]


def test_a_device_refuses_a_bad_mac_a_bad_signature_the_wrong_role_and_a_replay(dcc):
    home = dcc.fit()
    with dcc.dsp.database.read() as session:
        secret = dcc.dsp.broker.secret_with(records.certificate_of(dcc.dsp, session, home.esme, Usage.AGREEMENT, NOW))

    def refusal(counter=50, by=SUPPLIER, signs_as=None, mac=secret):
        message = IssueCredentials(Usage.SIGNING).message(Heading(by.user_id, home.esme, counter))
        octets = message.signed(dcc.signer(signs_as or by).key).with_mac(mac).encode()
        [answer] = map(Message.decode, dcc.world.sm_wan.by_hand(home.esme, octets, NOW))
        return read_alert(answer).code if answer.code != message.code else None

    assert refusal(mac=bytes(32)) == refusal(signs_as=RIVAL) == AlertCode.NOT_AUTHENTIC
    assert refusal(by=RIVAL) == refusal(by=DISTRIBUTOR) == AlertCode.NO_AUTHORITY
    assert dcc.device(home.esme).next_keys == {}
    assert [refusal(), refusal(), refusal(49), refusal(51)] == [None, *[AlertCode.INTEGRITY_FAILURE] * 2, None]
    dcc.clear()
    assert dcc.ask(home.esme, NEW_KEY, signs_as=RIVAL).says == "8F3D"
    assert (dcc.ask(home.esme, NEW_KEY, RIVAL).says, dcc.alerts()) == ("8F30", ["8F30"])
    with dcc.world.sm_wan.at(home.chf) as premises:
        premises.queue(Peer(premises.hub, premises, NOW).raise_alert(Alert(0x8F3F, NOW)))
    hubs.exchange(dcc.dsp, home.chf, NOW)
    assert [(each.summary.alert, each["AlertCode"]) for each in dcc.letters()] == [("N62", "8F3F")]


def test_an_alert_reaches_its_supplementary_remote_party_too(dcc):
    home = dcc.fit()
    dcc.clear()
    with dcc.world.sm_wan.at(home.chf) as premises:
        meter, about = Peer(premises.find(home.esme), premises, NOW), Supplement(DISTRIBUTOR.user_id, 7)
        premises.queue(meter.raise_alert(Alert(0x8F3F, NOW), about=about))
    hubs.exchange(dcc.dsp, home.chf, NOW)
    assert (dcc.alerts(), dcc.alerts(DISTRIBUTOR), dcc.alerts(RIVAL)) == (["8F3F"], ["8F3F"], [])


def test_the_dcc_sends_none_of_its_own_commands_through_a_suspended_hub(dcc):
    def outstanding(status):
        with dcc.dsp.database.write() as session:
            session.get_one(InventoryDevice, home.chf).status = status
        return len(dcc.call("meet_obligations", home.esme).of_the_dcc)

    home = dcc.fit()
    assert [outstanding(Status.SUSPENDED), outstanding(Status.COMMISSIONED)] == [1, 0]


def test_each_check_gives_its_code_and_nothing_else_is_offered(dcc):
    home, migrated = dcc.fit("GSME"), dcc.home("AA")
    anothers = b64encode(dcc.device(home.gsme).certificates[Usage.SIGNING]).decode()
    assert [
        dcc.send(home.esme, ReadSupplyStatus()).says,
        dcc.send(home.gsme, READ).says,
        dcc.send(DSP, daily_read(home.esme, NOW.date() + DAY)).says,
        dcc.send(migrated.esme, NEW_KEY).says,
        dcc.send(home.esme, NEW_KEY, command_variant=1).says,
        dcc.send(home.esme, NEW_KEY, DISTRIBUTOR).says,
        dcc.send(home.chf, NEW_KEY).says,
        dcc.send("0F-00-00-00-00-00-00-00", NEW_KEY).says,
        dcc.send(home.esme, READ, RIVAL).says,
        dcc.send(home.esme, body_of(dcc, home, Action.COMMISSION)).says,
        dcc.send(home.gsme, duis.JoinCritical(device_id=home.gpf)).says,
        dcc.send(home.chf, body_of(dcc, home, Action.WHITELIST), RIVAL).says,
        dcc.send(home.esme, smets2.UpdateDeviceCertificate(certificate=anothers)).says,
        dcc.send(home.esme, handover(dcc.world, TRANSPORTER)).says,
        dcc.send(home.esme, change_of_supplier(dcc.world, RIVAL, home.mpan)).says,
        dcc.send(DSP, changed(body_of(dcc, home, Action.REPORT_INSTALLED), hub_id=migrated.chf)).says,
        dcc.send(DSP, hub_status.NoFaultReturn(hub_id=home.chf, return_type="Lost or Stolen Hub")).says,
    ] == "E56 E56 E56 E56 E12 E2 E11 E19 E4 E5 E080702 E4 E1007 E062102 E062301 E081401 W081401".split()  # noqa: SIM905
    assert dcc.ask(DSP, duis.ReadInventory(device_id=home.esme)).all("CSPRegion") == ["Unknown"] * 4


def test_a_signed_pre_command_must_be_its_requests_and_gets_no_mac_unsigned_or_in_quarantine(dcc):
    home = dcc.fit()

    def post(counter, payload, variant="6.17"):
        header = duis.RequestHeader(
            request_id=f"{SUPPLIER.user_id}:{home.esme}:{counter}",
            command_variant=user.RETURNED,
            reference=duis.reference_of(variant),
            variant=variant,
        )
        return dcc.post(duis.write_message(header, duis.SignedPreCommand(payload=payload))).says

    unsigned = dcc.send(home.esme, NEW_KEY, counter=7, way=None)["GBCSPayload"]
    assert [post(8, unsigned), post(7, unsigned, "8.1.1"), post(7, "AAAA")] == ["E51"] * 3
    assert (post(7, unsigned), dcc.attempt(dcc.last).code, post(7, unsigned)) == ("I99", "E54", "E55")
    dcc.clear()
    dcc.load(thresholds=f"user_id,variant,limit\n{SUPPLIER.user_id},6.17,0")
    assert dcc.send(home.esme, NEW_KEY, way=user.RETURNED).says == "I99"
    assert (dcc.attempt(dcc.last).state, dcc.alerts()) == ("quarantined", ["N46"])
    dcc.load(thresholds="user_id,variant,limit\n")
    dcc.call("release_request", dcc.last)
    assert Message.decode(b64decode(dcc.outcome(dcc.last)["GBCSPayload"])).mac


async def test_duis_send_signs_a_pre_command_only_if_it_is_what_was_asked_for(dcc, tmp_path, monkeypatch):
    home = await asyncio.to_thread(dcc.fit)

    async def send(counter):
        (path := tmp_path / "request.xml").write_bytes(
            serialise(duis.write_request(SUPPLIER.user_id, home.esme, counter, NEW_KEY, 4))
        )
        arguments = ["duis", "send", str(path), "--wait", "0", "--url", url, "--home", str(dcc.world.home.path)]
        dcc.clear()
        result = await asyncio.to_thread(CliRunner().invoke, app, arguments)
        return result.exit_code, result.stderr.strip(), len(dcc.jobs("ServiceRequest"))

    async with gateway.serving(dcc.dsp, "127.0.0.1:0") as url:
        code, _, stored = await send(1)
        assert (code, stored) == (0, 1)
        monkeypatch.setattr("activities.dsp.smets2.conditions.command_for", lambda *_: IssueCredentials(Usage.SIGNING))
        assert await send(2) == (1, "The Pre-Command has not been signed, as its payload differs from the request.", 0)


def test_no_supplier_can_pass_its_own_key_off_as_a_devices(dcc):
    home, rival = dcc.fit(), dcc.signer(RIVAL)
    command = StoreCertificate(rival.certificate.der).message(Heading(RIVAL.user_id, home.esme, 9))
    header = duis.RequestHeader(
        request_id=f"{RIVAL.user_id}:{home.esme}:9", command_variant=user.RETURNED, reference="6.15", variant="6.15.2"
    )
    body = duis.SignedPreCommand(payload=b64encode(command.signed(rival.key).encode()).decode())
    assert (dcc.post(duis.write_message(header, body), RIVAL).says, dcc.attempt(dcc.last).state) == ("I99", "awaited")
    success = StatusReply(StoreResult.SUCCESS).write(command.heading)
    forged = Message(Flag.RESPONSE, command.heading.answered, command.code, success).signed(rival.key)
    assert returned(dcc, forged.encode(), RIVAL) == "E081303"


def test_a_home_with_no_wan_is_installed_by_hand_and_commissioned_only_over_the_wan(dcc):
    home = dcc.fit(only=(Action.PRENOTIFY,), has_wan=False)
    add = body_of(dcc, home, Action.WHITELIST)
    assert (dcc.statuses(home.chf)["CHF"], dcc.send(home.chf, add).says) == ("Pending", "E5")
    no_wan = dict(body_of(dcc, home, Action.REPORT_INSTALLED)) | {"premises": "Terraced"}
    no_wan |= dict.fromkeys(("metal_obstruction", "connectivity_obstruction", "shared_obstruction"), False)
    assert dcc.ask(DSP, hub_status.InstalledWithoutWan(**no_wan)).says == "I0"
    response, alert = by_hand(dcc, home.chf, dcc.ask(home.chf, add, command_variant=2))
    assert dcc.attempt(dcc.last).state == "awaited"
    forged = response[:-1] + bytes([response[-1] ^ 1])
    wrong = [returned(dcc, b"nonsense"), returned(dcc, response, RIVAL), returned(dcc, forged)]
    assert wrong == ["E081301", "E081302", "E081303"]
    assert (returned(dcc, response), dcc.statuses(home.chf)["ESME"]) == ("I0", "Whitelisted")
    assert (returned(dcc, alert), returned(dcc, response), dcc.alerts()) == ("I0", "I0", ["N24"])
    assert returned(dcc, dcc.world.sm_wan.find(home.chf).outbox[1]) == "I0"
    assert set(dcc.statuses(home.chf).values()) == {"InstalledNotCommissioned"}

    with dcc.world.sm_wan.at(home.chf) as premises:
        premises.has_wan = True
    Installer(dcc.world, NOW).let_hub_call(home.chf)
    commission = body_of(dcc, home, Action.COMMISSION)
    [response] = by_hand(dcc, home.esme, dcc.ask(home.esme, commission, way=user.RETURNED))
    assert (returned(dcc, response), dcc.statuses(home.chf)["ESME"]) == ("I0", "InstalledNotCommissioned")
    assert "unreliable" in dcc.said(dcc.ask(home.esme, changed(commission, current_time=NOW - DAY))).words
    assert dcc.send(home.esme, commission, way=user.SENT_AND_RETURNED).says == "I99"
    assert (dcc.attempt(dcc.last).state, dcc.statuses(home.chf)["ESME"]) == ("succeeded", "Commissioned")
    assert [each.xml.find(".//{*}LocalCommand") is not None for each in dcc.letters()] == [True, False]


def test_a_hub_is_commissioned_only_by_its_own_word_and_is_supplied_only_with_the_right_cells(dcc):
    home, other = (dcc.fit(only=(), has_wan=False) for _ in range(2))
    first = Message.decode(dcc.world.sm_wan.find(home.chf).outbox[1])
    forged = replace(first, signature=Message.decode(dcc.world.sm_wan.find(other.chf).outbox[1]).signature)
    hubs.hear_from_hub(dcc.dsp, FromHub(chf=home.chf, messages={1: forged.encode()}), NOW)
    assert dcc.statuses(home.chf) == {"CHF": "Pending", "GPF": "Pending"}
    hubs.hear_from_hub(dcc.dsp, FromHub(chf=home.chf, messages={2: first.encode()}), NOW)
    assert dcc.statuses(home.chf) == {"CHF": "Commissioned", "GPF": "InstalledNotCommissioned"}
    with pytest.raises(Refused, match="no such"):
        hubs.hear_from_hub(dcc.dsp, FromHub(chf="0F-00-00-00-00-00-00-00", messages={}), NOW)

    installer = Installer(dcc.world, NOW)
    premises, _ = installer.prepare(SiteVisit(chf=add_home(dcc.world, "AA")[0].chf))
    signing, agreement = (each.der for each in certificates_of(dcc.world, RIVAL))
    premises.hub.cells["RECOVERY"] = signing
    with pytest.raises(Refused, match="cell recovery: its certificate is of the role supplier"):
        installer.have_hub_supplied(premises)
    cells = premises.devices["ESME"].cells | {"SUPPLIER_SIGNING": signing, "NETWORK_SIGNING": agreement}
    del cells["COS_SIGNING"]
    faults = anchors.faults_in(DeviceKind.ESME, cells, dcc.world.reference.lists(), NOW, ["SUPP01"])
    assert [each.split()[-1] for each in faults] == ["party's", "empty", "keyUsage"]


def test_a_device_that_cannot_join_or_is_not_heard_in_time_is_pending_again(dcc):
    home = dcc.fit(only=(Action.PRENOTIFY,))
    add = body_of(dcc, home, Action.WHITELIST)
    assert dcc.ask(home.chf, changed(add, add__install_code="00" * 16)).says == "I0"
    assert (dcc.statuses(home.esme), dcc.alerts(), dcc.jobs("AwaitedAlert")) == ({"ESME": "Pending"}, ["N25"], [])
    with dcc.world.sm_wan.at(home.chf) as premises:
        premises.find(home.esme).is_powered = False
    dcc.ask(home.chf, add)
    [job] = dcc.jobs("AwaitedAlert")
    look = AlertTask(request_id=job.request_id, is_last=False)
    assert (dcc.call("look_for_alert", look), dcc.statuses(home.esme)["ESME"]) == (False, "Whitelisted")
    dcc.now = job.due
    assert dcc.call("look_for_alert", look)
    assert (dcc.statuses(home.esme), dcc.alerts()) == ({"ESME": "Pending"}, ["N25"])


def test_a_command_is_obeyed_once_whether_its_response_is_lost_or_its_hub_is_away(dcc, monkeypatch):
    home = dcc.fit()
    dcc.clear()
    dcc.send(home.esme, NEW_KEY)
    with monkeypatch.context() as patch:
        patch.setattr(hubs, "hear_from_hub", lambda context, post, now: None)
        assert (dcc.attempt(dcc.last).code, dcc.alerts()) == ("E21", [])
    made = dcc.device(home.esme).next_keys
    assert (dcc.said(dcc.outcome(dcc.last)).succeeded, dcc.alerts()) == (True, [])
    assert dcc.device(home.esme).next_keys == made != {}

    def set_wan(is_up):
        with dcc.world.sm_wan.at(home.chf) as premises:
            premises.has_wan = is_up

    set_wan(False)
    assert dcc.ask(home.esme, READ).says == "N12"
    dcc.send(home.chf, duis.UpdateHanDeviceLog(device_id=home.esme, request_type="Remove"))
    assert dcc.attempt(overtaken := dcc.last).code == "E20"
    set_wan(True)
    assert dcc.said(dcc.ask(home.chf, duis.UpdateHanDeviceLog(device_id=home.esme, request_type="Remove"))).succeeded
    assert dcc.said(dcc.outcome(overtaken)).words == "DLMS results 1"  # Not in its log, and not a replay.
    assert dcc.ask(home.esme, READ).says == "N13"


def test_a_future_dated_change_of_supplier_is_kept_by_the_meter_and_only_its_sender_can_cancel_it(dcc):
    home = dcc.fit()
    dcc.switch(home, (due := (NOW + 3 * DAY).replace(microsecond=0)).date())
    dcc.clear()
    change = changed(change_of_supplier(dcc.world, RIVAL, home.mpan), execution_time=due, floor=500)
    assert dcc.send(home.esme, change, RIVAL).says == "I99"
    assert (dcc.jobs("ServiceRequest")[0].due, dcc.attempt(first := dcc.last).state) == (due - HOUR, "waiting")
    dcc.now = due - HOUR
    assert (dcc.said(dcc.outcome(first)).succeeded, dcc.attempt(first).state) == (True, "awaited")
    if dcc.now.date() < due.date():
        losers = changed(change_of_supplier(dcc.world, SUPPLIER, home.mpan), execution_time=duis.NEVER)
        assert dcc.send(home.esme, losers).says == "E4"
    assert dcc.said(dcc.ask(home.esme, changed(change, execution_time=duis.NEVER), RIVAL)).succeeded
    assert (dcc.device(home.esme).future_dated, dcc.attempt(first).state) == ({}, "deleted")
    dcc.ask(home.esme, change, RIVAL)
    assert holder(dcc, home.esme) == SUPPLIER.user_id
    dcc.now, second = due, dcc.last
    assert dcc.call("look_for_alert", AlertTask(request_id=second, is_last=False))
    assert [each["FutureDatedAlertCode"] for each in dcc.letters(RIVAL)] == ["8F66"]
    assert (holder(dcc, home.esme), dcc.attempt(second).state, dcc.alerts()) == (RIVAL.user_id, "succeeded", ["N27"])
    assert [dcc.ask(home.esme, NEW_KEY, RIVAL, counter=each).says for each in (500, 501)] == ["8F1E", "I0"]


def test_the_cos_party_and_the_dsp_each_check_the_other(dcc, monkeypatch):
    home, other = dcc.fit(), dcc.fit(only=())
    change = change_of_supplier(dcc.world, RIVAL, home.mpan)
    for body, signer, said in (
        (change, RIVAL, "not those of the supplier that is registered"),
        (change, SUPPLIER, "E100"),
        (change_of_supplier(dcc.world, SUPPLIER, home.mpan), RIVAL, "not the sender's own"),
        (READ, RIVAL, "not a User's request for a change"),
    ):
        request = sign(duis.write_request(RIVAL.user_id, home.esme, 1, body), dcc.signer(signer))
        with pytest.raises(Refused, match=said):
            dcc.cos.change_supplier(SignedRequest(xml=request), NOW)
    dcc.switch(home, NOW.date())

    def for_another_meter(request, around, dcc):
        message = transform(request, around, dcc)
        return replace(message, heading=message.heading._replace(recipient=other.esme))

    monkeypatch.setattr("activities.cos_party.activities.transform", for_another_meter)
    letter = dcc.ask(home.esme, change, RIVAL)
    assert (letter.says, letter.summary.code, holder(dcc, home.esme)) == ("N26", "E062304", SUPPLIER.user_id)
    with dcc.cos.database.read() as session:
        assert (
            session.scalar(select(SupplierChange.rejection).filter_by(request_id=dcc.last))
            == "it is for another device"
        )


def test_what_is_not_done_in_seven_days_is_reported_until_it_is(dcc):
    home = dcc.fit("GSME")
    assert [each.device_id for each in dcc.jobs("PostCommissioning")] == [home.chf, home.esme, home.gsme]
    with dcc.world.sm_wan.at(home.chf) as premises:
        premises.find(home.gsme).cells["RECOVERY"] = certificates_of(dcc.world, RIVAL)[0].der
    from_the_factory = dcc.device(home.chf).keys
    hub, meter, gas_meter = (dcc.call("meet_obligations", each) for each in (home.chf, home.esme, home.gsme))
    assert not set(dcc.device(home.chf).keys.values()) & set(from_the_factory.values())
    assert (hub.of_the_dcc, meter.of_the_dcc, len(meter.of_the_supplier)) == ((), (), 4)
    assert (meter.must_be_replaced, gas_meter.must_be_replaced, overdue(dcc, home)) == (False, True, {})

    dcc.now += 8 * DAY
    assert dcc.said(dcc.ask(home.esme, own_certificates(dcc.world, SUPPLIER))).succeeded
    assert overdue(dcc, home)["ESME"] == "network operator's credentials; new signing key; new key agreement key"
    dcc.call("report_obligations", home.esme)
    folder = dcc.world.home.supplier_folder("SUPP01", SupplierFolder.REPORTS)
    assert home.esme in (folder / f"Post-commissioning_{dcc.now:%Y%m%d}.csv").read_text()
    assert dcc.ask(DSP, duis.DecommissionDevice(device_id=home.gsme)).says == "I0"
    dcc.now += 32 * DAY
    post_commissioning.look_after_smets2(dcc.dsp, dcc.now)
    assert overdue(dcc, home).keys() == {"ESME"}
    assert home.esme in (folder / f"Post-commissioning_{dcc.now:%Y%m%d}.csv").read_text()
    assert any(dcc.world.home.control_centre_reports.glob("Post-commissioning_summary_*.csv"))
    [row] = reports.build(dcc.world.home, "post-commissioning-summary", ReportScope("SUPP01", until=dcc.now)).rows
    assert (row[0], row[1] == row[4] > 0, row[2], row[3]) == ("SUPP01", True, 0, 1)


def test_a_supply_point_of_ones_own_does_not_let_one_remove_anothers_device(dcc):
    home, rivals = dcc.fit("PPMID"), dcc.fit(only=())
    dcc.switch(rivals, NOW.date())
    addition = body_of(dcc, rivals, Action.WHITELIST)
    removal = changed(addition, device_id=home.ppmid, request_type="Remove")
    assert dcc.ask(home.chf, removal, RIVAL).says == "E4"
    assert home.ppmid in dcc.device(home.chf).key_hashes


def test_only_a_gas_meters_old_gpf_can_be_unjoined_by_the_other_fuels_supplier(dcc):
    home, other = dcc.fit("GSME", status="split"), dcc.fit(only=())
    assert dcc.send(home.esme, duis.UnjoinNonCritical(device_id=other.gpf), GAS_SUPPLIER).says == "E4"


def waiting_switch(dcc):
    """A home whose meter holds the rival's change of supplier, half an hour before the midnight when that is due."""
    home, due = dcc.fit(), start_of(NOW.date() + 3 * DAY)
    dcc.switch(home, due.date())
    dcc.now = due - HOUR / 2
    change = changed(change_of_supplier(dcc.world, RIVAL, home.mpan), execution_time=due)
    assert dcc.said(dcc.ask(home.esme, change, RIVAL)).succeeded
    return home, due


def test_the_losing_supplier_gets_no_change_of_its_own_while_the_meter_holds_the_gainers(dcc):
    home, due = waiting_switch(dcc)
    look, losers = AlertTask(request_id=dcc.last, is_last=False), change_of_supplier(dcc.world, SUPPLIER, home.mpan)
    dcc.clear()
    dcc.now = due - HOUR / 4
    assert dcc.ask(home.esme, changed(losers, execution_time=due - HOUR / 8)).summary.code == "E4"
    assert dcc.ask(home.esme, changed(losers, execution_time=duis.NEVER)).summary.code == "E4"
    assert dcc.ask(home.esme, losers, command_variant=2).summary.code == "E4"  # It could be delivered afterwards.
    dcc.now = due
    assert (dcc.call("look_for_alert", look), holder(dcc, home.esme)) == (True, RIVAL.user_id)


def test_a_switch_that_has_left_registration_data_can_be_called_off_by_the_supplier_that_stays(dcc):
    home, due = waiting_switch(dcc)
    dcc.load(registrations=f"mpxn,effective_from,supplier,network_operator\n{home.mpan},2012-01-01,SUPP01,DNO001")
    never = changed(change_of_supplier(dcc.world, SUPPLIER, home.mpan), execution_time=duis.NEVER)
    assert dcc.ask(home.esme, never).says == "I0"
    hubs.exchange(dcc.dsp, home.chf, due)
    assert holder(dcc, home.esme) == SUPPLIER.user_id


def test_a_meter_takes_its_future_dated_commands_in_the_order_of_their_times(dcc):
    home, due = dcc.fit(), start_of(NOW.date() + 3 * DAY)
    dcc.switch(home, due.date())
    dcc.now = due - HOUR / 2
    late = changed(own_certificates(dcc.world, SUPPLIER), execution_time=due + HOUR)
    assert dcc.said(dcc.ask(home.esme, late)).succeeded
    losers = dcc.last
    dcc.ask(home.esme, changed(change_of_supplier(dcc.world, RIVAL, home.mpan), execution_time=due), RIVAL)
    dcc.now = due + DAY
    assert dcc.call("look_for_alert", AlertTask(request_id=losers, is_last=False))
    assert (dcc.attempt(losers).state, holder(dcc, home.esme)) == ("failed", RIVAL.user_id)


def test_a_command_of_the_dccs_cannot_be_replayed_after_a_handover(dcc):
    home = dcc.fit("GSME", "PPMID")
    join = dcc.ask(home.gpf, duis.JoinNonCritical(device_id=home.ppmid), command_variant=2)
    by_hand(dcc, home.gpf, join)
    assert dcc.said(dcc.ask(home.gpf, handover(dcc.world, SUPPLIER))).succeeded
    assert dcc.said(dcc.ask(home.gpf, duis.UnjoinNonCritical(device_id=home.ppmid))).succeeded
    answers = by_hand(dcc, home.gpf, join)
    assert dcc.device(home.gpf).device_log == {}
    assert [read_alert(Message.decode(each)).code for each in answers] == [AlertCode.INTEGRITY_FAILURE]


def test_only_its_own_supplier_can_bring_word_of_a_devices_new_signing_key(dcc):
    """The SMKI certifies any key that is said to be a device's, so the key proves nothing by itself."""
    home, key = dcc.fit(), private_key(new_key())
    certificate = DeviceSmki(dcc.world).issue(signing_request(home.esme, Usage.SIGNING, key), NOW)
    store = smets2.UpdateDeviceCertificate(certificate=b64encode(certificate).decode())
    command = Message.decode(b64decode(dcc.ask(home.esme, store, RIVAL, way=user.RETURNED)["GBCSPayload"]))
    success = StatusReply(StoreResult.SUCCESS).write(command.heading)
    forged = Message(Flag.RESPONSE, command.heading.answered, command.code, success).signed(key)
    assert returned(dcc, forged.encode(), RIVAL) == "E081303"

    request = dcc.said(dcc.ask(home.esme, changed(NEW_KEY, credential_type="Digital Signature"))).reply.der
    store = changed(store, certificate=b64encode(DeviceSmki(dcc.world).issue(request, NOW)).decode())
    [response] = by_hand(dcc, home.esme, dcc.ask(home.esme, store, way=user.RETURNED))
    assert returned(dcc, response) == "I0"
    assert dcc.said(dcc.ask(home.esme, NEW_KEY)).succeeded


def test_a_hubs_alert_counts_even_if_it_is_returned_before_its_response(dcc):
    home = dcc.fit(only=(Action.PRENOTIFY,))
    dcc.clear()
    command = dcc.ask(home.chf, body_of(dcc, home, Action.WHITELIST), command_variant=2)
    response, alert = by_hand(dcc, home.chf, command)
    assert (returned(dcc, alert), returned(dcc, response), dcc.alerts()) == ("I0", "I0", ["N24"])
    assert (dcc.statuses(home.chf)["ESME"], dcc.jobs("AwaitedAlert")) == ("InstalledNotCommissioned", [])


def test_no_correction_moves_a_device_to_the_other_generation(dcc):
    home = dcc.fit(only=(Action.PRENOTIFY,))
    first = dcc.world.estate.find(dcc.home("AA").chf).home.devices["ESME"].model
    for details, code in (
        (duis.DeviceDetails(smets_version="SMETS V1.2"), "E080409"),
        (duis.DeviceDetails(**first.model_dump(exclude={"device_type"})), "E080409"),
        (duis.DeviceDetails(smets_version="SMETS V5.0"), "I0"),
    ):
        assert dcc.ask(DSP, duis.UpdateInventory(device_id=home.esme, details=details)).says == code


async def test_duis_send_does_not_send_by_the_wan_what_was_to_be_delivered_otherwise(dcc, tmp_path):
    home, path = await asyncio.to_thread(dcc.fit), tmp_path / "request.xml"
    path.write_bytes(serialise(duis.write_request(SUPPLIER.user_id, home.esme, 1, READ, 1)))
    dcc.clear()
    async with gateway.serving(dcc.dsp, "127.0.0.1:0") as url:
        for way in ("local", "both", "none"):
            arguments = ("duis", "send", path, "--deliver", way, "--url", url, "--home", dcc.world.home.path)
            refusal = await asyncio.to_thread(smets1, *arguments, code=2)
            assert "make the CommandVariant 2" in refusal.stderr
    assert dcc.jobs("ServiceRequest") == []


def test_the_s1sp_destroys_no_key_until_the_inventory_has_each_meter_as_decommissioned(dcc):
    home = dcc.home("AA", "GSME")
    environment = ActivityEnvironment()
    environment.info = replace(environment.info, started_time=NOW)
    destroy = partial(environment.run, KeyRetirementActivities(dcc.s1sp).destroy_keys, home.chf)
    for each in (home.esme, home.chf):
        assert dcc.ask(DSP, duis.DecommissionDevice(device_id=each)).says == "I0"
    with pytest.raises(ApplicationError, match=f"does not have {home.gsme} as decommissioned"):
        destroy()
    assert dcc.ask(DSP, duis.DecommissionDevice(device_id=home.gsme)).says == "I0"
    with dcc.dsp.database.write() as session:  # As in a part-commissioned home.
        session.delete(session.get_one(InventoryDevice, home.esme))
    with pytest.raises(ApplicationError, match=f"does not have {home.esme} as decommissioned"):
        destroy()
    assert keyring_of(dcc.s1sp, home.chf).devices["ESME"].credentials


def test_the_doctor_finds_a_broker_that_could_make_no_mac(dcc, tmp_path):
    dcc.fit(only=())
    home = StateFolder(tmp_path)
    keys = shutil.copytree(dcc.world.home.keys(Party.DSP).path, home.keys(Party.DSP).path)
    home.keys(Party.COS_PARTY).path.mkdir(parents=True)
    agreement = keys / f"{BROKER_AGREEMENT_KEY}.pem"

    def faults():
        findings = KeyChecks(home, Party.DSP, dcc.world.reference.lists(), NOW).run()
        return [each.subject for each in findings if each.status == "fault"]

    assert faults() == []
    shutil.copy(keys / f"{Role.ACCESS_CONTROL_BROKER}.pem", agreement)
    assert faults() == [f"dsp/{agreement.name}"]
    agreement.unlink()
    assert faults() == [f"dsp/{agreement.name}"]


def test_sandbox_deliver_says_what_the_device_answered_and_exits_1_if_it_refused(dcc, tmp_path):
    home, path = dcc.fit(), tmp_path / "command.xml"
    path.write_bytes(serialise(dcc.ask(home.esme, NEW_KEY, way=user.RETURNED).xml))
    deliver = partial(smets1, "sandbox", "deliver", path, "--out", tmp_path, "--home", dcc.world.home.path)
    assert deliver().stderr.startswith("The device says: certificate request")
    assert deliver(code=1).stderr.startswith("8F1E")


def test_a_visit_that_was_refused_does_not_later_put_a_meter_back_as_it_was(dcc):
    home, suppliers = dcc.fit(), Suppliers(dcc.world)
    visit = SiteVisit(chf=home.chf, hub_only=True)
    dcc.load(barred_devices=f"device_id\n0E{home.chf[2:]}")
    with pytest.raises(Refused, match="bars it"):
        suppliers.visit(visit, NOW)
    dcc.load(barred_devices="device_id\n")
    assert dcc.said(dcc.ask(home.esme, NEW_KEY)).succeeded
    meter = dcc.device(home.esme)
    assert suppliers.visit(visit, NOW).devices["CHF"] == f"0E{home.chf[2:]}"
    assert dcc.device(home.esme) == meter
