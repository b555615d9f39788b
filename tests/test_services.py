"""Reading and controlling a migrated meter (SRPD 6, 16 and 17), with no Temporal."""

import re
import sys
from datetime import datetime, timedelta
from decimal import Decimal

import pytest
from lxml import etree

from activities.duis import requests
from activities.duis.requests.clock import SynchroniseClock
from activities.duis.requests.definition import DeviceRequest
from activities.duis.requests.device_log import ReadDeviceLog
from activities.duis.requests.logs import Period, ReadDailyLog, ReadProfileData
from activities.duis.requests.prepayment import (
    ActivateEmergencyCredit,
    BalanceChange,
    Prepayment,
    ReadPrepayValues,
    UpdateMeterBalance,
    UpdatePaymentMode,
)
from activities.duis.requests.supply import ArmSupply, DisableSupply, ReadSupplyStatus
from activities.duis.requests.supply_point import Mpans, SetImportMpxn
from activities.duis.requests.wan_matrix import PartialAddress, RequestWanMatrix
from activities.s1sp.duis.request_call import RequestCall
from devices.emulator import wan
from devices.protocols import objects
from domain.device_events import DeviceEvent
from domain.errors import InputError
from domain.inventory import Status
from domain.working_days import start_of
from sandbox.actors.meter_events import befall
from sandbox.world.catalogue import DISTRIBUTOR, GAS_SUPPLIER, RIVAL, SUPPLIER, TRANSPORTER
from schemas.duis import requests as duis
from schemas.duis.parts import Empty
from schemas.duis.responses import Summary
from schemas.payloads.services import AlertsJob
from schemas.payloads.workflows import RequestStanding
from schemas.rpc import calls
from schemas.xml.parsing import DS, SchemaError, parse
from security.signatures import sign
from storage.tables.dsp import InventoryDevice, RequestRecord
from tests.service_desk import DAY, daily_read, set_faults
from tests.support import HOUR, NOW, ROOT, shared
from tests.users import DSP

TODAY = start_of(NOW.date())
FAMILIES = pytest.mark.parametrize("group", ["AA", "DA", "EA"])
TERMS = Prepayment(suspend_debt_when_disabled=True, suspend_debt_in_emergency=False, disablement_threshold=0)


def adjust(millipence):
    return UpdateMeterBalance(prepayment=BalanceChange(adjust=millipence))


def log(kind, start, end):
    return kind(period=Period(start=start, end=end))


def supply(dcc, meter):
    return dcc.ask(meter, ReadSupplyStatus())["SupplyState"]


def test_each_of_the_dccs_reference_requests_gets_the_answer_of_its_clause(dcc):
    home, answers = dcc.home("AA", "GSME", payment="prepayment"), {}
    ours = {"90-B3-D5-1F-30-01-00-00": SUPPLIER.user_id, "90-B3-D5-1F-30-00-00-02": DSP}
    ours |= {f"00-DB-12-34-56-78-90-A{n}": each for n, each in enumerate((home.esme, home.gsme, home.chf))}
    for counter, path in enumerate(sorted(shared("reference/duis/services").iterdir()), start=10**6):
        text = re.sub("|".join(ours), lambda found: ours[found[0]], path.read_text())
        root = duis.parse_request(re.sub(r":\d+</sr:RequestID>", f":{counter}</sr:RequestID>", text).encode())
        etree.strip_elements(root, f"{{{DS}}}Signature")
        answer = dcc.post(root)
        if answer.says == "I99" and "CANCELLATION" not in path.name:
            answer = dcc.outcome(dcc.last)
        answers[re.sub("(_SUCCESS)?_REQUEST_DUIS.XML", "", path.name)] = answer.says
    assert len(answers) == 30
    assert {name: code for name, code in answers.items() if code != "I0" and not re.match(r"8\.1[34]", name)} == {
        "11.1_UPDATE_FIRMWARE": "E110101",
        "5.2_READ_SCHEDULE": "E050201",
        "5.3_DELETE_SCHEDULE": "E050301",
        "CS06_11.3_CANCELLATION": "I99",
        "CS06_11.3_FUTURE_DATED": "E1000" if NOW.year < 2029 else answers["CS06_11.3_FUTURE_DATED"],
        "CS06_11.3_IMMEDIATE": "refused",
    }


