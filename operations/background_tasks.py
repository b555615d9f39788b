"""The background tasks that a party's workers run beside their activities."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import partial

from activities.common import health
from activities.common.background import in_background, repeating
from activities.common.party import PartyActivities, WorkerContext
from activities.common.presence import show_presence
from activities.control_centre import notices, watch
from activities.control_centre.activities import ControlCentre
from activities.requesting_party.activities import RequestingParty
from activities.requesting_party.intake import folders
from activities.requesting_party.recovery import orphans

_AN_HOUR = 3600


@asynccontextmanager
async def running_background_tasks(services: WorkerContext, stations: Sequence[PartyActivities]) -> AsyncIterator[None]:
    """Run these parties' background tasks for as long as the context is open."""
    async with AsyncExitStack() as stack:
        for party in stations:
            for task in _tasks_of(services, party):
                await stack.enter_async_context(task)
        yield


def _tasks_of(services: WorkerContext, party: PartyActivities) -> Iterator[AbstractAsyncContextManager[None]]:
    yield in_background(show_presence(services.client, party.name))
    forgetting = partial(asyncio.to_thread, party.journal.forget_the_old)
    yield repeating(forgetting, _AN_HOUR, "The journal could not be pruned")
    if services.home.settings.metrics:
        yield repeating(partial(health.offer, party), health.LOOK_EVERY, "The gauges could not be read")
    if isinstance(party, RequestingParty):
        yield folders.watching(services.home, services.client, services.clock)
        yield repeating(orphans.OrphanFinder(party).look, orphans.LOOK_EVERY, "Lost work could not be looked for")
    if isinstance(party, ControlCentre):
        yield repeating(watch.WorkerWatch(party).look, watch.LOOK_EVERY, "The parties' workers could not be counted")
        telling = partial(asyncio.to_thread, notices.start_notices, party)
        yield repeating(telling, watch.LOOK_EVERY, "Interested Parties could not be told")
