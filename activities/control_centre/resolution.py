"""Getting an Incident resolved, from outside a workflow."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime

from temporalio.client import Client, WorkflowUpdateFailedError
from temporalio.service import RPCError, RPCStatusCode

from activities.control_centre.log import IncidentLog
from domain.incidents import RecordedIncident
from storage.state_folder import StateFolder, SupplierFolder


def tell_supplier(home: StateFolder, incident: RecordedIncident) -> None:
    """Write an Incident to the inbox of the supplier that it is assigned to, if it is assigned to one."""
    if incident.supplier:
        heading = f"{incident.id}, of category {incident.category}, is assigned to you."
        text = f"{heading} Its target is {incident.target:%Y-%m-%d %H:%M} UTC.\n\n{incident.summary}\n"
        inbox = home.supplier_folder(incident.supplier, SupplierFolder.INBOX)
        home.files.write(inbox / f"Incident_{incident.id}.txt", text.encode())


async def resolve(
    incident: RecordedIncident, log: IncidentLog, connect: Callable[[], Awaitable[Client]], now: datetime
) -> bool:
    """Resolve an Incident, through the workflow that it holds if there is one.

    Return whether a workflow was still waiting for it, and has now resumed.
    """
    if incident.held_workflow and incident.resolved_at is None:
        client = await connect()
        try:
            with suppress(WorkflowUpdateFailedError):
                await client.get_workflow_handle(incident.held_workflow).execute_update("resolve_incident", incident.id)
                return True
        except RPCError as error:
            if error.status is not RPCStatusCode.NOT_FOUND:
                raise
    log.resolve(incident.key, now)
    return False