@FAMILIES
def test_the_logs_the_register_and_the_balance_agree_with_each_other_and_with_the_meter(dcc, group):
    home = dcc.home(group, "GSME", payment="prepayment")
    for target, meter, scale in ((home.esme, home.esme, 1), (home.gsme, home.gsme, 1000), (home.gpf, home.gsme, 1000)):
        opening = dcc.meter(meter).balance
        dcc.now += 3 * DAY
        start, end = start_of(dcc.now.date()) - 2 * DAY, start_of(dcc.now.date())
        daily, profile = (dcc.ask(target, log(kind, start, end)) for kind in (ReadDailyLog, ReadProfileData))
        registers = [Decimal(each[1][0].text) * scale for each in daily.xml.iterfind(".//{*}LogEntry")]
        assert registers == [dcc.meter(meter).register_at(int((start + n * DAY).timestamp())) for n in range(3)]
        assert sum(map(Decimal, profile.all("PrimaryValue"))) * scale == registers[2] - registers[0] > 0
        marks = [datetime.fromisoformat(each) for each in profile.all("Timestamp")[1:]]
        assert marks == [start + HOUR / 2 * n for n in range(1, 97)]
        assert opening > int(dcc.ask(target, ReadPrepayValues())["MeterBalance"]) == dcc.meter(meter).balance
    assert home.gsme in dcc.ask(home.chf, ReadDeviceLog()).all("DeviceID")


def test_thirteen_months_come_whole_over_a_lossy_link_and_a_meter_is_given_up_if_it_is_too_slow(dcc, monkeypatch):
    home = dcc.home("AA", faults={"message_loss": 0.05})
    everything = (TODAY - 900 * DAY, duis.NEVER)
    values, meter = dcc.ask(home.esme, log(ReadProfileData, *everything)).all("PrimaryValue"), dcc.meter(home.esme)
    end = meter.now // 1800 * 1800
    assert len(values) == 19_056
    assert sum(map(int, values)) == meter.register_at(end) - meter.register_at(end - 19_056 * 1800)
    assert len(dcc.ask(home.esme, log(ReadDailyLog, *everything)).all("LogEntry")) == 31
    monkeypatch.setattr(RequestCall, "elapsed", timedelta(seconds=101))
    assert dcc.ask(home.esme, log(ReadDailyLog, *everything)).says == "N13"


def test_a_user_may_read_only_the_days_on_which_it_was_registered(dcc):
    home, switch = dcc.home("AA"), TODAY - 5 * DAY
    dcc.switch(home, switch.date())
    periods = [(switch - DAY, switch), (switch - DAY, switch + HOUR), (switch, switch + DAY)]
    codes = {
        by.signifier: [dcc.ask(home.esme, log(ReadProfileData, *each), by).says for each in periods]
        for by in (SUPPLIER, RIVAL, DISTRIBUTOR)
    }
    assert codes == {"SUPP01": ["I0", "E4", "E4"], "SUPP03": ["E4", "E4", "I0"], "DNO001": ["I0"] * 3}
    assert dcc.send(home.esme, log(ReadDailyLog, TODAY, switch), RIVAL).says == "E1003"


