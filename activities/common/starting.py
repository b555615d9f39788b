"""Starting one of our workflows from outside any workflow, with its input checked by mypy."""

from typing import Any

from temporalio.client import Client, WorkflowHandle
from temporalio.common import WorkflowIDConflictPolicy, WorkflowIDReusePolicy

from domain.parties import WORKFLOW_TASK_QUEUE
from schemas.workflow_types import BY_NAME, Input, SignalType, WorkflowType


async def start_workflow(
    client: Client,
    workflow_type: WorkflowType[Input],
    job: Input,
    workflow_id: str,
    *,
    signal: SignalType[None] | None = None,
    id_conflict_policy: WorkflowIDConflictPolicy = WorkflowIDConflictPolicy.UNSPECIFIED,
    id_reuse_policy: WorkflowIDReusePolicy = WorkflowIDReusePolicy.ALLOW_DUPLICATE,
) -> WorkflowHandle[Any, Any]:
    """Start a workflow on our task queue, with its summary. With a signal, this is Temporal's signal-with-start."""
    name = str(workflow_type)  # Programs that were written for earlier releases give the name itself.
    return await client.start_workflow(
        name,
        args=[] if job is None else [job],
        id=workflow_id,
        task_queue=WORKFLOW_TASK_QUEUE,
        static_summary=BY_NAME[name].summary,
        start_signal=str(signal) if signal else None,
        id_conflict_policy=id_conflict_policy,
        id_reuse_policy=id_reuse_policy,
    )
