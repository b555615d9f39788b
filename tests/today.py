"""A world on a real Temporal server, in real time, whose homes are for today."""

import asyncio
import os
import time
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime
from unittest.mock import patch

import pytest
from temporalio.api.sdk.v1 import WorkflowMetadata
from temporalio.client import WorkflowExecutionStatus as Status
from temporalio.client import WorkflowFailureError

from activities.control_centre.log import IncidentLog
from activities.requesting_party.recovery import orphans
from domain.parties import Party
from sandbox.audit.comparison import audit
from sandbox.processes import runtime, servers
from sandbox.world.catalogue import SMSO_OF
from sandbox.world.world import World
from storage.parties import open_database
from storage.state_folder import StateFolder
from tests import commands
from tests.record_histories import keep
from tests.support import Around, program, scenario
from workflows.replay import replayer

ASLEEP = {"hub_silent_for": "forever"}
STALLED = "TMPRL1101"
"""The SDK's code for a workflow task that took 2 seconds, as any may on a busy machine. Temporal tries it again."""
QUICKLY = {
    "SMETS1_POLICY__TAKE_UP_AFTER": "2s",
    "SMETS1_POLICY__REPORT_AFTER": "3s",
    "SMETS1_POLICY__BUSY_FILE_SETS": "50",
}


@asynccontextmanager
async def today(folder, **policy):
    async with (
        today_with_no_worker(folder, **policy) as now,
        runtime.running(now.world, now.server, interceptors=[Around(now.step_in)], evidence=now.files),
    ):
        try:
            yield now
        finally:
            now.stalled.clear()


@asynccontextmanager
async def today_with_no_worker(folder, **policy):
    settings = QUICKLY | {f"SMETS1_POLICY__{name.upper()}": str(value) for name, value in policy.items()}
    with (
        patch.dict(os.environ, settings),
        patch.multiple(orphans, LOOK_EVERY=0.5, PATIENCE=5),
        closing(World.create(StateFolder(folder / "home"), datetime.now(UTC), seed=1)) as world,
    ):
        async with servers.start(servers.ServerKind.DEV, world.home) as server:
            yield (now := Today(world, server))
            await now.replay_everything()


async def until(look, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := await look()):
        assert time.monotonic() < deadline
        await asyncio.sleep(0.2)
    return found


def day_of(group):
    return f"migration-day-{SMSO_OF[group]}-{datetime.now(UTC).date()}"


async def asleep(now, chf):
    async def look():
        return f"installation-{chf}" in [
            each.id async for each in now.client.list_workflows("Stage='waiting for the hub or an operator'")
        ]

    await until(look)


class Today:
    def __init__(self, world, server):
        self.world, self.server, self.client = world, server, server.client
        self.files = world.home.path / "files"
        self.files.mkdir()
        self.before = {}
        """What to do, once, as a workflow's activity begins: by the workflow's ID and the activity's name."""
        self.stalled = set()
        """Activities that do not begin for as long as they are here, named likewise."""
        self.story = None
        """The name under which `make histories` keeps the histories."""

    async def step_in(self, info, activity):
        if act := self.before.pop((info.workflow_id, info.activity_type), None):
            await act(info.workflow_id)
        while (info.workflow_id, info.activity_type) in self.stalled:
            await asyncio.sleep(0.1)
        return await activity()

    def add(self, *cases):
        """Return the new homes' hubs, and the files that authorise them."""
        now, known = datetime.now(UTC), len(self.world.estate)
        paperwork = self.world.populate(scenario(*cases), now.date(), now)
        return [home.chf for home in self.world.estate][known:], paperwork.authorisations

    def wake(self, chf):
        site = self.world.estate.find(chf)
        site.home.faults = site.home.faults.model_copy(update={"hub_silent_for": None})
        site.save()

    async def authorise(self, files):
        for path in files:
            await self.execute("Authorisation", {"file": str(path)}, id=f"authorisation-{path.stem}")

    async def start(self, kind, *given, id):
        return await self.client.start_workflow(kind, args=given, id=id, task_queue="smets1")

    async def execute(self, kind, *given, id):
        return await asyncio.wait_for((await self.start(kind, *given, id=id)).result(), 90)

    def workflow(self, workflow_id):
        return self.client.get_workflow_handle(workflow_id)

    async def terminate(self, workflow_id):
        await self.workflow(workflow_id).terminate()

    async def reset(self, workflow_id, *where):
        await self.temporal("reset", "-w", workflow_id, "--reason", "test", *(where or ("--type", "LastWorkflowTask")))

    async def reset_to_start(self, workflow_id):
        await self.reset(workflow_id, "--type", "FirstWorkflowTask")

    async def temporal(self, *arguments):
        command = [program("temporal"), "workflow", *map(str, arguments), "--address", self.server.address]
        process = await asyncio.create_subprocess_exec(*command, stdout=-1, stderr=-2)
        printed, _ = await process.communicate()
        assert process.returncode == 0, printed
        return printed.decode()

    async def now(self):
        return datetime.now(UTC)

    async def ended(self, workflow_id):
        """Wait for its latest run to end, and return how it did."""

        async def look():
            status = (await self.workflow(workflow_id).describe()).status
            return status if status not in (Status.RUNNING, Status.CONTINUED_AS_NEW) else None

        return await until(look)

    async def page(self, workflow_id):
        """What the web UI shows as its current details."""
        answer = await self.workflow(workflow_id).query("__temporal_workflow_metadata", result_type=WorkflowMetadata)
        return answer.current_details

    async def smets1(self, *arguments, code=0):
        variables = os.environ | {"SMETS1_HOME": str(self.world.home.path), "TEMPORAL_ADDRESS": self.server.address}
        return (await asyncio.to_thread(commands.smets1, *arguments, code=code, env=variables)).stdout

    async def refusal(self, kind, *given, id):
        with pytest.raises(WorkflowFailureError) as failed:
            await self.execute(kind, *given, id=id)
        return failed.value.cause.message

    async def running(self, *kinds):
        listed = self.client.list_workflows("ExecutionStatus='Running'")
        return [each.id async for each in listed if each.workflow_type in kinds or not kinds]

    async def settle(self):
        """Until every home has an outcome and no migration is running. Return each home's, by its hub."""

        async def ended():
            if await self.running("Installation", "FileSet", "MigrationDay"):
                return None
            found = await asyncio.to_thread(audit, self.world)
            return found if all(home.outcome for home in found.homes) else None

        await asyncio.sleep(1)  # Temporal lists a workflow a moment after it has begun.
        found = await until(ended)
        assert found.differences == []
        return {home.chf: home for home in found.homes}

    def incidents(self):
        with closing(open_database(self.world.home, Party.CONTROL_CENTRE)) as database:
            return IncidentLog(database).all()

    async def replay_everything(self):
        """No workflow task may have failed but by a reset, a late signal or one stall. Every history must replay."""
        histories = []
        async for run in self.client.list_workflows():
            history = await self.client.get_workflow_handle(run.id, run_id=run.run_id).fetch_history()
            failures = [each.workflow_task_failed_event_attributes.failure for each in history.events]
            messages = [each.message for each in failures if each.stack_trace]
            assert len(messages) <= 1, run.id
            assert all(STALLED in each for each in messages), run.id
            histories.append(history)
            if self.story and os.environ.get("KEEP_HISTORIES"):
                keep(self.story, run.id, history.to_json_dict())

        async def each_history():
            for history in histories:
                yield history

        await replayer().replay_workflows(each_history())