@FAMILIES
def test_a_prepayment_meter_runs_out_takes_emergency_credit_and_is_topped_up(dcc, group):
    home = dcc.home(group, "GSME")
    for meter in (home.esme, home.gsme):
        assert dcc.ask(meter, ActivateEmergencyCredit()).says == "refused"
        steps = (adjust(7), UpdateMeterBalance(credit=BalanceChange(reset=Empty())), adjust(600_000))
        assert {dcc.ask(meter, each).says for each in (*steps, UpdatePaymentMode(prepayment=TERMS))} == {"I0"}
        assert dcc.ask(meter, ReadPrepayValues())["MeterBalance"] == "600000"
        dcc.now += 10 * DAY
        assert (supply(dcc, meter), dcc.alerts()) == ("Disabled", ["810D", "8F0F"])
        assert dcc.ask(meter, ActivateEmergencyCredit()).says == "I0"
        values = dcc.ask(meter, ReadPrepayValues())
        assert int(values["EmergencyCreditBalance"]) == 500_000 + int(values["MeterBalance"]) > 0
        assert (supply(dcc, meter), dcc.alerts()) == ("Armed", ["8F32"])
        dcc.now += HOUR
        assert dcc.ask(meter, duis.TopUp(utrn=f"{2000:020d}"), command_variant=3).says == "I0"
        assert (supply(dcc, meter), dcc.ask(meter, ReadPrepayValues())["EmergencyCreditBalance"]) == ("Enabled", "0")
        assert dcc.ask(meter, UpdatePaymentMode(credit=Empty())).says == "I0"
        assert (dcc.device(meter).prepayment, dcc.alerts()) == (False, ["S1UT"])


def test_a_disabled_supply_uses_nothing_until_it_is_armed_and_turned_on(dcc):
    home = dcc.home("AA")
    assert (dcc.ask(home.esme, ArmSupply()).says, supply(dcc, home.esme)) == ("I0", "Enabled")
    dcc.ask(home.esme, DisableSupply())
    register = dcc.meter(home.esme).device.energy
    dcc.now += DAY
    assert (supply(dcc, home.esme), dcc.ask(home.esme, ArmSupply()).says) == ("Disabled", "I0")
    assert (supply(dcc, home.esme), dcc.meter(home.esme).device.energy) == ("Armed", register)
    dcc.now += DAY
    assert supply(dcc, home.esme) == "Enabled"
    assert set(dcc.ask(home.esme, log(ReadProfileData, NOW + HOUR, NOW + DAY)).all("PrimaryValue")) == {"0"}
    assert dcc.meter(home.esme).device.energy > register


def test_a_clock_is_set_as_far_as_its_meter_allows_in_a_day(dcc):
    home = dcc.home("EA", "GSME")
    site = dcc.world.estate.find(home.chf)
    site.home.devices["ESME"].clock_adjustment_limit = 9  # TMAD Table B6
    site.save()
    dcc.now += 300 * DAY
    body = SynchroniseClock(current_time=NOW, tolerance=0)

    def error(meter):
        return abs(dcc.meter(meter).clock - dcc.now.timestamp())

    before = error(home.esme)
    assert min(before, error(home.gsme)) > 50
    assert (dcc.ask(home.gsme, body)["ASN1Status"], error(home.gsme) < 3) == ("reliable", True)
    assert [dcc.ask(home.esme, body)["TimeStatus"] for _ in range(2)] == ["unreliable"] * 2
    assert error(home.esme) == pytest.approx(before - 9, abs=1)


def test_a_suppliers_commissioning_sets_the_clock_and_it_can_then_show_the_mpxn(dcc):
    home = dcc.home("AA", "GSME")
    dcc.now += 300 * DAY
    with dcc.dsp.working(dcc.now) as work:
        work.session.get_one(InventoryDevice, home.esme).status = Status.INSTALLED_NOT_COMMISSIONED
    assert dcc.ask(home.esme, duis.CommissionDevice(current_time=dcc.now, tolerance=0))["TimeStatus"] == "reliable"
    assert abs(dcc.meter(home.esme).clock - dcc.now.timestamp()) < 3
    mpan, mprn = SetImportMpxn(mpans=Mpans(first=home.mpan)), SetImportMpxn(mprn=home.mprn)
    pairs = ((home.esme, mpan), (home.gsme, mprn), (home.gsme, mpan))
    assert [dcc.ask(*each).says for each in pairs] == ["I0", "I0", "E11"]
    assert [dcc.meter(each).state.displayed_mpxns for each in (home.esme, home.gsme)] == [[home.mpan], [home.mprn]]


