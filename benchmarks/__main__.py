"""The command behind `make bench`. docs/performance.md gives the method and the figures."""

import argparse
import asyncio
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from statistics import mean, median

import psutil

from benchmarks import database, reference, renewal, sandboxing, silence, validation
from benchmarks.measure import Measured, rehearse
from domain.groups import GroupId

_REFERENCE_WORKFLOWS = 300
_ROUND_TRIP_MS = 300
_TIMES = 40


@dataclass(frozen=True)
class _Cost:
    """The cost of migrating one home, as the median of some runs."""

    seconds: float
    cpu_seconds: float
    gauges: float
    """The home's CPU time, as a multiple of `Measured.gauge`."""


def _reference() -> float:
    return asyncio.run(reference.rate(_REFERENCE_WORKFLOWS))


def _homes(group: str, count: int) -> str:
    return f'[[installation]]\nname = "home"\ngroup = "{group}"\ndevices = ["GSME"]\ncount = {count}\n'


def _show(name: str, count: int, runs: list[Measured], rates: list[float]) -> None:
    """Print the figures of some runs. Each is set against the reference that was run on either side of it."""
    ours, histories = [count / each.seconds for each in runs], runs[0].histories
    ratio = median(rate / bare for rate, bare in zip(ours, rates, strict=True))
    print(f"\n{name}, {count:,} homes: {median(ours):.2f} a second, {ratio:.2f} of the reference's {median(rates):.1f}")
    print(f"  each run: {', '.join(f'{rate:.2f} against {bare:.1f}' for rate, bare in zip(ours, rates, strict=True))}")
    for each in runs:
        print(f"    {1000 * each.cpu_seconds / count:.0f} ms of CPU a home, and {1000 * each.gauge:.2f} for the gauge")
    print(f"  an Installation: {histories.events_of_a_home:.0f} events, {histories.bytes_of_a_home / 1024:.1f} KB")
    print(f"  {runs[0].exchanges} exchanges with a home's devices")
    print(f"  all workflows, per home: {histories.events / count:.0f} events, {histories.size / count / 1024:.1f} KB")
    print(f"  longest history {histories.longest:,} events, largest payload {histories.largest_payload / 1024:.0f} KB")
    print("  on disk, per home:", ", ".join(f"{k} {size / count / 1024:.0f} KB" for k, size in runs[0].stored.items()))
    for process in runs[0].processes:
        cpu = median(each.processes[process].cpu_seconds for each in runs)
        memory = runs[0].processes[process].megabytes
        peaks = ", ".join(f"{max(memory[: 1 + len(memory) * quarter // 4]):.0f}" for quarter in (1, 2, 3, 4))
        print(
            f"  {process:<14} {1000 * cpu / count:>4.0f} ms of CPU a home; peak MB by each quarter {peaks}", flush=True
        )


@cache
def _compare(group: str, count: int, runs: int) -> _Cost:
    ours, references = [], [_reference()]
    for _ in range(runs):
        ours.append(rehearse(_homes(group, count)))
        references.append(_reference())
    _show(group, count, ours, [mean(pair) for pair in pairwise(references)])
    return _Cost(
        seconds=median(each.seconds for each in ours) / count,
        cpu_seconds=median(each.cpu_seconds for each in ours) / count,
        gauges=median(each.cpu_seconds / each.gauge for each in ours) / count,
    )


def _slow(homes: int, runs: int) -> None:
    usual = homes * _compare("AA", homes, runs).seconds
    slow = rehearse(_homes("AA", homes) + f"faults = {{ round_trip_ms = {_ROUND_TRIP_MS} }}\n").seconds
    print(f"\n{homes:,} AA homes at {_ROUND_TRIP_MS} ms an exchange: {slow:.0f} s, {slow / usual:.2f} times as long")


def _scale(homes: int, runs: int, times: int = _TIMES) -> None:
    small, large = _compare("AA", homes, runs), _compare("AA", times * homes, 1)
    print(
        f"  against one of {homes:,}, a home takes {large.seconds / small.seconds:.2f} times as long, and "
        f"{large.cpu_seconds / small.cpu_seconds:.2f} times the CPU, or {large.gauges / small.gauges:.2f} by the gauge",
        flush=True,
    )


def _postgresql(homes: int, runs: int) -> None:
    print()
    for workers in (1, 2):
        bare = _reference()
        found = asyncio.run(database.migrate(homes, workers))
        rate, waiting = homes / found.seconds, 1000 * found.seconds_waiting / homes
        print(
            f"PostgreSQL, {workers} to a party: {rate:.2f} a second, {rate / bare:.2f} of the reference's {bare:.1f}; "
            f"{waiting:.0f} ms a home waiting for locks",
            flush=True,
        )


