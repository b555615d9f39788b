"""Asking Temporal about the present: what a home that is under way is waiting for, and who is not there."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing

from temporalio.client import Client, WorkflowQueryFailedError, WorkflowQueryRejectedError
from temporalio.service import RPCError, RPCStatusCode

from activities.control_centre.log import IncidentLog
from activities.presence import workers_of
from activities.reporting.status import HomeStatus
from domain.errors import InputError
from domain.incidents import no_worker
from domain.parties import Party
from schemas.jobs import Snapshot, Wait
from storage.home import Home
from storage.parties import open_database

_PATIENCE = 5


async def with_present_wait(home: HomeStatus, connect: Callable[[], Awaitable[Client]]) -> HomeStatus:
    async def ask() -> Snapshot:
        handle = (await connect()).get_workflow_handle(home.workflow_id or "")
        return Snapshot.model_validate(await handle.query("progress"))

    try:
        snapshot = await asyncio.wait_for(ask(), _PATIENCE)
    except (InputError, RPCError, TimeoutError, WorkflowQueryFailedError, WorkflowQueryRejectedError):
        unknown = Wait(what="Not known: its Installation has not begun, or Temporal and the workers are not running")
        return home.model_copy(update={"waiting": (unknown,)})
    return home.model_copy(update={"waiting": snapshot.waiting, "timeline": home.timeline + snapshot.timeline})


async def outages(home: Home, connect: Callable[[], Awaitable[Client]]) -> tuple[str, ...]:
    """We look for the workers ourselves, as no Incident is raised while the Control Centre has none."""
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