@pytest.mark.parametrize("group", ["AA", "DA"])
def test_an_adjustment_is_made_once_whichever_message_is_lost(dcc, group, monkeypatch):
    home, messages = dcc.home(group), []
    monkeypatch.setattr(wan, "_gets_through", lambda site, now: messages.append(now) or len(messages) != lost)
    lost = 0
    dcc.ask(home.esme, adjust(0))
    for lost in range(1, len(messages) + 1):
        messages.clear()
        assert (dcc.ask(home.esme, adjust(1000)).says, dcc.meter(home.esme).balance) == ("I0", 1000 * lost)
    assert lost >= 8


@pytest.mark.parametrize(("has_sent", "answer"), [(False, "S1VE63"), (True, "I0")])
def test_a_crashed_command_that_is_overtaken_is_answered_with_what_it_did(dcc, has_sent, answer, monkeypatch):
    def crash(call, record, *, is_done):
        if not is_done:
            store(call, record, is_done=False)
        if is_done == has_sent:
            raise OSError("killed")

    home, store = dcc.home("AA"), RequestCall._store
    dcc.send(home.esme, adjust(1))
    interrupted = dcc.last
    with monkeypatch.context() as patched:
        patched.setattr(RequestCall, "_store", crash)
        with pytest.raises(Exception, match="unavailable"):
            dcc.attempt(interrupted)
    assert dcc.meter(home.esme).balance == has_sent
    assert [dcc.ask(home.esme, adjust(10)).says, dcc.outcome(interrupted).says] == ["I0", answer]
    assert dcc.meter(home.esme).balance == 10 + has_sent


@pytest.fixture
def obeyed_in_doubt(dcc, monkeypatch):
    """A meter has obeyed an adjustment of 1, and the S1SP was killed before it could note that."""

    def crash(call, record, *, is_done):
        if is_done:
            raise OSError("killed")
        store(call, record, is_done=False)

    home, store = dcc.home("AA"), RequestCall._store
    dcc.send(home.esme, adjust(1))
    with monkeypatch.context() as patched:
        patched.setattr(RequestCall, "_store", crash)
        with pytest.raises(Exception, match="unavailable"):
            dcc.attempt(dcc.last)
    return home, dcc.last


def test_a_user_is_not_told_that_a_meter_was_never_reached_if_it_may_have_obeyed(dcc, obeyed_in_doubt):
    home, request_id = obeyed_in_doubt
    set_faults(dcc.world, home.chf, hub_silent_for="forever")
    assert [dcc.outcome(request_id).summary.code, dcc.ask(home.esme, adjust(10)).summary.code] == ["E21", "E20"]


def test_a_command_whose_proof_has_left_the_meters_log_is_not_sent_again(dcc, obeyed_in_doubt):
    home, request_id = obeyed_in_doubt
    for _ in range(objects.EVENTS_KEPT):
        befall(dcc.world, home.esme, DeviceEvent.TOLD_TO_ARM_SUPPLY, NOW)
    assert dcc.attempt(request_id).code == "E21"
    assert [dcc.ask(home.esme, adjust(10)).says, dcc.outcome(request_id).summary.code] == ["I0", "E21"]
    assert dcc.meter(home.esme).balance == 11


def test_the_electricitys_parties_cannot_read_the_gas_through_a_gpf_that_has_no_mprn(dcc):
    home = dcc.home("AA", "GSME", status="split")
    assert dcc.send(DSP, duis.DecommissionDevice(device_id=home.gsme), GAS_SUPPLIER).says == "I0"
    reads = [log(kind, TODAY - DAY, TODAY) for kind in (ReadDailyLog, ReadProfileData)]
    reads += [duis.ReadImportRegisters(), ReadPrepayValues()]
    assert [dcc.send(home.gpf, each).says for each in reads] == ["E4"] * 4
    assert dcc.send(DSP, daily_read(home.gpf, NOW.date()), DISTRIBUTOR).says == "E4"
    assert dcc.send(home.gpf, reads[0], GAS_SUPPLIER).says == "I99"


