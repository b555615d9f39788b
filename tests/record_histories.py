"""Record the workflow histories that `test_replay.py` replays: `make histories`.

A history that is already there is kept, as it stands for workflows that are still running somewhere. One is added only
where the workflow now takes different steps.
"""

import asyncio
import gzip
import hashlib
import json
import os
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

from domain.device_events import DeviceEvent
from operations.key_rotation import rotate_storage_keys
from sandbox.actors.meter_events import befall
from sandbox.actors.other_requesting_party import make_file_set
from sandbox.audit import evidence
from sandbox.processes.servers import free_port
from sandbox.rehearsal import result_of
from sandbox.smets2.errands import change_of_supplier
from sandbox.world.catalogue import RIVAL, SUPPLIER
from sandbox.world.firmware import release
from schemas.duis.requests import ReadImportRegisters
from schemas.tabular.tables import write_table
from schemas.user_files.reference import PartyId
from tests.service_desk import daily_read, set_faults
from tests.smets2_desk import start_workflow, switching
from tests.support import HOUR, NOW, REQUESTING_PARTY, case, changed, scenario, under_way
from tests.users import DSP, User, load

FOLDER = Path(__file__).parent / "histories"

STORIES = {
    "success": scenario(case("AA", "GSME")),
    "wan-test-48-h": scenario(case("AA", faults={"hub_silent_for": "forever"})),
    "rollback": scenario(case("CB", faults={"cutover_failures": 1, "wrong_master_key": "ESME"})),
    "file-set-expiry": scenario(case("AA"), withhold_file="MEF"),
    "resubmission": scenario(case("EB"), withhold_file="MGF"),
    "wake-up-192-h": scenario(case("EA", faults={"hub_silent_for": "forever"})),
    "da-success": scenario(case("DA", payment="prepayment")),
    "da-gas-failure": scenario(case("DA", "GSME", faults={"key_change_unanswered": "GSME"})),
    "da-electricity-failure": scenario(case("DA", "GSME", faults={"key_change_unanswered": "ESME"})),
    "incident-resolved": scenario(case("AA"), tamper_file="MGF", operator_resolves_after="2h"),
    "dormant": scenario(case("EA", status="dormant")),
    "service-request": scenario(case("EA")),
    "services": scenario(case("EA")),
    "outside": scenario(case("BA")),
    "updates": scenario(case("AA", faults={"cutover_failures": 9})),
    "outage": scenario(case("AA"), s1sp_unavailable_for="1h"),
    "cancellation": scenario(case("AA", faults={"hub_silent_for": "2h"})),
    "recovery": scenario(
        case("AA", faults={"wrong_serial": "CHF", "rollback_fails": True}),
        case("DA", "GSME", faults={"wrong_master_key": "ESME"}),
    ),
    "breaker": scenario(case("AA", count=4, faults={"wrong_master_key": "ESME"})),
    "dco-custody": scenario(case("EB", faults={"hub_silent_for": "97h", "hub_drops_out_for": "97h"})),
    "hub-drops-out": scenario(case("AA", faults={"hub_drops_out_for": "2h"})),
    "resealing": scenario(case("AA")),
    "replacement": scenario(case("EB", faults={"inventory_refuses_hub": True})),
    "shared-reports": scenario(case("AA"), case("AA", faults={"hub_silent_for": "2h"})),
}
SETTINGS = {
    "shared-reports": {"SMETS1_POLICY__PROMPT_REPORTS": "0"},
    "breaker": {"SMETS1_POLICY__CANARY": "2", "SMETS1_POLICY__BREAKER": "2"},
}


async def record(story, plot, folder):
    async with under_way(plot, folder) as run:
        roots = [*run.roots, *run.days]

        async def start(kind, job):
            roots.append(kind)
            return await run.client.start_workflow(kind, job, id=kind, task_queue="smets1")

        if story == "cancellation":
            await run.advance(HOUR / 4)
            await run.workflow(run.days[0]).cancel()
            await run.wait()
        if story == "success":
            await (
                await start(
                    "EarlyValidation",
                    {"file": str(run.stage.paperwork.authorisations[0].relative_to(run.world.home.path))},
                )
            ).result()
            await (await start("Withdrawal", {"homes": [run.homes[0].chf], "supplier": "SUPP03"})).result()
            row = f"{SUPPLIER.user_id},CGI,{run.stage.day + timedelta(days=7)},DNO001,5"
            (run.world.home.path / "demand.csv").write_text(f"user_id,smso,day,distributor,installations\n{row}")
            [week] = (await (await start("Demand", {"file": "demand.csv"})).result())["weeks"]
            roots.append(f"migration-week-{week}")
            await run.client.execute_workflow("DemandUpkeep", id="demand-upkeep", task_queue="smets1")
            roots.append("demand-upkeep")
            await (await start("SupplierReports", {"reports": ["10", "wan-audit"]})).result()
        if story == "outside":
            paths = make_file_set(run.world, plot, run.world.home.path, NOW)
            handle = await start("FileSet", {"files": [each.name for each in paths[:2]]})
            await handle.execute_update("hand_in", paths[2].name)
            await result_of(handle)
        if story == "updates":
            await run.advance(HOUR / 60)
            await run.workflow(f"installation-{run.homes[0].chf}").execute_update("retry_now")
            await run.workflow(f"installation-{run.homes[0].chf}").execute_update("withdraw")
        if story == "dormant":
            roots.append((await run.client.start_workflow("DormantNotices", id="notices", task_queue="smets1")).id)
            await start("DormantHomes", {"smso": "BRG"})
        if story == "service-request":
            roots += await use_the_gateway(run)
        if story == "resealing":
            await run.advance(HOUR)
            rotate_storage_keys(run.world.home, ["s1sp", "dco"], use=True)
            await (await start("Resealing", {"storage_keys": {"s1sp": 2, "dco": 2}})).result()
        if story == "recovery":
            await run.advance(timedelta(days=12))
            run.world.fix()
            await result_of(await start("Recovery", {"homes": [home.chf for home in run.homes]}))
        if story == "replacement":
            roots += await replace_the_devices(run)
        if story == "breaker":
            await run.advance(2 * HOUR)
            roots += await resolve_the_breaker(run)
        if story == "services":
            roots += await use_the_meter(run)
        await run.finish()
        if story == "success":
            roots.append(f"key-renewal-{REQUESTING_PARTY}_2-{run.homes[0].chf}")
            await result_of(run.workflow(roots[-1]))
        if story == "da-success":
            roots.append(f"utrn-period-{run.homes[0].devices['ESME'].id}")
            await run.workflow(roots[-1]).result()
        await evidence.write_histories(folder, run.client, roots)
    for path in sorted(folder.glob("*.json")):
        keep(story, path.stem.split(".")[0], json.loads(path.read_text()))


