"""The base class of the workflows that begin again from the parties' records after a termination or a reset."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.exceptions import FailureError

from activities.common.run_ids import ONLY_FOR_RUN
from domain.incidents import Incident
from domain.parties import Party
from domain.policy import Policy
from schemas.payloads.resume import ChildReset
from schemas.payloads.workflows import Restart, RestartableJob
from workflows.common.base import BaseWorkflow

R = TypeVar("R")


class RestartableWorkflow(BaseWorkflow):
    """A workflow whose work another run can resume.

    A reset takes a history back, but not the meters or the records. So a run that has been reset takes no further step:
    it continues as new, and the new run looks at how things stand. If a run is terminated, its parent, or else the
    Requesting Party, starts such a run, which then acts as if it had been cancelled.
    """

    def __init__(self, given: RestartableJob, policy: Policy) -> None:
        super().__init__()
        self.restart = given.restart
        self.cancelled = given.restart is Restart.TERMINATED
        self.defect_hold = policy.incident_hold
        self.on_child_reset: dict[str, Callable[[str], None]] = {}
        """The function to call if a running child is reset, by the child's workflow ID."""
        self._given = given
        self._is_reseeded = False
        self._loop = asyncio.get_running_loop()
        workflow.register_random_seed_callback(self._note_new_seed)

    @workflow.signal(name="child_reset")
    def child_reset(self, reset: ChildReset) -> None:
        """Note that a child has been reset. Only children send this."""
        if note := self.on_child_reset.get(reset.workflow_id):
            note(reset.first_run_id)

    def activity_headers(self) -> dict[str, object]:
        """Add the run's ID, so that an activity is refused if a reset hands it out again."""
        return super().activity_headers() | {ONLY_FOR_RUN: workflow.info().run_id}

    def is_waiting_for(self, party: str) -> bool:
        """Return True for every party while there are children, as any party may be holding them up."""
        return super().is_waiting_for(party) or bool(self.on_child_reset)

    async def run_shielded(self, work: Coroutine[Any, Any, R]) -> R:
        """Run the work to its end, unless this run is reset, in which case it continues as new."""
        if _is_reset_to_its_start():
            work.close()
            self._continue_after_reset()
        return await super().run_shielded(self._after_any_incident(work))

    async def stand_still_if_reset(self) -> None:
        """Wait for ever if this run has been reset.

        Call it before a step that Temporal would still take after the run has continued as new, such as starting a
        child.
        """
        if self._was_reset():
            await workflow.wait_condition(lambda: False)

    async def report_reset(self, follower: str | None) -> None:
        """Tell the workflow that follows this one that it has been reset, if it has.

        Resetting an older run ends the current one and tells its parent nothing, so the parent would wait for ever.
        """
        if follower and self.restart is Restart.RESET:
            info = workflow.info()
            reset = ChildReset(workflow_id=info.workflow_id, first_run_id=info.first_execution_run_id)
            with suppress(FailureError):
                await workflow.get_external_workflow_handle(follower).signal(RestartableWorkflow.child_reset, reset)

    async def _wait_for(self, task: asyncio.Task[Any]) -> None:
        await workflow.wait_condition(lambda: task.done() or self._is_reseeded)
        if self._was_reset():
            self._continue_after_reset()
        self._is_reseeded = False

    async def _after_any_incident(self, work: Coroutine[Any, Any, R]) -> R:
        """Do the work, having first raised an Incident if the last run was terminated."""
        if self.restart is Restart.TERMINATED:
            await self.raise_incident(self._termination())
        return await work

    def _note_new_seed(self, _: int) -> None:
        """Note that the run has been reset. Only a reset gives it a new seed, and every replay sees that at the same
        event.
        """
        self._is_reseeded = True
        self._loop.call_soon(lambda: None)  # The SDK looks at conditions only if something else is ready to run.

    def _was_reset(self) -> bool:
        return self._is_reseeded and workflow.patched("begins-again-after-a-reset")

    def _continue_after_reset(self) -> None:
        workflow.continue_as_new(self._given.model_copy(update={"restart": Restart.RESET}))

    def _termination(self) -> Incident:
        workflow_id = workflow.info().workflow_id
        return Incident(
            key=f"{workflow_id} terminated",
            step="terminated",
            assigned_to=Party.CONTROL_CENTRE,
            summary=f"{workflow_id} was terminated, or failed. A new run winds its work up, as after a cancellation.",
            category=4,
            chf=self.chf,
        )


def _is_reset_to_its_start() -> bool:
    """Return whether the run was reset to before its first task.

    `_note_new_seed` misses such a reset, as it is not registered until that task. So this compares run IDs, and a
    replay, which cannot, goes by the patch's marker.
    """
    info = workflow.info()
    may_be = info.run_id != info.original_execution_run_id or workflow.unsafe.is_replaying()
    return may_be and workflow.patched("reset-to-its-start")