def to_the_s1sp(dcc, target, content, **keys):
    """As a DSP that has been taken over might."""
    devices = tuple(dcc.dsp.home_of(target, dcc.now).extract(with_migrated=False).values())
    asked = calls.InOrder(requests=[calls.Countersigned(xml=content, devices=devices, **keys)])
    summary = Summary.of(parse(dcc.dsp.ask(calls.SERVE, asked, dcc.now).results[0].xml))
    return summary.s1sp_alert or summary.code


def test_the_s1sp_checks_a_critical_request_for_itself_and_obeys_no_replay(dcc):
    home = dcc.home("AA")

    def signed(body, by=SUPPLIER):
        return sign(duis.write_request(by.user_id, home.esme, 5, body), dcc.signer(by))

    unsigned = etree.tostring(duis.write_request(SUPPLIER.user_id, home.esme, 6, DisableSupply()))
    assert [
        to_the_s1sp(dcc, home.esme, signed(DisableSupply(), RIVAL)),
        to_the_s1sp(dcc, home.esme, signed(DisableSupply(), DISTRIBUTOR)),
        to_the_s1sp(dcc, home.esme, unsigned, schedule_id=1),
        to_the_s1sp(dcc, home.esme, signed(UpdatePaymentMode(execution_time=NOW + DAY, prepayment=TERMS))),
    ] == ["S1VE4", "S1VE2", "S1VE100", "S1VE1000"]
    dcc.ask(home.esme, DisableSupply())
    with dcc.dsp.database.read() as session:
        old = session.get_one(RequestRecord, dcc.last).request
    dcc.ask(home.esme, ArmSupply())
    assert (to_the_s1sp(dcc, home.esme, old), supply(dcc, home.esme)) == ("I0", "Armed")
    assert dcc.send(home.esme, DisableSupply(), counter=1).says == "E63"


def test_the_s1sp_obeys_no_command_once_it_has_obeyed_its_senders_next_of_that_kind(dcc):
    home = dcc.home("AA", payment="prepayment")
    dcc.send(home.esme, UpdatePaymentMode(prepayment=TERMS))
    overtaken = dcc.last
    assert dcc.ask(home.esme, UpdatePaymentMode(credit=Empty())).says == "I0"
    assert (dcc.outcome(overtaken).says, dcc.device(home.esme).prepayment) == ("S1VE63", False)


def test_each_request_that_an_earlier_one_could_undo_takes_turns():
    taking_turns = {variant for variant, kind in duis.OFFERED.items() if kind.takes_turns}
    critical = {variant for variant, kind in duis.OFFERED.items() if 4 in kind.command_variants}
    assert taking_turns >= critical | {"6.15.1", "6.15.2", "6.17", "6.20.1", "8.7.2", "8.8.2", "8.11"}


def test_a_devices_commands_take_turns_and_hold_up_nothing_else(dcc):
    def send(meter, body, **header):
        dcc.now += HOUR / 3600
        assert dcc.send(meter, body, **header).says == "I99"
        return dcc.last

    def in_line():
        return [name for name, each in ids.items() if dcc.call("look_at_request", each) is RequestStanding.IN_LINE]

    home, other = dcc.home("AA"), dcc.home("AA")
    ids = {
        "tomorrow": send(home.esme, UpdatePaymentMode(execution_time=NOW + DAY, credit=Empty())),
        "in a sequence": send(home.esme, adjust(1), after=f"{SUPPLIER.user_id}:{home.esme}:999999"),
        "disable": send(home.esme, DisableSupply()),
        "arm": send(home.esme, ArmSupply(), counter=1),
        "read": send(home.esme, ReadSupplyStatus()),
        "elsewhere": send(other.esme, ArmSupply()),
    }
    assert in_line() == ["tomorrow", "arm"]
    dcc.outcome(ids["disable"])
    assert in_line() == ["tomorrow"]


