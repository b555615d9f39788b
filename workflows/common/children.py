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
"""The parent close policy of our children. A parent's run may close only to begin again, and the new run decides what
becomes of the child's work.
"""
_TRIES_TO_START = 12


class Child(Generic[W, R]):
    """Follows one child workflow to its result, and starts it again if it is terminated or fails."""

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
        """Start the child, and return when it has started or has been given up as lost."""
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
        """Cancel the child, now or as soon as it starts."""
        self._is_cancelled = True
        if self._run:
            self._run.cancel()

    async def signal(self, handler: Callable[[W, A], None], argument: A) -> None:
        """Signal the child, if it is running. A run that resumes its work later asks again for what it has missed."""
        if self._run:
            with suppress(FailureError):
                await self._run.signal(handler, argument)

    async def _start_when_free(self, restart: Restart | None) -> workflow.ChildWorkflowHandle[W, R]:
        """Start the child, waiting for any earlier run with its workflow ID to close."""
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
        """Have an earlier run with the child's ID terminated, and return whether the ID is now free."""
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
        """Start the child again, however often it is terminated. Give up on one that has failed twice."""
        self._let_go()
        failed = not isinstance(error.cause, TerminatedError)
        if (failed and self._has_failed) or not workflow.patched("a-lost-child-is-started-again"):
            await self._on_loss(error)
            return
        self._has_failed |= failed
        await self.start(Restart.TERMINATED)

    def _note_reset(self, first_run_id: str) -> None:
        """Start the child again if the reset was of another run than ours, as that has put an end to ours.

        Temporal itself follows our own run through a reset.
        """
        if self._run and self._run.first_execution_run_id != first_run_id:
            self._let_go()
            self._in_background(self.start(Restart.LOST))

    def _let_go(self) -> None:
        self._run = None
        self._parent.on_child_reset.pop(self._id, None)

    def _in_background(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(work))