def _renewal(homes: int, runs: int) -> None:
    migrating, renewing = asyncio.run(renewal.migrate_and_renew(max(homes // 5, 1)))
    print(
        f"\nRenewing an AA home's keys takes {renewing.exchanges:.0f} exchanges, and "
        f"{renewing.cpu_seconds / migrating.cpu_seconds:.2f} times its migration's CPU in the workers and the emulator",
        flush=True,
    )


def _silent(homes: int, runs: int) -> None:
    found = asyncio.run(silence.migrate(homes))
    print(
        f"\n{found.sleepers} of {found.homes:,} AA hubs silent for {silence.SILENT_FOR}: every other home's COF came "
        f"within {found.longest_wait.total_seconds() / 60:.1f} minutes of its cutover",
        flush=True,
    )


def _never_answering(homes: int, runs: int) -> None:
    """Compare 100 homes, of which 5 never answer, with 100 healthy ones. The two take turns, as the machine varies."""
    silent = _homes("AA", 95) + _homes("AA", 5) + 'faults = { hub_silent_for = "forever" }\n'
    pairs = [(rehearse(silent).seconds, rehearse(_homes("AA", 100)).seconds) for _ in range(runs)]
    ratio = median(slow / usual for slow, usual in pairs)
    print(f"\n100 AA homes, of which 5 never answer, take {ratio:.2f} times as long as 100 healthy ones")
    print(f"  each run: {', '.join(f'{slow:.1f} s against {usual:.1f} s' for slow, usual in pairs)}", flush=True)


def _waking(homes: int, runs: int) -> None:
    print()
    for group in (GroupId.AA, GroupId.EA):
        events = asyncio.run(silence.wake_one_by_one(group))
        print(f"A full {group} file set whose hubs wake one by one: {events:,} events in its history", flush=True)
    events = asyncio.run(silence.wake_one_by_one(GroupId.EA, silence.EACH_ALONE))
    print(f"The same if no two wake within 55 minutes of each other: {events:,}", flush=True)


def _validation(homes: int, runs: int) -> None:
    print()
    for count in (2 * homes, 20 * homes):
        found = asyncio.run(validation.validate(count))
        print(
            f"An MCF of {count:,} homes, {found.megabytes:.0f} MB: {found.seconds:.1f} s, "
            f"{found.statements} SQL statements, the event loop held for at most {found.longest_stall:.2f} s",
            flush=True,
        )


def _checking(homes: int, runs: int) -> None:
    """Run `benchmarks.checking` in a process of its own, as a child's peak memory starts from its parent's."""
    print(flush=True)
    subprocess.run([sys.executable, "-m", "benchmarks.checking"], check=True)


def _sandbox(homes: int, runs: int) -> None:
    """Compare a home's workflow code in the sandbox and out of it. The two take turns, as the machine varies."""

    def milliseconds(*, is_sandboxed: bool) -> float:
        return 1000 * asyncio.run(sandboxing.cpu_seconds_a_home(homes, is_sandboxed=is_sandboxed))

    pairs = [(milliseconds(is_sandboxed=True), milliseconds(is_sandboxed=False)) for _ in range(runs)]
    print(f"\nThe sandbox costs a home {median(inside - outside for inside, outside in pairs):.1f} ms of CPU")
    print(f"  each run: {', '.join(f'{inside:.1f} ms against {outside:.1f}' for inside, outside in pairs)}", flush=True)


_PARTS: dict[str, Callable[[int, int], object]] = {
    **{group: partial(_compare, group) for group in ("AA", "EA", "DA")},
    "slow": _slow,
    "postgresql": _postgresql,
    "renewal": _renewal,
    "silent": _silent,
    "never-answering": _never_answering,
    "waking": _waking,
    "validation": _validation,
    "checking": _checking,
    "sandbox": _sandbox,
    "scale": _scale,
}


def _hardware() -> str:
    lines = path.read_text().splitlines() if (path := Path("/proc/cpuinfo")).exists() else []
    model = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores of {model}, {memory:.0f} GB, {platform.system()}, Python {platform.python_version()}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Measure the migration's speed and size.")
    parser.add_argument("--only", choices=list(_PARTS), action="append", help="default: every part")
    parser.add_argument("--homes", type=int, default=500)
    parser.add_argument("--runs", type=int, default=3, help="how many runs each group's median is of")
    parser.add_argument("--times", type=int, default=_TIMES, help="how many times as many homes `scale` has")
    arguments = parser.parse_args()
    parts = _PARTS | {"scale": partial(_scale, times=arguments.times)}
    print(_hardware(), flush=True)
    for part in arguments.only or parts:
        parts[part](arguments.homes, arguments.runs)


if __name__ == "__main__":
    main()
