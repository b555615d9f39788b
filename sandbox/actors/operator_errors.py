"""An emulated operator who cancels, terminates or resets the wrong workflow, just as a home begins a step."""

import asyncio
from collections.abc import Mapping
from contextlib import closing
from itertools import takewhile
from typing import Any
from uuid import uuid4

from sqlalchemy import select
from temporalio import activity
from temporalio.api.common.v1 import WorkflowExecution
from temporalio.api.workflowservice.v1 import ResetWorkflowExecutionRequest
from temporalio.client import Client, WorkflowHandle
from temporalio.service import RPCError, RPCStatusCode
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput, Interceptor

from domain.parties import Party
from sandbox.scenario import Scenario, Slip, SlipStep
from sandbox.world.world import World
from schemas.payloads.activities import Enrolling, HomeTask, Recording
from schemas.payloads.workflows import HomeRef
from storage.parties import open_database
from storage.tables.requesting_party import FileSetRecord, Migration

_STEPS: Mapping[str, SlipStep] = {
    "cut_over": "cutover",
    "test_wan": "wan-test",
    "check_devices": "install",
    "install_devices": "install",
    "secure_devices": "secure",
    "commission_hub": "commission-hub",
    "commission_devices": "commission",
    "restore_devices": "restore",
    "hand_back": "hand-back",
    "record_outcome": "record",
}
_STAGES: Mapping[Enrolling, SlipStep] = {
    Enrolling.INSTALL: "install",
    Enrolling.SECURE: "secure",
    Enrolling.COMMISSION_HUB: "commission-hub",
}
_REASON = "A slip, as the scenario asks."


class OperatorErrors(Interceptor):
    """An interceptor that makes each home's `Slip` once, just before the activity of that step.

    The activity then runs all the same, as one that was already running would.
    """

    def __init__(self, world: World, client: Client, scenario: Scenario) -> None:
        self._home, self._client = world.home, client
        pairs = zip(world.estate, scenario.homes, strict=True)
        self._to_make = {home.chf: case.slip for home, case in pairs if case.slip}

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        before, stop_short = self._before, self._stop_short

        class Slipping(ActivityInboundInterceptor):
            async def execute_activity(self, input: ExecuteActivityInput) -> Any:
                match input.args:
                    case [HomeTask(home=home) | Recording(home=home) as task]:
                        await before(home, _STEPS.get(activity.info().activity_type))
                        input.args = [stop_short(task)]
                return await super().execute_activity(input)

        return Slipping(next)

    def _stop_short(self, task: HomeTask | Recording) -> HomeTask | Recording:
        """Return the task without the stage at which a slip is due, or any later one.

        That stage then needs an activity of its own, before which the slip can be made.
        """
        slip = self._to_make.get(task.home.chf)
        if slip is None or isinstance(task, Recording):
            return task
        return task.model_copy(update={"then": tuple(takewhile(lambda each: _STAGES[each] != slip.at, task.then))})

    async def _before(self, home: HomeRef, step: SlipStep | None) -> None:
        slip = self._to_make.get(home.chf)
        if slip is None or (slip.at, slip.in_recovery) != (step, home.recovery is not None):
            return
        del self._to_make[home.chf]
        if victim := await asyncio.to_thread(self._victim, slip, home):
            try:
                await self._make(slip, self._client.get_workflow_handle(victim))
            except RPCError as error:
                if error.status is not RPCStatusCode.NOT_FOUND:  # Another slip has just ended it.
                    raise

    def _victim(self, slip: Slip, home: HomeRef) -> str | None:
        if slip.of == "Installation":
            return home.workflow_id
        its_set = select(FileSetRecord).where(
            FileSetRecord.number == Migration.file_set, Migration.id == home.migration
        )
        with closing(open_database(self._home, Party.REQUESTING_PARTY)) as database, database.read() as session:
            row = session.scalars(its_set).one()
            return row.job.workflow_id if row.job and slip.of == "FileSet" else row.owner

    async def _make(self, slip: Slip, handle: WorkflowHandle[Any, Any]) -> None:
        match slip.verb:
            case "cancel":
                await handle.cancel()
            case "terminate":
                await handle.terminate(reason=_REASON)
            case "reset":
                await self._reset(handle)

    async def _reset(self, handle: WorkflowHandle[Any, Any]) -> None:
        """Reset a workflow to the middle of its history, so that it forgets steps that it has taken."""
        run_id = (await handle.describe()).run_id
        events = (await self._client.get_workflow_handle(handle.id, run_id=run_id).fetch_history()).events
        tasks = [each.event_id for each in events if each.HasField("workflow_task_completed_event_attributes")]
        if not tasks:
            return
        request = ResetWorkflowExecutionRequest(
            namespace=self._client.namespace,
            workflow_execution=WorkflowExecution(workflow_id=handle.id, run_id=run_id),
            reason=_REASON,
            workflow_task_finish_event_id=tasks[len(tasks) // 2],
            request_id=str(uuid4()),
        )
        await self._client.workflow_service.reset_workflow_execution(request)
