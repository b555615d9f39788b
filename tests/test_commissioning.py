"""Table 6.3 as the Commissioning Party makes it, and Tables 8.7.1 and 8.7.3 as the DSP checks it."""

import asyncio
import threading
from contextlib import AsyncExitStack
from itertools import count

import pytest
from lxml import etree

import worker
from activities.commissioning_party.requests import Table63
from activities.dsp import commissioning, device_requests, non_device
from activities.dsp.activities import Dsp
from activities.dsp.smets1 import inventory_calls
from activities.s1sp.activities import S1sp
from activities.s1sp.duis import service
from activities.s1sp.duis.service import RequestService
from activities.s1sp.session.keyring import DeviceRecord, Keyring, seal, take_over
from domain.parties import Party, Role
from sandbox.world import catalogue
from schemas.duis import requests as duis
from schemas.duis.responses import Summary
from schemas.rpc import calls
from schemas.xml.parsing import parse
from security.authentication import authenticate_duis
from security.channel import Refused
from security.signatures import sign
from storage.tables.dsp import InventoryDevice
from tests.support import NOW, add_home, changed, services

counters = count(1)
NOBODY = "06-FF-FF-FF-FF-FF-FF-FF"


@pytest.fixture(scope="module")
def s1sp(world):
    return S1sp(services(world))


