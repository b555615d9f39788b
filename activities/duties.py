"""What a party's workers do unasked, beside their activities."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from activities.presence import show_presence
from activities.requesting_party.folders import watching
from activities.station import Services, Station
from domain.parties import Party


@asynccontextmanager
async def on_duty(services: Services, stations: Sequence[Station]) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        for station in stations:
            stack.callback(asyncio.create_task(show_presence(services.client, station.party)).cancel)
            if station.party is Party.REQUESTING_PARTY:
                await stack.enter_async_context(watching(services.home, services.client))
        yield
