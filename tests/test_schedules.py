"""Users' schedules (SRPD 18.1(d)(iv) to (vi)), with no Temporal."""

from datetime import UTC, date, datetime, time, timedelta

import pytest
from sqlalchemy import delete, func, select

from activities.dsp import scheduling
from activities.duis.requests.schedules import DeleteSchedule, ReadSchedule
from domain.recurrence import Frequency, first_from
from domain.settings import Gateway
from domain.working_days import start_of
from sandbox.world import catalogue
from sandbox.world.catalogue import DISTRIBUTOR, RIVAL, SUPPLIER
from schemas.duis import requests as duis
from schemas.tabular.tables import write_table
from schemas.user_files.reference import CertifiedProduct
from storage.tables.dsp import RequestRecord, Schedule
from tests.service_desk import DAY, daily_read, set_faults
from tests.support import HOUR, NOW, changed
from tests.users import DSP

TOMORROW = NOW.date() + DAY
MORNING = start_of(TOMORROW) + 6 * HOUR


@pytest.fixture(autouse=True)
def _no_other_schedules(request):
    if "dcc" in request.fixturenames:
        with request.getfixturevalue("dcc").dsp.database.write() as session:
            session.execute(delete(Schedule))
            session.execute(delete(RequestRecord).where(RequestRecord.schedule_id.is_not(None)))


def issue(dcc, at, attempt=1):
    """The IDs of the requests that one round of the Scheduler starts."""
    dcc.now = at
    dcc.started.clear()
    dcc.call("issue_scheduled_requests", None, attempt)
    return [job.request_id for _, job, _ in dcc.started]


@pytest.mark.parametrize(
    ("frequency", "day", "run"),
    [
        ("Daily", "2027-01-05", "2027-01-31"),
        ("Weekly", "2027-02-01", "2027-02-07"),
        ("Monthly", "2027-02-01", "2027-02-28"),
        ("Monthly", "2027-03-01", "2027-03-31"),
        ("Quarterly", "2027-02-01", "2027-04-30"),
        ("Half-Yearly", "2027-07-31", "2027-07-31"),
        ("Yearly", "2028-02-01", "2029-01-31"),
    ],
)
def test_runs_are_counted_from_the_start_date(frequency, day, run):
    assert str(first_from(date.fromisoformat(day), Frequency(frequency), date(2027, 1, 31))) == run


def test_with_no_start_time_meters_are_spread_over_the_night():
    runs = {daily_read(f"06-00-00-00-00-00-{n:02X}-03", TOMORROW).run_after(NOW) for n in range(256)}
    assert len(runs) > 150
    assert all(MORNING - 6 * HOUR < each < MORNING for each in runs)


def test_only_its_own_user_reads_or_deletes_a_schedule(dcc):
    home = dcc.home("AA")
    ours = dcc.send(DSP, daily_read(home.esme, TOMORROW, start_time=time(3)))["DSPScheduleID"]
    theirs = dcc.send(DSP, daily_read(home.esme, TOMORROW, "4.8.1", start_time=time(4)), DISTRIBUTOR)["DSPScheduleID"]
    assert dcc.started == [("Scheduler", None, "look_again")]
    read = dcc.send(DSP, ReadSchedule(device_id=home.esme))
    assert (read["DSPScheduleID"], read["ScheduleExecutionStartTime"]) == (ours, "03:00:00Z")
    assert [
        dcc.send(DSP, ReadSchedule(schedule_id=theirs)).says,
        dcc.send(DSP, DeleteSchedule(schedule_id=theirs)).says,
        dcc.send(DSP, DeleteSchedule(device_id=home.esme), RIVAL).says,
        dcc.send(DSP, DeleteSchedule(device_id=home.esme)).says,
        dcc.send(DSP, ReadSchedule(device_id=home.esme)).says,
    ] == ["E050201", "E050301", "E4", "I0", "W050201"]
    [request] = issue(dcc, MORNING)
    assert dcc.outcome(request)["DSPScheduleID"] == theirs


def test_a_schedule_that_could_not_work_is_refused(dcc):
    home = dcc.home("AA")
    good = daily_read(home.esme, TOMORROW)
    cases = {
        "E56": changed(good, scheduled_variant="4.17", scheduled_reference="4.17"),
        "E050105": changed(good, scheduled_reference="4.8"),
        "E19": changed(good, device_id="06-FF-FF-FF-FF-FF-FF-FF"),
        "E11": changed(good, device_id=home.chf),
        "E050101": changed(good, last_day=TOMORROW - DAY),
        "E1003": changed(good, offsets__end_days=-1),
        "E1007": changed(good, certificate="AAAA"),
    }
    for code, body in cases.items():
        root = duis.write_request(SUPPLIER.user_id, DSP, 1, body)
        if code == "E56":
            root[1][0][-1].clear()
            root[1][0][-1].tag = f"{{{duis.NAMESPACE}}}DSPReadActivePowerImport"
        assert dcc.post(root).says == code
    assert dcc.send(DSP, good, RIVAL).says == "E4"


