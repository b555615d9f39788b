"""The FileSets that a workflow runs as its children, a few at a time."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from temporalio import workflow
from temporalio.exceptions import FailureError

from activities.requesting_party.recovery.resume import ResumeActivities
from domain import search_attributes as attribute
from domain.outcomes import Result
from domain.parties import Party
from schemas.payloads.workflows import FileSetJob, Restart, Tally
from schemas.workflow_types import FILE_SET
from workflows.common.children import OUTLIVES_ITS_PARENT, Child
from workflows.common.restartable import RestartableWorkflow
from workflows.common.search_attributes import attributes_for_child


class FileSetChildren:
    """Starts file sets, knows which are running and busy, and adds up their outcomes."""

    def __init__(self, parent: RestartableWorkflow, on_resubmission: Callable[[], None] = lambda: None) -> None:
        self.outcomes: Counter[Result] = Counter()
        self.running: dict[int, Child[Any, Tally]] = {}
        self._parent, self._on_resubmission = parent, on_resubmission
        self._busy: set[int] = set()

    @property
    def busy(self) -> int:
        return len(self._busy)

    def note_idle(self, number: int) -> None:
        """Free the slot of a file set that is only waiting, such as for sleeping hubs."""
        self._busy.discard(number)

    async def start(self, job: FileSetJob, restart: Restart | None = None) -> None:
        self._busy.add(job.number)
        self.running[job.number] = child = Child(
            self._parent,
            job.workflow_id,
            launch=partial(_launch, job),
            on_result=partial(self._note_end, job.number),
            on_loss=partial(self._note_loss, job.number),
        )
        await child.start(restart)

    async def resume(self, *, count_finished: bool = True) -> int:
        """Start again each file set that an earlier run of this workflow left unfinished. Return how many."""
        last = count = 0
        while True:
            earlier = await self._parent.call(
                Party.REQUESTING_PARTY, ResumeActivities.find_earlier_file_sets, last, "Look for earlier file sets"
            )
            if count_finished:
                self._add_up(earlier.finished)
            if earlier.unfinished is None:
                return count
            await self.start(earlier.unfinished, Restart.LOST)
            if self._parent.cancelled:
                self.cancel()
            last, count = earlier.unfinished.number, count + 1

    def cancel(self) -> None:
        for child in self.running.values():
            child.cancel()

    def _add_up(self, tally: Tally) -> None:
        outcomes = Counter(tally.outcomes)
        if outcomes.pop(Result.RESUBMITTED, None):
            self._on_resubmission()
        self.outcomes.update(outcomes)

    def _note_end(self, number: int, tally: Tally) -> None:
        self._add_up(tally)
        del self.running[number]
        self._busy.discard(number)

    async def _note_loss(self, number: int, _: FailureError) -> None:
        """Stop following a file set that gave no result.

        It stays unfinished in the records, so the Requesting Party starts it again once this workflow has ended.
        """
        self._note_end(number, Tally())


async def _launch(job: FileSetJob, restart: Restart | None) -> workflow.ChildWorkflowHandle[Any, Tally]:
    suppliers = sorted({supplier for home in job.homes for supplier in home.suppliers})
    return await workflow.start_child_workflow(
        FILE_SET.name,  # Its class cannot be imported here, as a FileSet runs FileSets too.
        job.model_copy(update={"restart": restart}),
        id=job.workflow_id,
        result_type=Tally,
        parent_close_policy=OUTLIVES_ITS_PARENT,
        static_summary=f"Group {job.group}, {len(job.homes)} home{'s' * (len(job.homes) > 1)}",
        search_attributes=attributes_for_child({attribute.GROUP: job.group, attribute.SUPPLIER: suppliers}),
    )
