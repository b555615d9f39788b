"""The rate on PostgreSQL, with one worker to a party and with two, and the time that they wait for its locks."""

import asyncio
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg

from domain.groups import GroupId
from drills.deployment import Deployment, deployed

_WAITING = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
_LOOK_EVERY = 0.05
_MOST_SECONDS_A_HOME = 30


@dataclass
class OnPostgresql:
    """How long a migration took on PostgreSQL, and how long it waited for locks."""

    seconds: float = 0
    seconds_waiting: float = 0
    """The seconds spent waiting for locks, added up over every connection."""


@contextmanager
def _watching_locks(url: str, found: OnPostgresql) -> Iterator[None]:
    def watch() -> None:
        with psycopg.connect(url, autocommit=True) as connection:
            last = time.monotonic()
            while not over.wait(_LOOK_EVERY):
                [(waiting,)] = connection.execute(_WAITING)
                found.seconds_waiting += waiting * (time.monotonic() - last)
                last = time.monotonic()

    over = threading.Event()
    (watcher := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        over.set()
        watcher.join()


async def _wait_for_homes(cluster: Deployment, homes: int) -> None:
    """Wait until this many homes have ended, by counting their records.

    A drill follows every emulated home instead, which would take much of the CPU that is being measured.
    """
    async with asyncio.timeout(_MOST_SECONDS_A_HOME * homes):
        while await asyncio.to_thread(cluster.count_ended) < homes:
            await asyncio.sleep(2)


async def migrate(homes: int, workers_to_a_party: int) -> OnPostgresql:
    """Time a migration in the deployment of `make cluster`, but with keys in files, and with nothing going wrong."""
    found = OnPostgresql()
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o711)
        async with deployed(Path(scratch), workers_to_a_party) as cluster:
            await cluster.start_workers()
            await asyncio.to_thread(cluster.authorise, homes, [GroupId.AA])
            began = time.monotonic()
            with _watching_locks(cluster.database.url(), found):
                await _wait_for_homes(cluster, homes)
                await cluster.settle()
            found.seconds = time.monotonic() - began
            assert await asyncio.to_thread(cluster.faults) == []
    return found
