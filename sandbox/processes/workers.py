"""A rehearsal's workers as processes of their own, which can use both cores and can be killed."""

import asyncio
import random
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn, Self

import worker
from domain.errors import InputError
from domain.parties import Party
from operations.logs import start_logging
from sandbox.actors.file_faults import FaultyExchange
from sandbox.processes.servers import dies_with_us
from sandbox.scenario import RunFaults
from storage.state_folder import StateFolder

_FIRST = (Party.S1SP, Party.DCO, Party.COMMISSIONING_PARTY)
"""The parties of the first of two worker processes.

They are chosen so that both processes have about as much to do, while homes are installed and while they are
commissioned.
"""
ONE_PROCESS = (tuple(Party),)
TWO_PROCESSES = (_FIRST, tuple(each for each in Party if each not in _FIRST))
_READY = "ready"


class Workers:
    """The worker processes of a rehearsal, one for each share of the parties. They run while the context is open."""

    def __init__(
        self, home: StateFolder, address: str, evidence: Path | None, shares: Sequence[Sequence[Party]]
    ) -> None:
        ours = [
            sys.executable,
            "-P",
            "-m",
            __spec__.name,
            str(home.path),
            address,
            str(evidence.absolute() if evidence else ""),
        ]
        self._commands = [[*ours, *parties] for parties in shares]
        self._processes: list[subprocess.Popen[str]] = []
        self.kills = 0

    async def __aenter__(self) -> Self:
        await self._start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stop(signal.SIGTERM)

    async def watch(self, kills: int, homes: int, in_flight: Callable[[], bool]) -> NoReturn:
        """Kill and restart the workers up to `kills` times, and raise InputError if one stops by itself.

        The kills are spread over the expected work, and each is made only while a home is in flight.
        """
        life = min(max(homes * 0.1 / kills, 0.2), 10) if kills else 1
        while all(each.poll() is None for each in self._processes):
            await asyncio.sleep(life * random.uniform(0.5, 1.5))
            if self.kills < kills and in_flight():
                self.kills += 1
                await self._stop(signal.SIGKILL)
                await self._start()
        raise InputError("A worker has stopped. `smets1 up` resumes the work.")

    async def _start(self) -> None:
        """Start the processes, and wait until they are ready. Each has its own session, so Ctrl-C reaches us alone."""
        self._processes = [
            subprocess.Popen(
                each,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,
                preexec_fn=dies_with_us(),
            )
            for each in self._commands
        ]
        for each in self._processes:
            assert each.stdout
            if (await asyncio.to_thread(each.stdout.readline)).strip() != _READY:
                await self._stop(signal.SIGKILL)
                raise InputError("A worker did not start. Its message is above.")

    async def _stop(self, how: signal.Signals) -> None:
        """Send the processes this signal, and wait for them. The emulated world goes on answering while they drain."""
        for each in self._processes:
            each.send_signal(how)
        for each in self._processes:
            await asyncio.to_thread(each.wait)
            assert each.stdout
            each.stdout.close()


async def _work(home: str, address: str, evidence: str, *parties: str) -> None:
    exchange = FaultyExchange(place := StateFolder(Path(home)), RunFaults(), Path(evidence) if evidence else None)
    async with worker.running(place, await worker.connect(address), list(map(Party, parties)), exchange=exchange):
        print(_READY, flush=True)
        await worker.until_stopped()


if __name__ == "__main__":
    start_logging()
    asyncio.run(_work(*sys.argv[1:]))