def test_after_an_outage_each_missed_run_reads_its_own_day_and_a_crash_makes_none_twice(dcc):
    home = dcc.home("AA")
    dcc.send(DSP, daily_read(home.esme, date(2015, 1, 2), start_time=time(0, tzinfo=UTC), last_day=TOMORROW + 2 * DAY))
    late = MORNING + 9 * DAY
    first = issue(dcc, late)
    requests = issue(dcc, late, attempt=2)
    assert (len(requests), first[0] in requests) == (2, True)
    requests += issue(dcc, late)
    assert (issue(dcc, late), dcc.call("issue_scheduled_requests", None).next_at) == ([], None)
    days = sorted(datetime.fromisoformat(dcc.outcome(each).all("Timestamp")[1]) for each in requests)
    assert days == [start_of(TOMORROW) + n * DAY for n in range(3)]
    scheduling.look_after_schedules(dcc.dsp, late + 36 * DAY)
    with dcc.dsp.database.read() as session:
        assert session.scalar(select(func.count(RequestRecord.schedule_id))) == 0


def test_only_so_many_are_open_and_a_users_threshold_and_a_silent_meter_are_reported(dcc, monkeypatch):
    home = dcc.home("AA")
    ids = [dcc.send(DSP, daily_read(home.esme, TOMORROW))["DSPScheduleID"] for _ in range(3)]
    monkeypatch.setattr(dcc.world.home, "settings", changed(dcc.world.home.settings, duis=Gateway(scheduled_at_once=2)))
    dcc.load(thresholds=f"user_id,variant,limit\n{SUPPLIER.user_id},4.6.1,2")
    first, _ = issue(dcc, MORNING)
    full = dcc.call("issue_scheduled_requests", None)
    assert (full.issued, full.next_at) == (0, MORNING + timedelta(seconds=5))
    set_faults(dcc.world, home.chf, message_loss=1)
    assert ((failure := dcc.outcome(first)).says, failure["DSPScheduleID"] in ids) == ("N13", True)
    assert (len(issue(dcc, MORNING)), dcc.alerts()) == (1, ["N46"])
    dcc.load(thresholds="user_id,variant,limit")


def test_a_suspended_meter_is_still_read_for_its_schedule(dcc):
    home, products = dcc.home("CB"), catalogue.certified_products()
    dcc.send(DSP, daily_read(home.esme, TOMORROW))
    dcc.load(central_products=write_table(CertifiedProduct, [each for each in products if each.manufacturer != "F0CB"]))
    dcc.suspend_and_restore()
    assert dcc.send(DSP, daily_read(home.esme, TOMORROW)).says == "E5"
    assert [dcc.outcome(each).says for each in issue(dcc, MORNING)] == ["I0"]
    dcc.load(central_products=write_table(CertifiedProduct, products))


@pytest.mark.parametrize("by_request", [False, True], ids=["by registration", "by 6.23"])
def test_a_suppliers_schedule_ends_when_it_goes_and_the_networks_does_not(dcc, by_request):
    home = dcc.home("AA")
    for by in (SUPPLIER, DISTRIBUTOR):
        dcc.send(DSP, daily_read(home.esme, TOMORROW), by)
    dcc.switch(home, NOW.date() if by_request else TOMORROW)
    if by_request:
        certificate = dcc.signer(RIVAL).certificate.base64
        replacements = duis.ReplacementCertificates(digital_signing=certificate)
        body = duis.ChangeOfSupplier(
            floor=0, replacements=replacements, path=(certificate,), apply_time_checks=True, import_mpxn=home.mpan
        )
        assert (dcc.ask(home.esme, body, RIVAL).says, dcc.alerts()) == ("I0", ["N17", "N27"])
    assert dcc.send(DSP, daily_read(home.esme, TOMORROW), RIVAL).says == "I0"
    assert sorted(each[:23] for each in issue(dcc, MORNING)) == [RIVAL.user_id, DISTRIBUTOR.user_id]
    assert dcc.alerts() == ([] if by_request else ["N17"])


@pytest.mark.parametrize(("gone", "alerts"), [("esme", ["N6"]), ("chf", ["N6", "N6"]), ("withdrawn", ["N5", "N5"])])
def test_a_schedule_ends_when_its_device_or_its_hub_goes(dcc, gone, alerts):
    home = dcc.home("AA", "GSME")
    for each in (home.esme, home.gsme):
        dcc.send(DSP, daily_read(each, TOMORROW))
    if gone == "withdrawn":
        dcc.send(DSP, duis.UpdateInventory(device_id=home.chf, hub_status="Withdrawn"))
    else:
        dcc.send(DSP, duis.DecommissionDevice(device_id=getattr(home, gone)))
    assert (dcc.alerts(), len(issue(dcc, MORNING))) == (alerts, 2 - len(alerts))


def test_a_gpfs_schedule_ends_with_its_gas_meter(dcc):
    home = dcc.home("AA", "GSME")
    of_the_gas, of_the_electricity = (dcc.send(DSP, daily_read(each, TOMORROW)) for each in (home.gpf, home.esme))
    dcc.send(DSP, duis.DecommissionDevice(device_id=home.gsme))
    [ended], [run] = dcc.letters(), issue(dcc, MORNING)
    assert (ended.says, ended["DSPScheduleID"]) == ("N6", of_the_gas["DSPScheduleID"])
    assert dcc.outcome(run)["DSPScheduleID"] == of_the_electricity["DSPScheduleID"]
