"""One `smets1 rehearse --server dev`, with what each of its processes used and what it left in Temporal."""

import asyncio
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from google.protobuf.message import Message
from temporalio.api.common.v1 import Payload

from sandbox.processes import servers
from sandbox.world.world import World
from storage.state_folder import StateFolder

_SAMPLE = 20
_STORES = ("parties", "temporal")


@dataclass
class Use:
    """The CPU and the memory that one process used."""

    cpu_seconds: float = 0
    megabytes: list[float] = field(default_factory=list)
    """The process's resident memory, sampled twice a second."""


@dataclass(frozen=True)
class Histories:
    """The sizes of a rehearsal's workflow histories, in events and in bytes."""

    events_of_a_home: float
    bytes_of_a_home: float
    """The size of the median Installation's history. `events_of_a_home` is the median too."""
    events: int
    size: int
    longest: int
    largest_payload: int


@dataclass(frozen=True)
class Measured:
    """All that was measured of one rehearsal."""

    seconds: float
    processes: dict[str, Use]
    histories: Histories
    stored: dict[str, int]
    """The bytes of the databases in each of the state folder's subfolders that has them."""
    exchanges: int
    """How many exchanges there were with the last home's devices."""
    gauge: float
    """The mean seconds of CPU that a fixed piece of work took meanwhile. It shows how fast the machine was."""

    @property
    def cpu_seconds(self) -> float:
        return sum(each.cpu_seconds for each in self.processes.values())


def rehearse(scenario: str) -> Measured:
    """Run `smets1 rehearse` on the dev server with this text as its scenario file, and measure it."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "scenario.toml")).write_text(scenario)
        home, result = Path(scratch, "home"), Path(scratch, "result.json")
        command = [servers.find_binary("smets1"), "rehearse", str(path), "--server=dev", f"--home={home}", "--json"]
        with result.open("w") as output, tempfile.TemporaryFile("w+") as errors:
            used, gauge = _follow(process := subprocess.Popen(command, stdout=output, stderr=errors))
            if process.returncode:
                errors.seek(0)
                sys.exit(f"The rehearsal failed:\n{errors.read()}")
        histories = asyncio.run(_histories(StateFolder(home)))
        stored = {name: sum(each.stat().st_size for each in (home / name).rglob("*.db")) for name in _STORES}
        with closing(World(StateFolder(home))) as world:
            exchanges = world.estate.stored(world.estate.last_chf()).log.messages // 2
        return Measured(json.loads(result.read_text())["seconds"], used, histories, stored, exchanges, gauge)


def _follow(process: subprocess.Popen[bytes]) -> tuple[dict[str, Use], float]:
    used, root = defaultdict[str, Use](Use), psutil.Process(process.pid)
    gauges = []
    while process.poll() is None:
        gauges.append(_read_gauge())
        with suppress(psutil.Error):
            children = {name: each for each in root.children() if (name := _name(each.cmdline()))}
            for name, each in {"emulator": root, **children}.items():
                times, use = each.cpu_times(), used[name]
                use.cpu_seconds = max(use.cpu_seconds, times.user + times.system)
                use.megabytes.append(each.memory_info().rss / 2**20)
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.5)
    return dict(used), statistics.mean(gauges)


def _read_gauge() -> float:
    began = time.thread_time()
    json.loads(json.dumps([{"number": each, "text": str(each)} for each in range(1000)]))
    return time.thread_time() - began


def _name(command: list[str]) -> str | None:
    """Return the name under which a child process is reported, or None.

    A process that is only beginning or ending has no command line of its own, and so no name.
    """
    if "sandbox.processes.workers" in command:
        return "first worker" if "s1sp" in command else "second worker"
    return "Temporal" if "start-dev" in command else None


async def _histories(home: StateFolder) -> Histories:
    async with servers.start(servers.ServerKind.DEV, home) as server:
        runs = [each async for each in server.client.list_workflows('ExecutionStatus != "Running"')]
        homes = [each for each in runs if each.workflow_type == "Installation"]
        largest = 0
        for each in (*homes[:_SAMPLE], *(each for each in runs if each.workflow_type != "Installation")):
            async for event in server.client.get_workflow_handle(each.id, run_id=each.run_id).fetch_history_events():
                largest = max(largest, 0, *payload_sizes(event))
    return Histories(
        events_of_a_home=statistics.median(each.history_length for each in homes),
        bytes_of_a_home=statistics.median(each.raw_info.history_size_bytes for each in homes),
        events=sum(each.history_length for each in runs),
        size=sum(each.raw_info.history_size_bytes for each in runs),
        longest=max(each.history_length for each in runs),
        largest_payload=largest,
    )


def payload_sizes(part: object) -> Iterator[int]:
    """Yield the size in bytes of each payload in a protobuf message, at any depth."""
    if isinstance(part, Payload):
        yield part.ByteSize()
    elif isinstance(part, Message):
        for kind, value in part.ListFields():
            if kind.message_type:
                is_map = kind.message_type.GetOptions().map_entry
                for each in [value] if isinstance(value, Message) else value.values() if is_map else value:
                    yield from payload_sizes(each)
