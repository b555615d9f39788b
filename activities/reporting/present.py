"""Asking Temporal what a home that is under way is waiting for."""

import asyncio
from collections.abc import Awaitable, Callable

from temporalio.client import Client, WorkflowQueryFailedError, WorkflowQueryRejectedError
from temporalio.service import RPCError

from activities.reporting.status import HomeStatus
from domain.errors import InputError
from schemas.jobs import Snapshot, Wait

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
