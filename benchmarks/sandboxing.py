"""What it costs to run `workflows/` in Temporal's sandbox, against passing that package through."""

import time
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path

from temporalio.client import WorkflowHistory

from workflows.histories import read_history
from workflows.registry import workflow_runner
from workflows.replay import replayer

_HISTORIES = Path(__file__).parent.parent / "tests" / "histories"


async def cpu_seconds_a_home(homes: int, *, is_sandboxed: bool) -> float:
    """Return the CPU time that one healthy Installation's workflow code takes. A replay runs nothing else."""
    runner = workflow_runner()
    if not is_sandboxed:
        runner = replace(runner, restrictions=runner.restrictions.with_passthrough_modules("workflows"))
    stored = map(read_history, _HISTORIES.glob("success.Installation.*"))
    history = min(stored, key=lambda each: len(each.events))

    async def copies() -> AsyncIterator[WorkflowHistory]:
        for _ in range(homes):
            yield history

    began = time.process_time()
    await replayer(workflow_runner=runner).replay_workflows(copies())
    return (time.process_time() - began) / homes