@pytest.fixture(scope="module")
def dsp(world, s1sp):
    """With the S1SP answering on a loop of its own, as these tests call the DSP directly."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    answering = worker.answering(world.home, world.reference, Party.S1SP, s1sp.handlers)
    asyncio.run_coroutine_threadsafe(stack.enter_async_context(answering), loop).result()
    yield Dsp(services(world))
    asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
    loop.call_soon_threadsafe(loop.stop)


def new_hub(site):
    members = [calls.HanMember(id=each.id, device_type=kind, mpxn=each.mpxn) for kind, each in site.devices.items()]
    return calls.NewHub(migration=next(counters), chf=site.chf, gpf=site.gpf, members=members)


def table(world, site):
    lists = world.reference.lists()
    return {step.number: step for step in Table63(site, lists.dsp_id, lists, NOW)}


@pytest.fixture
def site(world, dsp, s1sp):
    _, made = add_home(world, "AA", "GSME", "PPMID", "IHD", "CAD")
    inventory_calls.add_hub(dsp, new_hub(made), NOW)
    devices = {kind: DeviceRecord(id=each.id) for kind, each in made.devices.items()}
    with s1sp.database.write() as session:
        ring = Keyring(chf=made.chf.id, group="AA", devices=devices, commissioned=True)
        seal(take_over(session, ring.chf), ring, s1sp.keys.vault)
    return made


@pytest.fixture
def send(world, dsp):
    def code(step, role=Role.COMMISSIONING_PARTY_XML_SIGNING, originator=None, counter=None, edit=bytes, after=bytes):
        signer = world.home.keys(Party.COMMISSIONING_PARTY).signer(role)
        request = duis.write_request(originator or signer.entity, step.target, counter or next(counters), step.body)
        answer = commissioning.take(
            dsp, calls.DuisMessages(xml=[after(sign(parse(edit(etree.tostring(request))), signer))]), NOW
        )
        summary = Summary.of(authenticate_duis(parse(answer.xml[0]), world.reference.lists().repository, NOW).root)
        return summary.s1sp_alert or summary.code

    return code


@pytest.fixture
def whitelisted(world, site, send):
    steps = table(world, site)
    assert [send(steps[f"6.3.{number}"]) for number in range(1, 11)] == ["I0"] * 10
    return steps


def test_table_6_3_has_its_requests_targets_and_order(world, site):
    name = {device.id: kind for kind, device in site.devices.items()} | {catalogue.PARTY_IDS[Party.DSP]: "DCC"}

    def describe(step):
        other = name.get(getattr(step.body, "device_id", None)) or getattr(step.body, "role", "")
        return f"{step.body.variant} {name[step.target]} {other}".strip()

    made = [describe(step) for step in table(world, site).values()]
    assert list(table(world, site)) == [f"6.3.{number}" for number in range(1, 21)]
    assert made == [
        *(
            each
            for kind in ("ESME", "GSME", "PPMID", "IHD", "CAD")
            for each in (f"12.2 DCC {kind}", f"8.11 CHF {kind}")
        ),
        *("6.21 ESME Supplier", "6.21 GSME Supplier", "8.1.1 ESME", "8.1.1 GSME"),
        *("8.7.2 PPMID ESME", "8.7.1 ESME PPMID", "8.7.2 GSME GPF"),
        *("6.21 GPF Supplier", "6.21 ESME NetworkOperator", "6.21 GPF NetworkOperator"),
    ]


def test_table_8_7_4_fills_in_the_requests(world, site):
    body = {number: step.body for number, step in table(world, site).items()}
    assert [body[f"6.3.{n}"].top_up_floor for n in (11, 12, 18, 19)] == [0, 0, None, None]
    assert [body[f"6.3.{n}"].add.import_mpxn for n in (2, 4, 6)] == [site.esme.mpan, site.gsme.mprn, None]
    assert [body[f"6.3.{n}"].esme_variant for n in (1, 3)] == ["A", None]
    assert [bool(body[f"6.3.{n}"].smets_version) for n in (1, 7, 9)] == [True, True, False]


def test_a_null_certificate_means_no_handover(world):
    _, mixed = add_home(world, "AA", "GSME", status="mixed")
    assert {"6.3.11", "6.3.12", "6.3.18", "6.3.20"} & table(world, mixed).keys() == {"6.3.11"}


def test_e48_c2_and_e100_come_in_that_order(world, site, send):
    step, wrong_role = table(world, site)["6.3.1"], Role.COMMISSIONING_PARTY_FILE_SIGNING
    assert send(step, wrong_role, NOBODY, edit=lambda xml: xml.replace(b">12.2<", b">8.2<")) == "E48"
    assert send(step, wrong_role, NOBODY) == "C2"
    assert send(step, originator=NOBODY) == "E100"


def test_an_altered_request_changes_nothing(world, dsp, site, send):
    assert (
        send(table(world, site)["6.3.1"], after=lambda xml: xml.replace(b"ESMEVariant>A", b"ESMEVariant>B")) == "E100"
    )
    assert inventory_calls.in_inventory(dsp, calls.DeviceIds(ids=(site.esme.id,)), NOW).ids == ()


def test_c4_and_c5_each_device_is_a_smets1_device(world, site, send):
    steps = table(world, site)
    assert send(steps["6.3.2"]._replace(target=NOBODY)) == "C4"
    assert send(steps["6.3.2"]) == "C5"
    assert send(steps["6.3.1"]._replace(body=changed(steps["6.3.1"].body, smets_version="SMETS V2.0"))) == "I0"
    assert send(steps["6.3.2"]) == "C5"


def test_table_8_7_3_checks_each_handover(world, whitelisted, send):
    def with_certificates(number, critical, other):
        first, second = (
            world.reference.lists().repository.get(world.manifest.certificates[signifier][place]).base64
            for place, signifier in enumerate((critical, other))
        )
        body = changed(
            whitelisted[number].body, replacements__digital_signing=first, replacements__key_agreement=second
        )
        return whitelisted[number]._replace(body=body)

    assert send(with_certificates("6.3.11", "SUPP01", "DNO001")) == "C062199"
    assert send(with_certificates("6.3.11", "SUPP01", "SUPP02")) == "C062197"
    assert send(with_certificates("6.3.11", "SUPP02", "SUPP02")) == "C062196"
    assert send(with_certificates("6.3.20", "DNO001", "DNO001")) == "C062195"
    assert [send(whitelisted[f"6.3.{number}"]) for number in (11, 12, 18, 19, 20)] == ["I0"] * 5


def test_the_inventory_records_status_hub_and_supply_point(dsp, site, whitelisted):
    with dsp.database.read() as session:
        held = [session.get(InventoryDevice, each.id) for each in (site.chf, site.gpf, site.esme, site.ihd)]
        assert [(each.status, each.chf, each.mpxn) for each in held] == [
            ("Commissioned", site.chf.id, None),
            ("InstalledNotCommissioned", site.chf.id, site.gsme.mprn),
            ("InstalledNotCommissioned", site.chf.id, site.esme.mpan),
            (None, site.chf.id, None),
        ]


def test_a_repeated_request_id_gets_its_first_response_and_a_new_one_is_judged(world, site, send):
    step, counter = table(world, site)["6.3.1"], next(counters)
    assert [send(step, counter=counter), send(step, counter=counter), send(step)] == ["I0", "I0", "E120201"]


def test_a_request_is_checked_for_replay_against_those_before_it_in_the_same_call(world, dsp, whitelisted):
    def together(*numbers):
        requests = (duis.write_request(signer.entity, step.target, each, step.body) for each in numbers)
        answers = commissioning.take(dsp, calls.DuisMessages(xml=[sign(each, signer) for each in requests]), NOW).xml
        return [Summary.of(parse(each)).code for each in answers]

    signer = world.home.keys(Party.COMMISSIONING_PARTY).signer(Role.COMMISSIONING_PARTY_XML_SIGNING)
    step = next(each for each in whitelisted.values() if isinstance(each.body, duis.Handover))
    lower, higher, highest = (next(counters) for _ in range(3))
    assert together(higher, lower) == ["I0", "E63"]
    assert together(highest, highest) == ["I0", "I0"]


def test_a_hub_is_added_twice_only_by_the_migration_that_added_it(world, dsp):
    _, site = add_home(world, "AA")
    hub = new_hub(site)
    assert inventory_calls.add_hub(dsp, hub, NOW) == inventory_calls.add_hub(dsp, hub, NOW)
    with pytest.raises(Refused, match="already holds"):
        inventory_calls.add_hub(dsp, changed(hub, migration=next(counters)), NOW)


def test_the_s1sp_has_three_checks_of_its_own(world, site, whitelisted, send):
    def altered(number, **changes):
        return whitelisted[number]._replace(body=changed(whitelisted[number].body, **changes))

    assert send(altered("6.3.11", execution_time=NOW)) == "S1C062198"
    assert send(altered("6.3.8", request_type="Remove", add=None)) == "S1C081199"
    assert send(altered("6.3.8", add__install_code="01" * 16)) == "S1C081198"


def test_the_s1sp_does_not_take_the_dsps_word_for_a_check(world, s1sp, site):
    signer = world.home.keys(Party.COMMISSIONING_PARTY).signer(Role.COMMISSIONING_PARTY_XML_SIGNING)
    step, service = table(world, site)["6.3.13"], RequestService(s1sp)

    def alert(originator, body):
        request = sign(duis.write_request(originator, step.target, 1, body), signer)
        return Summary.of(
            parse(
                service.serve(calls.InOrder(requests=[calls.Countersigned(xml=request, devices=())]), NOW)
                .results[0]
                .xml
            )
        ).s1sp_alert

    assert alert(signer.entity, duis.ReadImportRegisters()) == "S1VE48"
    assert alert(NOBODY, step.body) == "S1VE100"
    assert alert(signer.entity, step.body) == "S1C4"


@pytest.mark.parametrize(
    ("handlers", "number", "code"),
    [(non_device, "6.3.1", "E56"), (device_requests, "6.3.2", "E56"), (service, "6.3.2", "S1VE56")],
    ids=["the inventory's", "the DSP's", "the S1SP's"],
)
def test_a_commissioning_request_with_no_handler_is_refused(world, site, send, monkeypatch, handlers, number, code):
    steps = table(world, site)
    if number == "6.3.2":
        assert send(steps["6.3.1"]) == "I0"
    monkeypatch.delitem(handlers._HANDLERS._handlers, type(steps[number].body))
    assert send(steps[number]) == code
