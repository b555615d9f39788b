"""Keeping an emulator running for a sandbox's workers. It is a process of its own, and nothing of it is imported here.

Two locks in the state folder do the bookkeeping, so that a kill leaves nothing to clear up:

- Each worker has a share of `workers_lock`. The emulator ends when nobody has.
- A worker takes `emulator_lock` in order to start the emulator, and hands it over. So only one is started.
"""

import asyncio
import logging
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from typing import NoReturn

from temporalio.client import Client
from temporalio.service import RPCError

from domain.errors import InputError
from domain.parties import SMSO, WAN
from storage.locks import is_held, try_lock
from storage.state_folder import StateFolder

logger = logging.getLogger(__name__)

EMULATED = (WAN, SMSO)
_MODULE = "sandbox.processes.emulator"
_MOMENT = 0.1
_LOOK_EVERY = 1
_AFTER_A_FAILURE = 10
_START_WITHIN = 60
_END_WITHIN = 10


def services_to_emulate(home: StateFolder) -> list[str]:
    """Return the services that a worker should start an emulator for.

    A service whose address is in the settings is someone else's to run.
    """
    if not home.is_sandbox or not home.settings.emulator:
        return []
    return [service for service in EMULATED if service not in home.settings.endpoints]


@asynccontextmanager
async def emulator_kept(home: StateFolder, client: Client) -> AsyncIterator[None]:
    """Keep an emulator answering while the context is open, if one is needed. It is started again if it dies."""
    services = services_to_emulate(home)
    if not services:
        yield
        return
    keeper = _Keeper(home, services)
    try:
        with home.workers_lock.open("ab") as claim:
            while not try_lock(claim, shared=True):  # An emulator is on its way out.
                await asyncio.sleep(_MOMENT)
            await keeper.bring_up()
            watch = asyncio.create_task(keeper.watch(client))
            try:
                yield
            finally:
                watch.cancel()
    finally:
        await keeper.see_out()


class _Keeper:
    """One worker's part in starting the emulator, watching it, and waiting for it to end."""

    def __init__(self, home: StateFolder, services: list[str]) -> None:
        self._home = home
        self._services = services
        self._log = home.path / "sandbox" / "emulator.log"

    async def bring_up(self) -> None:
        """Start the emulator unless another worker does, and return when it answers."""
        ours = None
        try:
            async with asyncio.timeout(_START_WITHIN):
                while not self._is_up():
                    if ours is None:
                        ours = self._start()
                    elif ours.poll() is not None:
                        raise InputError(f"The emulator did not start. {self._last_words()}")
                    await asyncio.sleep(_MOMENT)
        except TimeoutError:
            raise InputError(f"The emulator did not start within {_START_WITHIN} seconds. See {self._log}.") from None

    async def watch(self, client: Client) -> NoReturn:
        """Start the emulator again whenever it stops, provided that Temporal answers.

        While Temporal is away there is no work. The server may also be that of a `smets1 up`, which will want the state
        folder back.
        """
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            if self._is_up() or not await _answers(client):
                continue
            logger.warning("The emulator has stopped, and is being started again.")
            try:
                await self.bring_up()
            except (InputError, OSError) as error:
                logger.warning("%s", error)
                await asyncio.sleep(_AFTER_A_FAILURE)

    async def see_out(self) -> None:
        """Wait for the emulator to end if this is the last worker, so the next command finds the state folder free."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_END_WITHIN):
                while is_held(self._home.emulator_lock) and not self._has_workers():
                    await asyncio.sleep(_MOMENT)

    def _is_up(self) -> bool:
        return all(self._home.announced(service) for service in self._services)

    def _has_workers(self) -> bool:
        if is_held(self._home.workers_lock):  # By the emulator, which has found none.
            return False
        with self._home.workers_lock.open("ab") as file:
            return not try_lock(file)

    def _start(self) -> subprocess.Popen[bytes] | None:
        """Start the emulator and return its process, or return None if another worker has just started one."""
        with self._home.emulator_lock.open("ab") as lock:
            if not try_lock(lock):
                return None
            with self._log.open("ab") as log:
                # In a session of its own, so that it outlasts a Ctrl-C for as long as any worker needs it.
                return subprocess.Popen(
                    [sys.executable, "-P", "-m", _MODULE, str(self._home.path), *self._services],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[lock.fileno()],
                    start_new_session=True,
                )

    def _last_words(self) -> str:
        lines = self._log.read_text(errors="replace").strip().splitlines()
        return f"{self._log} ends: {lines[-1]}" if lines else "Run `smets1 sandbox serve` to see why."


async def _answers(client: Client) -> bool:
    try:
        return await client.service_client.check_health(timeout=timedelta(seconds=5))
    except RPCError:
        return False
