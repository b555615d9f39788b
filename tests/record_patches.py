"""Record a history for each patch that lies off the paths of `record_histories.py`, if no stored history has it yet.

Run `python -m tests.record_patches [PATCH ...]`. No story changes a constant of the workflows, as its history must
replay on the code as it is. To record by a release's code, copy this file into the `tests/` of that release, run it
there, and copy back the histories that it names. That is why it imports by the released names.
"""

import asyncio
import base64
import gzip
import json
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from temporalio.client import WorkflowFailureError

from domain.parties import Party
from sandbox import evidence
from sandbox.catalogue import SUPPLIER
from sandbox.rehearsal import result_of
from tests.record_histories import FOLDER, keep
from tests.support import HOUR, Around, case, scenario, under_way

DAY = 24 * HOUR
FULL_HISTORY, MOST_SIGNALS = 5000, 500


def patches_in(history):
    """Return the IDs of the patches whose markers a history carries."""
    markers = (each.get("markerRecordedEventAttributes", {}) for each in history["events"])
    details = (each["details"] for each in markers if each.get("markerName") == "core_patch")
    payloads = (each["patch-data"]["payloads"][0]["data"] for each in details)
    return {json.loads(base64.b64decode(each))["id"] for each in payloads}


def stored_patches():
    """Return the IDs of the patches that at least one stored history carries."""
    documents = (json.loads(gzip.decompress(path.read_bytes())) for path in FOLDER.glob("*.json.gz"))
    return {patch for each in documents for patch in patches_in(each["history"])}


async def start(run, kind, job):
    return await run.client.start_workflow(kind, job, id=kind, task_queue="smets1")


async def be_refused(folder, kind, job):
    async with under_way(scenario(case("AA")), folder) as run:
        handle = await start(run, kind, job)
        with suppress(WorkflowFailureError):
            await result_of(handle)
        await evidence.write_histories(folder, run.client, [kind])


async def give_nonsense(folder):
    """Name a Migration Week by a Tuesday."""
    await be_refused(folder, "MigrationWeek", {"week": "2027-01-12"})


async def misspell_a_key(folder):
    await be_refused(folder, "SupplierReports", {"reports": ["2"], "suplier": "SUPP01"})


async def send_a_bad_signal(folder):
    async with under_way(scenario(case("AA")), folder) as run:
        await run.workflow(run.days[0]).signal("file_set_idle")  # It lacks the file set's number.
        await run.finish()
        await evidence.write_histories(folder, run.client, run.days)


async def fill_the_history_of_a_day(folder):
    """Signal a day that has not begun until its history is full, so that it hands over before its first cut."""
    async with under_way(scenario(case("AA")), folder) as run:
        day = run.workflow(run.days[0])
        while len((await day.fetch_history()).events) <= FULL_HISTORY:
            await asyncio.gather(*(day.signal("homes_booked") for _ in range(100)))
        await run.finish()
        await evidence.write_histories(folder, run.client, run.days)


async def signal_a_delivery_many_times(folder):
    async with under_way(scenario(case("AA")), folder) as run:
        job = {"user_id": SUPPLIER.user_id, "failures": 3, "next_try": await run.now() + DAY}
        delivery = await start(run, "Delivery", job)
        await asyncio.gather(*(delivery.signal("posted") for _ in range(MOST_SIGNALS)))
        await run.advance(HOUR)
        first = run.client.get_workflow_handle(delivery.id, run_id=delivery.first_execution_run_id)
        history = await first.fetch_history()
        (folder / f"{delivery.id}.json").write_text(history.to_json())


async def refuse_after_an_outage(folder):
    """Ask to end a UTRN Period that never began, while the S1SP is down."""
    failures = iter(range(1, 9))

    async def be_down_at_first(info, activity):
        is_asked = (info.workflow_id, info.task_queue) == ("UtrnPeriod", Party.S1SP.task_queue)
        if is_asked and next(failures, 0):
            raise OSError("the disk is away")
        return await activity()

    async with under_way(scenario(case("AA")), folder, Around(be_down_at_first)) as run:
        await start(run, "UtrnPeriod", {"device_id": run.homes[0].devices["ESME"].id, "ends": await run.now()})
        await run.advance(HOUR)
        await evidence.write_histories(folder, run.client, ["UtrnPeriod"])


async def end_as_a_timer_fires(folder):
    """End the hold on a refused SCF at the moment at which the Commissioning Party must discard the MCF."""
    slow = []

    async def be_slow_once(info, activity):
        if info.activity_type == "discard_file_set" and not slow:
            slow.append(info.task_queue)
            await asyncio.sleep(3)
        return await activity()

    async with under_way(scenario(case("EA"), tamper_file="SCF"), folder, Around(be_slow_once)) as run:
        await run.advance(61 * DAY)
        await evidence.write_histories(folder, run.client, run.days)


async def terminate_a_file_set(folder):
    """Terminate it during its home's cutover, so that the home finds nobody to tell."""
    file_sets = []

    async def terminate_once(info, activity):
        if info.activity_type == "cut_over" and file_sets:
            await file_sets.pop().terminate()
        return await activity()

    async with under_way(scenario(case("AA")), folder, Around(terminate_once)) as run:
        file_sets.append(run.workflow("file-set-AA-1"))
        await run.advance(3 * DAY)
        await evidence.write_histories(folder, run.client, [f"installation-{run.homes[0].chf}"])


async def play_out(folder, plot):
    async with under_way(plot, folder) as run:
        await run.finish()
        await evidence.write_histories(folder, run.client, run.days)


async def fail_table_5_25(folder):
    await play_out(folder, scenario(case("EA", faults={"missing_imsi": True})))


async def let_an_outside_set_expire(folder):
    invalid = case("AA", faults={"uncertified_model": "ESME"})
    await play_out(folder, scenario(case("AA"), invalid, requesting_party="outside", withhold_file="MEF"))


STORIES = {
    "a-bad-signal-is-dropped": send_a_bad_signal,
    "a-fired-timer-is-seen-through": end_as_a_timer_fires,
    "a-full-history-ends-a-shift": fill_the_history_of_a_day,
    "a-home-waits-to-be-taken-up": terminate_a_file_set,
    "a-refusal-ends-an-outage": refuse_after_an_outage,
    "an-expired-set-keeps-its-mvf": let_an_outside_set_expire,
    "few-signals-to-a-run": signal_a_delivery_many_times,
    "nonsense-is-refused": give_nonsense,
    "table-5-25-waits": fail_table_5_25,
    "unknown-keys-are-refused": misspell_a_key,
}


def record(patch):
    """Play the patch's story, and keep the shortest history that carries its marker."""
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(STORIES[patch](Path(scratch)))
        histories = {path.name: json.loads(path.read_text()) for path in Path(scratch).glob("*.json")}
    marked = [name for name, history in histories.items() if patch in patches_in(history)]
    if not marked:
        sys.exit(f"The story of {patch} no longer reaches it.")
    shortest = min(marked, key=lambda name: len(histories[name]["events"]))
    keep(patch, shortest.split(".")[0], histories[shortest])


if __name__ == "__main__":
    for wanted in sys.argv[1:] or sorted(STORIES.keys() - stored_patches()):
        record(wanted)
