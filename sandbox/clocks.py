"""Skipping time on the dev server, where each workflow has a clock of its own."""

from datetime import timedelta
from typing import Any

from google.protobuf.field_mask_pb2 import FieldMask
from temporalio import activity
from temporalio.api.common.v1 import TimeSkippingConfig, WorkflowExecution
from temporalio.api.workflow.v1 import WorkflowExecutionOptions
from temporalio.api.workflowservice.v1 import UpdateWorkflowExecutionOptionsRequest
from temporalio.client import Client
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput, Interceptor

from sandbox.servers import MOST_SKIPS

_TIMER_WORKFLOWS = ("FileSetWindow", "DcoCustody")


async def skip_time(client: Client, workflow_id: str, by: timedelta | None = None) -> None:
    """Have the workflow skip ahead whenever it is idle: by this much in all, or else to its end, with its children."""
    config = TimeSkippingConfig(enabled=True, max_session_skip_count=MOST_SKIPS)
    if by is not None:
        config.fast_forward_config.id = workflow_id
        config.fast_forward_config.duration.FromTimedelta(by)
    await _configure(client, workflow_id, config)


async def _configure(client: Client, workflow_id: str, config: TimeSkippingConfig) -> None:
    request = UpdateWorkflowExecutionOptionsRequest(
        namespace=client.namespace,
        workflow_execution=WorkflowExecution(workflow_id=workflow_id),
        workflow_execution_options=WorkflowExecutionOptions(time_skipping_config=config),
        update_mask=FieldMask(paths=["time_skipping_config"]),
    )
    await client.workflow_service.update_workflow_execution_options(request)


class TimersKeepRealTime(Interceptor):
    """Turns off the skipping that a FileSetWindow or a DcoCustody inherits, during the activity with which it begins.

    It is idle while the other workflows do the work that it is timing, so it would skip to its end at once.
    """

    def __init__(self, client: Client) -> None:
        self._client = client

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        return _StoppingSkips(next, self._client)


class _StoppingSkips(ActivityInboundInterceptor):
    def __init__(self, next: ActivityInboundInterceptor, client: Client) -> None:
        super().__init__(next)
        self._client = client

    async def execute_activity(self, input: ExecuteActivityInput) -> Any:
        info = activity.info()
        if info.workflow_id and info.workflow_type in _TIMER_WORKFLOWS and info.activity_type == "find_held_files":
            described = await self._client.get_workflow_handle(info.workflow_id).describe()
            if described.raw_description.workflow_extended_info.time_skipping_info.effective_config.enabled:
                await _configure(self._client, info.workflow_id, TimeSkippingConfig(enabled=False))
        return await super().execute_activity(input)