def test_a_future_dated_critical_request_is_replaced_cancelled_and_not_carried_out_early(dcc):
    home, ids, states = dcc.home("AA"), [], []
    for at in (NOW + DAY, NOW + 2 * DAY, duis.NEVER, NOW + 3 * DAY):
        assert dcc.send(home.esme, UpdatePaymentMode(execution_time=at, prepayment=TERMS)).says == "I99"
        ids.append(dcc.last)
    for days in (2, 3):
        dcc.now = NOW + days * DAY
        states.append(([dcc.attempt(each).state for each in ids], dcc.device(home.esme).prepayment))
    assert states == [(["deleted"] * 3 + ["waiting"], False), (["deleted"] * 3 + ["succeeded"], True)]


def test_an_alert_reaches_its_own_users_once_even_after_silence(dcc):
    home = dcc.home("AA", "GSME")
    for event in (DeviceEvent.TAMPER, DeviceEvent.POWER_RESTORED):
        befall(dcc.world, home.esme, event, NOW)
    set_faults(dcc.world, home.chf, message_loss=1)
    assert dcc.call("collect_alerts", AlertsJob(device_id=home.esme)).silence == "E21"
    set_faults(dcc.world, home.chf)
    assert [dcc.call("collect_alerts", AlertsJob(device_id=home.esme)).alerts for _ in range(2)] == [3, 0]
    supply(dcc, home.esme)
    tamper, power = dcc.letters()
    assert (tamper.says, power.says, dcc.alerts(DISTRIBUTOR), dcc.alerts(RIVAL)) == ("8F3F", "8F35", ["8F35"], [])
    assert (tamper["BusinessOriginatorID"], tamper["BusinessTargetID"]) == (home.esme, SUPPLIER.user_id)
    befall(dcc.world, home.gsme, DeviceEvent.TAMPER, NOW)
    for each in (home.gpf, home.gsme):
        dcc.ask(each, ReadPrepayValues())
    assert [each["BusinessOriginatorID"] for each in dcc.letters()] == [home.gsme]


def test_an_alert_that_is_fetched_after_a_switch_goes_to_the_supplier_of_its_day(dcc):
    home = dcc.home("AA")
    befall(dcc.world, home.esme, DeviceEvent.TAMPER, NOW)
    dcc.now += DAY
    dcc.switch(home, dcc.now.date())
    befall(dcc.world, home.esme, DeviceEvent.POWER_RESTORED, dcc.now)
    assert dcc.ask(home.esme, ReadSupplyStatus(), RIVAL).says == "I0"
    assert (dcc.alerts(), dcc.alerts(RIVAL)) == (["8F3F"], ["8F35"])


def test_a_meter_that_has_no_supply_point_alerts_no_other_meters_supplier(dcc):
    home = dcc.home("AA", "GSME", status="split")
    dcc.send(DSP, duis.DecommissionDevice(device_id=home.gsme), GAS_SUPPLIER)
    befall(dcc.world, home.gsme, DeviceEvent.TAMPER, NOW)
    collected = dcc.call("collect_alerts", AlertsJob(device_id=home.gsme))
    assert (collected.silence, collected.alerts, dcc.alerts()) == (None, 0, [])


def test_a_user_whose_credentials_are_replaced_is_told(dcc):
    home = dcc.home("AA")
    dcc.load(registrations=f"mpxn,effective_from,supplier,network_operator\n{home.mpan},2012-01-01,SUPP01,GT0001")
    certificate = dcc.signer(TRANSPORTER).certificate.base64
    replacements = duis.ReplacementCertificates(digital_signing=certificate)
    body = duis.Handover(role="NetworkOperator", replacements=replacements, path=(certificate,), apply_time_checks=True)
    assert dcc.ask(home.esme, body).says == "I0"
    assert [dcc.alerts(each) for each in (DISTRIBUTOR, TRANSPORTER, SUPPLIER)] == [["N42"], ["N42"], []]


