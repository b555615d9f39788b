"""The FileSets that a workflow runs as its children, a few at a time."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError

from domain import search_attributes as by
from domain.outcomes import Result
from schemas.jobs import FileSetJob, Tally
from workflows.labels import for_child


class FileSets:
    def __init__(self, on_resubmission: Callable[[], None] = lambda: None) -> None:
        self.outcomes: Counter[Result] = Counter()
        self.running: dict[int, workflow.ChildWorkflowHandle[Any, Tally]] = {}
        self._on_resubmission = on_resubmission
        self._busy: set[int] = set()
        self._followers: list[asyncio.Task[None]] = []

    @property
    def busy(self) -> int:
        return len(self._busy)

    def note_idle(self, number: int) -> None:
        """It has only sleepers left, and they hold no slot."""
        self._busy.discard(number)

    async def start(self, job: FileSetJob) -> None:
        self._busy.add(job.number)
        self.running[job.number] = await workflow.start_child_workflow(
            "FileSet",
            job,
            id=job.workflow_id,
            result_type=Tally,
            parent_close_policy=workflow.ParentClosePolicy.REQUEST_CANCEL,
            static_summary=f"Group {job.group}, {len(job.homes)} home{'s' * (len(job.homes) > 1)}",
            search_attributes=for_child(
                {by.GROUP: job.group, by.SUPPLIER: sorted({s for h in job.homes for s in h.suppliers})}
            ),
        )
        self._followers.append(asyncio.create_task(self._follow(job.number)))

    def cancel(self) -> None:
        for child in self.running.values():
            child.cancel()

    async def _follow(self, number: int) -> None:
        with suppress(ChildWorkflowError):  # Its Installations are then cancelled, and each records its own outcome.
            outcomes = Counter((await self.running[number]).outcomes)
            if outcomes.pop(Result.RESUBMITTED, None):
                self._on_resubmission()
            self.outcomes.update(outcomes)
        del self.running[number]
        self._busy.discard(number)
