"""A migrated meter is a working meter, from end to end on Temporal."""

import asyncio
import json
from datetime import datetime, timedelta

from activities.duis.requests.firmware import ReadFirmwareVersion
from activities.duis.requests.prepayment import ReadPrepayValues
from devices.emulator.meter import Meter
from operations.reporting.consumption import MeterReader
from sandbox.rehearsal import result_of
from sandbox.world.firmware import release
from tests.service_desk import DAY, daily_read, set_faults
from tests.support import HOUR, case, scenario
from tests.users import DSP, User, migrated
from workflows.replay import replayer


async def test_a_migrated_prepayment_home_is_read_daily_for_a_week_and_upgraded_over_a_lossy_link(tmp_path):
    async with migrated(scenario(case("EA", payment="prepayment")), tmp_path) as run:
        supplier, [home] = User(run), run.homes
        esme = home.devices["ESME"].id
        await supplier.alerts()
        await supplier.ask(esme, ReadPrepayValues())
        [opening] = supplier.found("MeterBalance")
        assert await supplier.send(DSP, daily_read(esme, run.stage.day + DAY)) == "I0"
        schedule = supplier.found("DSPScheduleID")

        await run.advance(7 * DAY + 12 * HOUR)
        reads = {}
        while answer := await supplier.answer(wait=0):
            assert (answer.succeeded, supplier.found("DSPScheduleID")) == (True, schedule)
            [register] = supplier.found("ElecActiveImportRegisterConsumption")
            reads[datetime.fromisoformat(supplier.found("Timestamp")[1])] = int(register)
        meter, midnights = (
            Meter(run.homes[0].devices["ESME"], await run.now()),
            [run.start + n * DAY for n in range(1, 8)],
        )
        assert reads == {each: meter.register_at(int(each.timestamp())) for each in midnights}
        assert 0 < meter.balance < int(opening)

        reader = MeterReader(supplier.client, supplier.id, DSP, wait=60)
        week = await asyncio.to_thread(reader.read, home.account.mpan, midnights[0].date(), midnights[5].date())
        assert week.total * 1000 == reads[midnights[6]] - reads[midnights[0]]
        assert (len(week.as_csv().splitlines()), week.as_html().count("<rect")) == (1 + 6 * 48, 6 + 6 * 48 + 48)

        made = release(run.world, esme, "00020000", 100_000, await run.now())
        set_faults(run.world, esme, message_loss=1)
        assert await supplier.send(DSP, made.update) == "I0"
        update = run.workflow(f"firmware-update-{supplier.last}")
        await run.advance(7 * DAY + 13 * HOUR)
        assert (await update.query("progress"))["counts"] == {"sending": 1}
        set_faults(run.world, esme, message_loss=0.1)
        await run.advance(7 * DAY + 20 * HOUR)
        assert await result_of(update) == {"verified": 1, "failed": 0}
        assert (await supplier.answer()).device_alert == "8F72"
        for hour, request in enumerate((made.activate, ReadFirmwareVersion()), start=21):
            await supplier.send(esme, request)
            await run.advance(7 * DAY + timedelta(hours=hour))
            assert (await supplier.answer(supplier.last)).succeeded
            assert supplier.found("FirmwareVersion") == ["00020000"]
        await supplier.statuses(esme)
        assert (supplier.found("DeviceFirmwareVersion")[-1], run.report().audit) == ("00020000", [])

        for handle in (update, run.workflow("scheduler")):
            history = await handle.fetch_history()
            await replayer().replay_workflow(history)
            assert max(len(json.dumps(each)) for each in history.to_json_dict()["events"]) < 5000


async def test_cancelling_an_update_stops_the_sending_and_tells_the_supplier(tmp_path):
    async with migrated(scenario(case("AA")), tmp_path) as run:
        supplier, esme = User(run), run.homes[0].devices["ESME"].id
        await supplier.alerts()
        set_faults(run.world, esme, message_loss=1)
        await supplier.send(DSP, release(run.world, esme, "00020000", 100, await run.now()).update)
        update = run.workflow(f"firmware-update-{supplier.last}")
        await run.advance(2 * HOUR)
        await update.cancel()
        assert (await result_of(update), await supplier.alerts()) == ({"verified": 0, "failed": 1}, ["N22"])
