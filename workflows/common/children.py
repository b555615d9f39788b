"""Following one child workflow to its result, through any termination or reset."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from datetime import timedelta
from typing import Any, Generic, TypeVar

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError, FailureError, TerminatedError, WorkflowAlreadyStartedError

from activities.control_centre.activities import ControlCentre
from domain.parties import Party
from schemas.payloads.workflows import Restart
from workflows.common.restartable import RestartableWorkflow

A = TypeVar("A")
R = TypeVar("R")
W = TypeVar("W")

OUTLIVES_ITS_PARENT = workflow.ParentClosePolicy.ABANDON
"""A parent's run may close because it is beginning again. The new run decides what becomes of the child's work."""
_TRIES_TO_START = 12


class Child(Generic[W, R]):
    """One piece of a parent's work, and whichever run is doing it."""

    def __init__(
        self,
        parent: RestartableWorkflow,
        workflow_id: str,
        *,
        launch: Callable[[Restart | None], Awaitable[workflow.ChildWorkflowHandle[W, R]]],
        on_result: Callable[[R], None],
        on_loss: Callable[[FailureError], Awaitable[None]],
    ) -> None:
        self._parent, self._id = parent, workflow_id
        self._launch, self._on_result, self._on_loss = launch, on_result, on_loss
        self._run: workflow.ChildWorkflowHandle[W, R] | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._is_cancelled = self._has_failed = False
        self.has_begun = False

    async def start(self, restart: Restart | None = None) -> None:
        """Return when it has started, or has been given up as lost."""
        try:
            self._run = run = await self._start_when_free(restart)
        except WorkflowAlreadyStartedError as error:
            await self._on_loss(error)
            return
        self.has_begun = True
        self._parent.on_child_reset[self._id] = self._note_reset
        if self._is_cancelled:
            run.cancel()
        self._in_background(self._follow(run))

    def cancel(self) -> None:
        self._is_cancelled = True
        if self._run:
            self._run.cancel()

    async def signal(self, handler: Callable[[W, A], None], argument: A) -> None:
        """If no run hears it, the run that takes the work up asks for it again."""
        if self._run:
            with suppress(FailureError):
                await self._run.signal(handler, argument)

    async def _start_when_free(self, restart: Restart | None) -> workflow.ChildWorkflowHandle[W, R]:
        tries = 0
        while True:
            await self._parent.stand_still_if_reset()
            try:
                return await self._launch(restart)
            except WorkflowAlreadyStartedError:
                tries += 1
                if tries == _TRIES_TO_START:
                    raise
            if not (restart and await self._make_way()):
                # A home is free for a new file set once its outcome is recorded, a moment before its last run closes.
                await workflow.sleep(timedelta(seconds=5 * tries), summary=f"The last run of {self._id} closes")

    async def _make_way(self) -> bool:
        summary = f"End the earlier run of {self._id}"
        return await self._parent.call(Party.CONTROL_CENTRE, ControlCentre.make_way, self._id, summary)

    async def _follow(self, run: workflow.ChildWorkflowHandle[W, R]) -> None:
        try:
            result = await run
        except ChildWorkflowError as error:
            if run is self._run:
                await self._recover(error)
            return
        if run is self._run:
            self._let_go()
            self._on_result(result)

    async def _recover(self, error: ChildWorkflowError) -> None:
        """However often it is terminated. But one that has failed twice would only fail again."""
        self._let_go()
        failed = not isinstance(error.cause, TerminatedError)
        if (failed and self._has_failed) or not workflow.patched("a-lost-child-is-started-again"):
            await self._on_loss(error)
            return
        self._has_failed |= failed
        await self.start(Restart.TERMINATED)

    def _note_reset(self, first_run_id: str) -> None:
        """Temporal follows our own run through a reset. A reset of any other has put an end to ours."""
        if self._run and self._run.first_execution_run_id != first_run_id:
            self._let_go()
            self._in_background(self.start(Restart.LOST))

    def _let_go(self) -> None:
        self._run = None
        self._parent.on_child_reset.pop(self._id, None)

    def _in_background(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(work))
