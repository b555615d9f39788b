"""An emulated operator, who resolves each Incident some time after it is raised. The wait is a workflow's timer."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from datetime import timedelta
from typing import Any

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.worker import (
    ActivityInboundInterceptor,
    ExecuteActivityInput,
    Interceptor,
    UnsandboxedWorkflowRunner,
    Worker,
)

from activities.control_centre.log import IncidentLog
from activities.control_centre.resolution import resolve
from domain.incidents import RecordedIncident
from domain.parties import Party
from storage.parties import open_database
from storage.state_folder import StateFolder

_QUEUE = "smets1-sandbox"


@workflow.defn
class SandboxOperator:
    """A workflow that waits and then resolves one Incident, and does so again if the Incident is raised again."""

    def __init__(self) -> None:
        self._raised = True

    @workflow.run
    async def run(self, incident_id: str, seconds: float) -> None:
        while self._raised:
            await workflow.sleep(seconds, summary="The operator is on the way")
            self._raised = False
            await workflow.execute_activity("resolve", incident_id, start_to_close_timeout=timedelta(minutes=2))

    @workflow.signal
    def raised(self) -> None:
        self._raised = True


class _Pager(Interceptor):
    """An interceptor that starts or signals a `SandboxOperator` whenever an activity returns an Incident."""

    def __init__(self, client: Client, after: timedelta) -> None:
        self._client, self._after = client, after

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        client, seconds = self._client, max(self._after.total_seconds(), 1)

        class Paging(ActivityInboundInterceptor):
            async def execute_activity(self, input: ExecuteActivityInput) -> Any:
                result = await super().execute_activity(input)
                if isinstance(result, RecordedIncident):
                    await client.start_workflow(
                        SandboxOperator.run,
                        args=(result.id, seconds),
                        id=f"sandbox-operator-{result.id}",
                        task_queue=_QUEUE,
                        id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
                        start_signal="raised",
                    )
                return result

        return Paging(next)


@asynccontextmanager
async def on_call(home: StateFolder, client: Client, after: timedelta) -> AsyncIterator[Interceptor]:
    """Run the emulated operator's worker, and yield the interceptor with which the other workers page it."""
    with closing(open_database(home, Party.CONTROL_CENTRE)) as database:
        log = IncidentLog(database)

        async def connected() -> Client:
            return client

        @activity.defn(name="resolve")
        async def resolve_one(incident_id: str) -> None:
            await resolve(log.find(incident_id), log, connected, activity.info().started_time)

        runner = UnsandboxedWorkflowRunner()
        async with Worker(
            client, task_queue=_QUEUE, workflows=[SandboxOperator], activities=[resolve_one], workflow_runner=runner
        ):
            yield _Pager(client, after)
