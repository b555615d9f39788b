"""What a party's workers do unasked, beside their activities."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, NoReturn

from activities.control_centre import watch
from activities.control_centre.station import ControlCentre
from activities.presence import show_presence
from activities.requesting_party import folders, lost_work
from activities.requesting_party.station import RequestingParty
from activities.station import Services, Station

logger = logging.getLogger(__name__)


@asynccontextmanager
async def on_duty(services: Services, stations: Sequence[Station]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(duty) for station in stations for duty in _duties(services, station)]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()


def _duties(services: Services, station: Station) -> Iterator[Coroutine[Any, Any, NoReturn]]:
    yield show_presence(services.client, station.party)
    if isinstance(station, RequestingParty):
        watcher = folders.Watcher(services.home, services.client)
        yield _repeat(watcher.look, folders.LOOK_EVERY, "The suppliers' folders could not be attended to")
        yield _repeat(lost_work.LostWork(station).look, lost_work.LOOK_EVERY, "Lost work could not be looked for")
    if isinstance(station, ControlCentre):
        yield _repeat(watch.WorkerWatch(station).look, watch.LOOK_EVERY, "The parties' workers could not be counted")


async def _repeat(look: Callable[[], Awaitable[None]], seconds: float, complaint: str) -> NoReturn:
    while True:
        try:
            await look()
        except Exception as error:  # The work is still there, and the next look tries again.
            logger.warning("%s: %s", complaint, error)
        await asyncio.sleep(seconds)
