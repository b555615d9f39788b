"""`make restore`: every database, and Temporal, goes back to a moment of its own in the middle of a migration."""

import asyncio
import random
import sqlite3
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

from devices.protocols import ciphering
from domain.parties import MIGRATION_PARTIES
from drills.deployment import Deployment, deployed

_TEMPORAL = "Temporal"
_LAST_BACKUP, _DISASTER = 0.7, 0.8
"""When the last backup is made, and when everything is lost, as shares of the whole migration."""


@contextmanager
def _nonces_seen() -> Iterator[Counter[tuple[bytes, bytes]]]:
    """Yield a count of how often the emulated devices, which are in this process, get each nonce under each key."""
    seen, decrypt = Counter[tuple[bytes, bytes]](), ciphering.gcm_decrypt

    def counting(key: bytes, iv: bytes, sealed: bytes, associated: bytes) -> bytes:
        plain = decrypt(key, iv, sealed, associated)
        seen[key, iv] += 1
        return plain

    with patch.object(ciphering, "gcm_decrypt", counting):
        yield seen


def _copy(source: Path, to: Path) -> None:
    with closing(sqlite3.connect(source, timeout=60)) as live, closing(sqlite3.connect(to)) as copy:
        live.backup(copy)


async def _back_up_each_at_its_moment(site: Deployment, homes: int, seed: int) -> dict[str, tuple[float, str]]:
    """Back up each party and Temporal at a different point of the migration, the first before any file has come.

    Return when each was backed up, and each party's dump.
    """
    chance, names, backups = random.Random(seed), [*MIGRATION_PARTIES, _TEMPORAL], {}
    chance.shuffle(names)
    for place, name in enumerate(names):
        if place:
            await site.wait_until(_LAST_BACKUP * place / (len(names) - 1))
        if name == _TEMPORAL:
            await asyncio.to_thread(_copy, site.temporal_database, site.folder / "temporal-backup.db")
        backups[name] = time.monotonic(), "" if name == _TEMPORAL else await asyncio.to_thread(site.database.dump, name)
        if not place:
            await asyncio.to_thread(site.authorise, homes)
    return backups


async def run(folder: Path, homes: int, seed: int) -> list[str]:
    """Migrate the homes, restore every backup part of the way through, reconcile, finish, and return any faults."""
    with _nonces_seen() as nonces:
        async with deployed(folder, workers_to_a_party=1) as site:
            await site.start_workers()
            backups = await _back_up_each_at_its_moment(site, homes, seed)
            await site.wait_until(_DISASTER)
            site.kill_workers()
            await site.stop_temporal()
            lost_at = time.monotonic()

            for name, (made_at, dump) in backups.items():
                print(f"{name:<20} goes back {lost_at - made_at:4.0f} s", flush=True)
                if name == _TEMPORAL:
                    _copy(site.folder / "temporal-backup.db", site.temporal_database)
                else:
                    await asyncio.to_thread(site.database.put_back, name, dump)
            await site.start_temporal()
            for name, count in (await asyncio.to_thread(site.smets1, "reconcile")).items():
                print(f"{name.replace('_', ' ').capitalize()}: {count}", flush=True)

            await site.start_workers()
            await site.settle()
            print(f"{homes} homes had ended {time.monotonic() - lost_at:.0f} s after the loss.", flush=True)
            reused = sum(count > 1 for count in nonces.values())
            print(f"The devices had {len(nonces):,} invocation counters, and {reused} of them twice.", flush=True)
            return await asyncio.to_thread(site.faults) + ["An invocation counter was used twice."] * bool(reused)
