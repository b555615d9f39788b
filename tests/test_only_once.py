"""What must happen once does not rest on Temporal's memory, and no run nears Temporal's limits."""

from datetime import UTC, datetime, timedelta

from temporalio.api.enums.v1 import EventType

from sandbox.processes.servers import free_port
from sandbox.world.catalogue import SUPPLIER
from schemas.duis.requests import ReadImportRegisters
from schemas.payloads.workflows import FileJob, WithdrawalJob
from schemas.tabular.tables import write_table
from schemas.user_files.reference import PartyId
from tests.desk import DAY
from tests.support import case, changed, scenario
from tests.test_envelope import pack
from tests.today import today, until
from tests.users import User, load, migrated
from workflows.duis import delivery


async def test_the_same_zip_two_days_later_books_nothing_again_though_its_home_is_free(desk):
    home, row = desk.home("AA")
    path = desk.write(home, row)
    job = FileJob(file=str(pack(desk.world.home, path)))
    assert (await desk.call("book_authorisation", job)).result.booked == 1
    await desk.call("withdraw_homes", WithdrawalJob(homes=(home.chf,)), same_again=False)
    first = desk.migration(home)

    again = (await desk.call("book_authorisation", job, desk.before + 2 * DAY)).result
    assert (again.booked, again.already_taken, desk.migration(home).id) == (0, True, first.id)
    assert "not acted on twice" in desk.inbox(SUPPLIER, "*already_taken*")[-1].read_text()


async def test_post_that_piles_up_for_a_user_who_is_away_costs_no_more_signals(tmp_path):
    async with migrated(scenario(case("EA")), tmp_path) as run:
        supplier = User(run)
        await supplier.alerts()
        load(run, parties=write_table(PartyId, [changed(SUPPLIER, url=f"http://127.0.0.1:{free_port()}/")]))
        for _ in range(5):
            await supplier.send(run.homes[0].devices["ESME"].id, ReadImportRegisters())
            await run.workflow(f"service-request-{supplier.last}").result()
        history = await run.workflow(f"delivery-{supplier.id}").fetch_history()
        assert [each.event_type for each in history.events].count(EventType.EVENT_TYPE_WORKFLOW_EXECUTION_SIGNALED) == 1


async def test_a_delivery_that_has_had_many_signals_makes_way_for_a_new_run_that_keeps_its_pause(tmp_path):
    async with today(tmp_path) as now:
        job = {"user_id": SUPPLIER.user_id, "failures": 3, "next_try": datetime.now(UTC) + timedelta(days=1)}
        handle = await now.start("Delivery", job, id="delivery")
        waiting = await handle.query("progress")
        for _ in range(delivery._MOST_SIGNALS):
            await handle.signal("posted")

        async def is_a_new_run():
            return (await handle.describe()).run_id != handle.first_execution_run_id

        await until(is_a_new_run)
        assert await handle.query("progress") == waiting
