"""The emulator as a process of its own, with no Temporal and no workers.

A worker starts it as `python -m sandbox.processes.emulator STATE_FOLDER SERVICE…`.
"""

import asyncio
import sys
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import BinaryIO

from domain.errors import InputError
from operations.logs import start_logging
from sandbox.processes.runtime import emulating
from sandbox.world.world import World, exclusive
from storage.locks import try_lock
from storage.state_folder import StateFolder
from worker import until_stopped

_LOOK_EVERY = 0.2


@asynccontextmanager
async def _serving(home: StateFolder, services: Collection[str] | None = None) -> AsyncIterator[None]:
    home.require()
    with exclusive(home), closing(World(home)) as world:
        async with emulating(world, services):
            yield


async def serve(home: StateFolder, on_ready: Callable[[], None]) -> None:
    """Run the emulator until Ctrl-C or SIGTERM."""
    stopped = asyncio.create_task(until_stopped())
    async with _serving(home):
        on_ready()
        await stopped


async def _serve_workers(home: StateFolder, services: Collection[str]) -> None:
    """Run the emulator until the last worker has gone.

    A worker that comes after that waits for `workers_lock`, and then starts another.
    """
    stopped = asyncio.create_task(until_stopped())
    with home.workers_lock.open("ab") as claims:
        async with _serving(home, services):
            deserted = asyncio.create_task(_until_deserted(claims))
            await asyncio.wait([stopped, deserted], return_when=asyncio.FIRST_COMPLETED)
            deserted.cancel()


async def _until_deserted(claims: BinaryIO) -> None:
    while not try_lock(claims):
        await asyncio.sleep(_LOOK_EVERY)


if __name__ == "__main__":
    start_logging()
    try:
        asyncio.run(_serve_workers(StateFolder(Path(sys.argv[1])), sys.argv[2:]))
    except InputError as error:
        sys.exit(str(error))
