"""Asking Temporal about the present: what a running home is waiting for, and which parties have no worker."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from datetime import UTC

from temporalio.client import Client, WorkflowExecutionDescription, WorkflowQueryFailedError, WorkflowQueryRejectedError
from temporalio.service import RPCError, RPCStatusCode

from activities.common.presence import workers_of
from activities.control_centre.log import IncidentLog
from domain.errors import InputError
from domain.incidents import no_worker
from domain.parties import Party
from operations.reporting.status import HomeStatus
from schemas.payloads.attempts import ATTEMPT_FAILED
from schemas.payloads.workflows import Snapshot, Wait
from storage.parties import open_database
from storage.state_folder import StateFolder

_PATIENCE = 5


async def with_present_wait(home: HomeStatus, connect: Callable[[], Awaitable[Client]]) -> HomeStatus:
    """Add what the home's Installation has done so far, what it is waiting for, and when it will next try."""

    async def ask() -> tuple[Snapshot, list[Wait]]:
        handle = (await connect()).get_workflow_handle(home.workflow_id or "")
        snapshot = Snapshot.model_validate(await handle.query("progress"))
        return snapshot, _next_attempts(await handle.describe())

    try:
        snapshot, attempts = await asyncio.wait_for(ask(), _PATIENCE)
    except (InputError, RPCError, TimeoutError, WorkflowQueryFailedError, WorkflowQueryRejectedError):
        unknown = Wait(what="Not known: its Installation has not begun, or Temporal and the workers are not running")
        return home.model_copy(update={"waiting": (unknown,)})
    waiting = (*snapshot.waiting, *attempts)
    return home.model_copy(update={"waiting": waiting, "timeline": home.timeline + snapshot.timeline})


def _next_attempts(described: WorkflowExecutionDescription) -> list[Wait]:
    """Return a retry window's last failure and next try. Temporal keeps those with the activity, not the workflow."""
    waits = []
    for pending in described.raw_description.pending_activities:
        if pending.last_failure.application_failure_info.type == ATTEMPT_FAILED:
            is_waiting = pending.HasField("next_attempt_schedule_time")
            next_try = pending.next_attempt_schedule_time.ToDatetime(UTC) if is_waiting else None
            waits.append(Wait(what=f"The next attempt. {pending.last_failure.message}", until=next_try))
    return waits


async def outages(home: StateFolder, connect: Callable[[], Awaitable[Client]]) -> tuple[str, ...]:
    """Return a line for each open outage Incident, and for each party that has no worker.

    Temporal is asked for the workers here, as no Incident is raised while the Control Centre has none.
    """
    with closing(open_database(home, Party.CONTROL_CENTRE)) as database:
        raised = {each.summary: f"{each.id}: {each.summary}" for each in IncidentLog(database).outages()}
    parties = home.settings.policy.names_of(*(each for each in Party if each not in home.unneeded_parties))
    try:
        absent = await asyncio.wait_for(_absent(await connect(), parties), _PATIENCE)
    except InputError as error:
        return (*raised.values(), str(error))
    except (RPCError, TimeoutError) as error:
        if isinstance(error, RPCError) and error.status is RPCStatusCode.UNIMPLEMENTED:
            return tuple(raised.values())
        return (
            *raised.values(),
            "Temporal does not say who is working. `smets1 doctor` looks for the cause.",
        )
    if absent == parties:
        return (*raised.values(), "No worker is running. Start one with `python worker.py`.")
    return (*raised.values(), *(each for each in map(no_worker, absent) if each not in raised))


async def _absent(client: Client, parties: list[str]) -> list[str]:
    workers = await asyncio.gather(*(workers_of(client, party) for party in parties))
    return [party for party, found in zip(parties, workers, strict=True) if not found]
