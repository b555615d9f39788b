"""TMAD 4.6 to 4.14 and MEHRS 2.2.1: weeks with no demand, shortfalls, and who gets each summary."""

import csv
from datetime import date

import pytest
from sqlalchemy import delete

from domain.settings import Settings
from domain.working_days import demand_deadline, start_of
from sandbox.world.catalogue import DISTRIBUTOR, GAS_SUPPLIER, SUPPLIER
from schemas.payloads.activities import DormantOrder, ReportTask
from schemas.payloads.workflows import DemandJob, DormantJob, WeekJob
from storage.state_folder import SupplierFolder
from storage.tables.requesting_party import Commitment, DemandRecord
from tests.desk import DAY
from tests.support import HOUR, changed


@pytest.fixture(autouse=True)
def _no_earlier_demand(desk):
    with desk.party.database.write() as session:
        session.execute(delete(DemandRecord))
        session.execute(delete(Commitment))


async def ask_for(desk, count, supplier=SUPPLIER, forecast=False):
    """For the Monday of the desk's week."""
    path = desk.world.home.path / "demand.csv"
    path.write_text(f"user_id,smso,day,distributor,installations\n{supplier.user_id},CGI,{desk.week},DNO001,{count}")
    await desk.call("record_demand", DemandJob(file=str(path), forecast=forecast), demand_deadline(desk.week))


async def commit_to(desk, count):
    await ask_for(desk, count)
    await desk.call("confirm_commitments", WeekJob(week=desk.week), demand_deadline(desk.week))


async def shortfall(desk, at):
    """The rows of the week's notice, if one is sent at this time."""
    pattern = f"Migration_Shortfall_{desk.week:%Y%m%d}_*"
    before = desk.inbox(SUPPLIER, pattern)
    await desk.call("notify_shortfalls", None, at, same_again=False)
    return desk.latest(SUPPLIER, pattern)[1:] if desk.inbox(SUPPLIER, pattern) != before else None


def delivered(folder, pattern):
    return list(csv.DictReader(max(folder.glob(pattern)).read_text().splitlines()))


async def test_a_week_that_no_file_names_gets_the_last_demand_as_its_commitment_once(desk):
    await commit_to(desk, 40)
    later = desk.week + 7 * DAY
    closes, name = demand_deadline(later), f"Migration_Demand_Commitment_{later:%Y%m%d}.xlsx"
    await desk.call("confirm_last_closed_week", None, closes - HOUR)
    assert desk.inbox(SUPPLIER, name) == []
    assert await desk.call("confirm_last_closed_week", None, closes + 2 * DAY, same_again=False) == 40
    assert desk.latest(SUPPLIER, name)[1:] == [["CGI", str(later), "40", "40"]]
    assert await desk.call("confirm_last_closed_week", None, closes + 3 * DAY) == 0


async def test_a_supplier_is_told_when_its_week_falls_materially_short_and_again_only_if_it_worsens(desk):
    await commit_to(desk, 100)
    for days_before, (capacity, is_told) in enumerate(((91, False), (90, True), (90, False), (50, True)), start=-9):
        desk.policy(daily_capacity=capacity)
        rows = await shortfall(desk, desk.week + days_before * DAY)
        assert (rows and [row[:4] for row in rows]) == (
            [["CGI", str(desk.week), "100", str(capacity)]] if is_told else None
        )


async def test_dormant_homes_that_are_scheduled_later_cause_a_shortfall(desk):
    desk.policy(daily_capacity=2)
    await commit_to(desk, 2)
    home, _ = desk.home("AA", status="dormant")
    order = DormantOrder(job=DormantJob(smso="CGI", homes=[home.chf], not_before=desk.week), first=True)
    await desk.call("schedule_dormant_homes", order, desk.week - 35 * DAY)
    assert (await shortfall(desk, desk.before))[0][2:4] == ["2", "1"]


async def test_decommissioning_causes_a_shortfall(desk, monkeypatch):
    await commit_to(desk, 2)
    monkeypatch.setattr(desk.world.home, "settings", Settings(decommissioning_date=desk.week - DAY))
    assert (await shortfall(desk, desk.before))[0][2:4] == ["2", "0"]


async def test_a_home_that_we_began_too_late_is_a_shortfall_and_one_never_authorised_is_not(desk):
    await commit_to(desk, 3)
    home, row = desk.home("AA")
    await desk.book(home, changed(row, migrate_on=desk.week))
    assert await shortfall(desk, desk.week + DAY) is None
    await desk.cut(home, at=desk.week + DAY)
    assert (await shortfall(desk, desk.week + 2 * DAY))[0][2:] == ["3", "2", "Homes could not be begun in time."]


async def test_distributors_get_the_two_summaries_and_no_suppliers_report(desk):
    await ask_for(desk, 7, GAS_SUPPLIER)
    await ask_for(desk, 900, forecast=True)
    await commit_to(desk, 40)
    for name in ("demand", "forecast", "8"):
        await desk.call("deliver_report", ReportTask(name=name, until=desk.before), same_again=False)
    folder = desk.world.home.supplier_folder(DISTRIBUTOR.signifier, SupplierFolder.REPORTS)
    assert [list(row.values()) for row in delivered(folder, "Demand*.csv")] == [[str(desk.week), "CGI", "DNO001", "47"]]
    assert [list(row.values()) for row in delivered(folder, "Forecast*.csv")] == [[str(desk.week), "CGI", "900"]]
    assert len(list(folder.glob("*.csv"))) == 2


async def test_the_control_centre_gets_each_suppliers_whole_days_against_its_commitment(desk):
    await ask_for(desk, 7, GAS_SUPPLIER)
    await commit_to(desk, 5)
    (good, a), (quiet, b) = desk.home("AA"), desk.home("AA")
    await desk.book(good, a, b, a)
    site = desk.world.estate.find(quiet.chf)
    site.home.faults = site.home.faults.model_copy(update={"last_wan_contact": 8 * DAY})
    site.save()
    [job] = (await desk.cut(good)).file_sets
    await desk.end(job.homes[0], "commissioned", start_of(desk.week) + 7 * HOUR)

    async def summary(day, supplier=SUPPLIER):
        await desk.call("deliver_report", ReportTask(name="summary", until=start_of(day) + 6 * HOUR), same_again=False)
        rows = delivered(desk.world.home.control_centre_reports, f"Migration_Summary_Report_{supplier.signifier}*.csv")
        counts = {date.fromisoformat(row.pop("Day")): list(row.items())[2:] for row in rows}
        return {day: {name: int(count) for name, count in row if count != "0"} for day, row in counts.items()}

    first = await summary(desk.week)
    assert (max(first), first[max(first)]) == (
        desk.before.date(),
        {"Authorisations received": 3, "Authorisations refused": 1},
    )
    assert await summary(desk.week + DAY) == {
        desk.week: {"Committed": 5, "Booked for the day": 2, "Begun": 1, "Commissioned": 1, "Not-started": 1}
    }
    assert await summary(desk.week + DAY, GAS_SUPPLIER) == {desk.week: {"Committed": 7}}
