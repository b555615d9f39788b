"""Fixing a world's faults, and an emulated operator who then recovers its homes. The waits are a workflow's timers."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import count
from typing import Any

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from domain.model import Value
from domain.parties import WORKFLOW_TASK_QUEUE
from domain.pieces import pieces
from domain.recovery import Way
from sandbox.world.world import World
from schemas.payloads.recovery import MOST_HOMES, RecoveryJob
from workflows.incidents.recovery import Recovery

QUEUE = "smets1-sandbox-mending"
_PATIENCE = timedelta(hours=1)


class RepairJob(Value):
    """The input of `SandboxRepair`: when to fix the faults, and when to recover the stuck homes."""

    faults_end_at: datetime | None
    recovery_at: datetime | None
    rounds: int = 1
    """How many times the operator recovers what is left. A slip in one recovery calls for another."""


@workflow.defn(name="SandboxMending")
class SandboxRepair:
    """A workflow that fixes the world's faults and recovers its stuck homes, in the order of their times."""

    @workflow.run
    async def run(self, job: RepairJob) -> dict[str, Any]:
        steps: list[tuple[datetime | None, Callable[[], Awaitable[None]]]]
        steps = [(job.faults_end_at, self._fix), (job.recovery_at, partial(self._recover, job.rounds))]
        for time, step in sorted(((time, step) for time, step in steps if time), key=lambda each: each[0]):
            await workflow.sleep(max(time - workflow.now(), timedelta(seconds=1)))
            await step()
        return {}

    async def _fix(self) -> None:
        await workflow.execute_activity("mend", start_to_close_timeout=_PATIENCE)

    async def _recover(self, rounds: int) -> None:
        ids = (f"recovery-{number}" for number in count(1))
        for _ in range(rounds):
            hubs = await workflow.execute_activity("stuck", result_type=list[str], start_to_close_timeout=_PATIENCE)
            if not hubs:
                return
            for some in pieces(hubs, MOST_HOMES):
                job = RecoveryJob(homes=some, way=Way.FORWARD)
                await workflow.execute_child_workflow(Recovery.run, job, id=next(ids), task_queue=WORKFLOW_TASK_QUEUE)


@asynccontextmanager
async def on_hand(world: World, client: Client) -> AsyncIterator[None]:
    """Run the worker for `SandboxRepair` while the context is open."""

    @activity.defn(name="mend")
    async def fix() -> None:
        await asyncio.to_thread(world.fix)

    @activity.defn
    async def stuck() -> list[str]:
        return await asyncio.to_thread(world.stuck_hubs)

    runner = UnsandboxedWorkflowRunner()
    async with Worker(
        client, task_queue=QUEUE, workflows=[SandboxRepair], activities=[fix, stuck], workflow_runner=runner
    ):
        yield