async def replace_the_devices(run):
    """And then change the supplier, from a later day."""
    await run.advance(timedelta(days=12))
    chf = run.homes[0].chf
    await result_of(await start_workflow(run, "Recovery", {"homes": [chf], "way": "write-off"}, "write-off"))
    devices = (await result_of(await start_workflow(run, "Replacement", {"chf": chf}, f"replacement-{chf}")))["devices"]
    rival, due = User(run, RIVAL), run.start + timedelta(days=14)
    load(run, registrations=switching(run.homes[0].account.mpan, due.date()))
    change = change_of_supplier(run.world, RIVAL, run.homes[0].account.mpan)
    await rival.send(devices["ESME"], changed(change, execution_time=due))
    await run.advance(timedelta(days=20))
    watched = (f"post-commissioning-{devices[each]}" for each in ("CHF", "ESME"))
    return [f"replacement-{chf}", *watched, f"service-request-{rival.last}", f"awaited-alert-{rival.last}"]


async def resolve_the_breaker(run):
    [incident] = run.stage.report().incidents
    await run.workflow(incident.held_workflow).execute_update("resolve_incident", incident.id)
    return [incident.held_workflow, f"incident-notice-{incident.id}-1-raised"]


async def use_the_gateway(run):
    """A read that is quarantined, released and future dated, and whose response cannot be delivered."""
    await run.advance(HOUR)
    nowhere = changed(SUPPLIER, url=f"http://127.0.0.1:{free_port()}/")
    load(run, thresholds=f"user_id,variant,limit\n{SUPPLIER.user_id},4.1.1,0", parties=write_table(PartyId, [nowhere]))
    user, read = User(run), ReadImportRegisters(execution_time=run.start + 3 * HOUR)
    await user.send(run.homes[0].devices["ESME"].id, read)
    await run.advance(2 * HOUR)
    await run.workflow(f"service-request-{user.last}").execute_update("release")
    await run.client.execute_workflow("InventoryUpkeep", id="upkeep", task_queue="smets1")
    await run.advance(6 * HOUR)
    return [f"service-request-{user.last}", f"delivery-{user.id}", "upkeep"]


async def use_the_meter(run):
    """A schedule of two runs, an image that meets a silent hub, and a tamper."""
    await run.advance(HOUR)
    user, meter, day = User(run), run.homes[0].devices["ESME"].id, run.stage.day
    await user.send(DSP, daily_read(meter, day + timedelta(days=1), last_day=day + timedelta(days=2)))
    set_faults(run.world, meter, message_loss=1)
    await user.send(DSP, release(run.world, meter, "00020000", 10_000, await run.now()).update)
    await run.advance(HOUR + HOUR / 10)
    set_faults(run.world, meter)
    await run.advance(2 * HOUR)
    befall(run.world, meter, DeviceEvent.TAMPER, await run.now())
    alerts = await run.client.start_workflow("DeviceAlerts", {"device_id": meter}, id="alerts", task_queue="smets1")
    await run.advance(72 * HOUR)
    return ["scheduler", f"firmware-update-{user.last}", alerts.id]


def keep(story, workflow_id, history):
    kind = history["events"][0]["workflowExecutionStartedEventAttributes"]["workflowType"]["name"]
    commands = sorted(
        json.dumps([event["eventType"], event.get("activityTaskScheduledEventAttributes", {}).get("activityType")])
        for event in history["events"]
        if "WORKFLOW_TASK" not in event["eventType"]
    )
    digest = hashlib.sha256("".join(commands).encode()).hexdigest()[:8]
    if not any(FOLDER.glob(f"*.{kind}.{digest}.json.gz")):
        text = json.dumps({"workflowId": workflow_id, "history": anonymous(history)})
        (path := FOLDER / f"{story}.{kind}.{digest}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
        print(f"Recorded {path.name}")


def anonymous(part):
    """Without the names and paths of the machine that recorded it."""
    if isinstance(part, dict):
        return {name: anonymous(each) for name, each in part.items() if name not in ("identity", "stackTrace")}
    return [anonymous(each) for each in part] if isinstance(part, list) else part


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for story in sys.argv[1:] or STORIES:
        with tempfile.TemporaryDirectory() as scratch, patch.dict(os.environ, SETTINGS.get(story, {})):
            asyncio.run(record(story, STORIES[story], Path(scratch)))
