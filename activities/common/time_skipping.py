"""The dev server's time skipping, which is off unless somebody turns it on. Each workflow then has its own clock."""

from google.protobuf.field_mask_pb2 import FieldMask
from temporalio.api.common.v1 import TimeSkippingConfig, WorkflowExecution
from temporalio.api.workflow.v1 import WorkflowExecutionOptions
from temporalio.api.workflowservice.v1 import UpdateWorkflowExecutionOptionsRequest
from temporalio.client import Client


async def set_time_skipping(client: Client, workflow_id: str, config: TimeSkippingConfig) -> None:
    """Change how a running workflow skips time. The children that it starts from now on inherit that."""
    request = UpdateWorkflowExecutionOptionsRequest(
        namespace=client.namespace,
        workflow_execution=WorkflowExecution(workflow_id=workflow_id),
        workflow_execution_options=WorkflowExecutionOptions(time_skipping_config=config),
        update_mask=FieldMask(paths=["time_skipping_config"]),
    )
    await client.workflow_service.update_workflow_execution_options(request)


async def keep_real_time(client: Client, workflow_id: str) -> None:
    """Turn off any skipping that the workflow has inherited."""
    described = await client.get_workflow_handle(workflow_id).describe()
    if described.raw_description.workflow_extended_info.time_skipping_info.effective_config.enabled:
        await set_time_skipping(client, workflow_id, TimeSkippingConfig(enabled=False))
