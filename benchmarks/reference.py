"""The yardstick: ten empty activities in sequence, 50 workflows at a time, on the server that a rehearsal uses."""

import asyncio
import tempfile
import time
from datetime import timedelta
from pathlib import Path

from temporalio import activity, workflow
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from sandbox.processes import servers
from storage.state_folder import StateFolder

_AT_ONCE = 50


@activity.defn
async def nothing() -> None:
    pass


@workflow.defn
class Bare:
    """A workflow that runs ten empty activities in sequence."""

    @workflow.run
    async def run(self) -> None:
        for _ in range(10):
            await workflow.execute_activity(nothing, start_to_close_timeout=timedelta(minutes=1))


async def rate(count: int) -> float:
    """Run this many `Bare` workflows, and return how many ended each second."""
    with tempfile.TemporaryDirectory() as scratch:
        async with servers.start(servers.ServerKind.DEV, StateFolder(Path(scratch))) as server:
            room = asyncio.Semaphore(_AT_ONCE)

            async def run(number: int) -> None:
                async with room:
                    await server.client.execute_workflow(Bare.run, id=str(number), task_queue="bare")

            runner = UnsandboxedWorkflowRunner()
            async with Worker(
                server.client, task_queue="bare", workflows=[Bare], activities=[nothing], workflow_runner=runner
            ):
                began = time.monotonic()
                await asyncio.gather(*map(run, range(count)))
                return count / (time.monotonic() - began)
