"""The stops of the tour, and how each one's clocks are moved on so that its timer fires."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from temporalio.client import Client, WorkflowHandle
from temporalio.common import SearchAttributeKey
from temporalio.service import RPCError, RPCStatusCode

from domain.groups import GroupId
from domain.parties import Party
from domain.search_attributes import STAGE
from sandbox.processes.clocks import skip_time
from schemas.payloads.timers import CUSTODY_CLAUSE, WINDOW_CLAUSES, timer_id
from schemas.payloads.workflows import Stage

R = TypeVar("R")

LOSES_ITS_MEF = GroupId.CA
"""The group of the stop `file-set-24h`."""

_LOOK_EVERY = 0.1
"""The seconds between two looks at a workflow."""


@dataclass(frozen=True)
class TourStop:
    """One home of the tour. Its name is that of its case in `sandbox/scenarios/tour.toml`."""

    name: str
    situation: str
    """What the tour has done to the home. What came of that is read from the histories and the records."""
    lead: Callable[[Client, str], Coroutine[Any, Any, str]]
    """A function that moves the home's clocks on.

    It is given the ID of the home's Installation, and returns the ID of the workflow to show.
    """


async def _leave_alone(client: Client, installation: str) -> str:
    return installation


async def _skip_the_wan_test(client: Client, installation: str) -> str:
    await _wait_until_listed(client, installation, Stage.ASLEEP)
    await skip_time(client, installation)
    return installation


async def _skip_the_file_set_window(client: Client, installation: str) -> str:
    """Let both parties' 24 hours run out, once the home has been cut over and its MEF has gone astray."""
    file_set = await _file_set_of(client, installation)
    windows = [timer_id(WINDOW_CLAUSES[party], file_set) for party in (Party.S1SP, Party.DCO)]
    time_left = await _wait_for_timer(client, windows[0])
    await _wait_for_timer(client, windows[1])
    await _wait_until_listed(client, installation, Stage.CUT_OVER)
    await skip_time(client, installation, by=time_left)  # So that the home's own page shows the day that it waited.
    for each in windows:
        await skip_time(client, each)
    return windows[0]


async def _skip_the_custody(client: Client, installation: str) -> str:
    """Let the DCO's timer fire before the hub comes back, as it would if they shared a clock."""
    custody = timer_id(CUSTODY_CLAUSE, await _file_set_of(client, installation))
    await _wait_for_timer(client, custody)
    await skip_time(client, custody)
    await client.get_workflow_handle(custody).result()
    await _skip_the_wan_test(client, installation)
    return custody


STOPS = (
    TourStop("healthy", "Nothing is wrong.", _leave_alone),
    TourStop("rollback", "The SMSO hands over a wrong master key for the electricity meter.", _leave_alone),
    TourStop("file-set-24h", "The MEF, which has the home's keys, never arrives.", _skip_the_file_set_window),
    TourStop("wan-48h", "A hub of group AA never answers.", _skip_the_wan_test),
    TourStop("wan-192h", "A hub of group EA never wakes.", _skip_the_wan_test),
    TourStop("dco-192h", "A hub sleeps for four days, answers, and drops out for four more.", _skip_the_custody),
)


async def _file_set_of(client: Client, installation: str) -> str:
    """Wait for the Installation to begin, and return the ID of its FileSet."""

    async def look(handle: WorkflowHandle[Any, Any]) -> str | None:
        return (await handle.describe()).parent_id

    return await _look_until_found(client, installation, look)


async def _wait_until_listed(client: Client, installation: str, stage: Stage) -> None:
    """Wait until the Installation is listed at this stage, which it is only when its wait there will be long."""

    async def look(handle: WorkflowHandle[Any, Any]) -> bool:
        listed = (await handle.describe()).typed_search_attributes
        return listed.get(SearchAttributeKey.for_keyword(STAGE)) == stage

    await _look_until_found(client, installation, look)


async def _wait_for_timer(client: Client, workflow_id: str) -> timedelta:
    """Wait until the workflow has started a timer, and return the timer's length."""

    async def look(handle: WorkflowHandle[Any, Any]) -> timedelta | None:
        async for event in handle.fetch_history_events(wait_new_event=True):
            if event.HasField("timer_started_event_attributes"):
                return event.timer_started_event_attributes.start_to_fire_timeout.ToTimedelta()
        return None

    return await _look_until_found(client, workflow_id, look)


async def _look_until_found(
    client: Client, workflow_id: str, look: Callable[[WorkflowHandle[Any, Any]], Awaitable[R | None]]
) -> R:
    """Look at a workflow, which may not have begun yet, until there is something to return."""
    while True:
        try:
            if found := await look(client.get_workflow_handle(workflow_id)):
                return found
        except RPCError as error:
            if error.status is not RPCStatusCode.NOT_FOUND:
                raise
        await asyncio.sleep(_LOOK_EVERY)