def test_the_s1sp_has_thresholds_of_its_own_for_amounts_and_for_numbers(dcc):
    home = dcc.home("AA", payment="prepayment")
    dcc.load(s1sp_thresholds="variant,limit,period,largest\n7.2,1,1h,\n1.5,,,100\n2.2,,,500")
    assert [dcc.ask(home.esme, adjust(each)).says for each in (-100_000, -100_001)] == ["I0", "S1AD1"]
    assert dcc.ask(home.esme, duis.TopUp(utrn=f"{501:020d}"), command_variant=2).says == "S1AD1"
    set_faults(dcc.world, home.chf, message_loss=1)
    dcc.send(home.esme, DisableSupply())
    assert dcc.attempt(dcc.last).code == "E21"
    set_faults(dcc.world, home.chf)
    assert [dcc.outcome(dcc.last).says, dcc.ask(home.esme, DisableSupply()).says] == ["I0", "S1AD2"]
    dcc.now += HOUR
    assert dcc.ask(home.esme, DisableSupply()).says == "I0"
    dcc.load(s1sp_thresholds="variant,limit")


def test_the_wan_matrix_gives_the_closest_row_that_it_has(dcc):
    def coverage(postcode, address=""):
        answer = dcc.send(DSP, RequestWanMatrix(place=PartialAddress(postcode=postcode, address=address)), DISTRIBUTOR)
        return answer.all("CoverageAvailability") or answer.says

    places = [("M22 1AA", "the  cellar"), ("M221AA", "2"), ("M2 2AA", "")]
    assert [coverage(*each) for each in places] == [["false"], ["true"], "E120101"]
    assert dcc.send(DSP, RequestWanMatrix(uprn=100000000001))["ConnectivityLikelihood"] == "Low"
    with pytest.raises(InputError, match="M22 has two different rows"):
        dcc.load(wan_matrix="postcode,coverage,likelihood\nM22,yes,High\nm22,no,Low")


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (">5<", ">secret<", "/PrepaymentMode/AdjustMeterBalance: expected a valid integer"),
        (">5<", f">{2**31}<", "/AdjustMeterBalance: expected less than 2147483648"),
        (
            "</sr:PrepaymentMode>",
            "<sr:Secret>1</sr:Secret></sr:PrepaymentMode>",
            "Mode: expected only its own elements",
        ),
        ("</sr:PrepaymentMode>", "<sr:Secret/></sr:PrepaymentMode>", "Balance: expected only its own elements"),
        (
            "<sr:AdjustMeterBalance>5</sr:AdjustMeterBalance>",
            "",
            "just one of AdjustMeterBalance and ResetMeterBalance",
        ),
    ],
)
def test_a_body_is_checked_by_its_own_class_and_no_fault_quotes_it(old, new, fault):
    root = duis.write_request(SUPPLIER.user_id, DSP, 1, adjust(5))
    with pytest.raises(SchemaError, match=fault) as refusal:
        duis.Request.read(duis.parse_request(etree.tostring(root).replace(old.encode(), new.encode())))
    assert "ecret" not in str(refusal.value)


def test_the_recipe_adds_a_request_with_one_file(dcc, tmp_path, monkeypatch):
    recipe = (ROOT / "docs/recipes.md").read_text().split("## Add a DUIS request")[1]
    (tmp_path / "payment_mode.py").write_text(re.search("```python\n(.*?)```", recipe, re.DOTALL)[1])
    monkeypatch.setattr(requests, "__path__", [str(tmp_path)])
    monkeypatch.setattr(duis, "OFFERED", dict(duis.OFFERED))
    requests.offer_all()
    del sys.modules["activities.duis.requests.payment_mode"]
    home = dcc.home("AA", payment="prepayment")
    assert dcc.ask(home.esme, duis.OFFERED["6.2.9"]())["PaymentMode"] == "Prepayment"


def test_a_definition_that_lacks_its_steps_or_repeats_a_variant_is_not_offered():
    class Idle(DeviceRequest, tag="EnableSupply"):
        variant = "7.1"

    class Again(ArmSupply):
        variant = "7.3"

    for kind, problem in ((Idle, r"Idle \(7.1\) lacks carry_out"), (Again, "Again and ArmSupply are both 7.3")):
        with pytest.raises(TypeError, match=problem):
            requests.offer(kind)
