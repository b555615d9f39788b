"""Leases, which keep a party's other workers from the same work without holding a database connection."""

import secrets
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from sqlalchemy import and_, delete, select, update
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from storage.database import Database
from storage.tables.mail import Counter

LEASE = "lease "
"""The prefix of the name of a lease's row in the table of counters."""
RENEWED_EVERY, LAPSES_AFTER = 5.0, 45.0
"""The seconds between a lease's renewals, and the seconds after which one that is not renewed lapses."""
_LOOK_EVERY = 0.05
_MOST_RENEWALS = 2**20
_LOCK_FILES = 256


class Lease:
    """A lock on one subject, held as a counter that its holder keeps raising.

    A waiter that sees it stand still takes it, so no clocks need agree. Each holder counts in a range of its own, and
    so can tell whether it still has it.
    """

    def __init__(self, database: Database, subject: str) -> None:
        self._database, self._subject = database, subject
        self._name = LEASE + subject
        self._first = secrets.randbits(40) * _MOST_RENEWALS
        self._is_ours = and_(
            Counter.name == self._name, Counter.value.between(self._first, self._first + _MOST_RENEWALS - 1)
        )
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        lapsed = None
        while not self._take(lapsed):
            lapsed = self._wait()
        threading.Thread(target=self._keep, name=self._name, daemon=True).start()
        return self

    def __exit__(self, *ending: object) -> None:
        self._ended.set()
        with suppress(DBAPIError), self._database.write(self._subject) as session:  # Or else it lapses.
            session.execute(delete(Counter).where(self._is_ours))

    def renew(self, session: Session) -> bool:
        """Renew the lease, and return whether it is still ours.

        If so, nobody can take it for as long as a lease lasts.
        """
        raised = update(Counter).where(self._is_ours).values(value=Counter.value + 1)
        return bool(session.connection().execute(raised).rowcount)

    def _take(self, lapsed: int | None) -> bool:
        with self._database.write(self._subject) as session:
            held = session.get(Counter, self._name)
            if held and held.value != lapsed:
                return False
            session.merge(Counter(name=self._name, value=self._first))
        return True

    def _wait(self) -> int | None:
        """Wait until the lease is free or has lapsed. Return the count at which it stopped, or None if it is free."""
        seen, since = self._count(), time.monotonic()
        while seen is not None and time.monotonic() - since < LAPSES_AFTER:
            time.sleep(_LOOK_EVERY)
            count = self._count()
            if count != seen:
                seen, since = count, time.monotonic()
        return seen

    def _count(self) -> int | None:
        with self._database.read() as session:
            return session.scalar(select(Counter.value).where(Counter.name == self._name))

    def _keep(self) -> None:
        while not self._ended.wait(RENEWED_EVERY):
            with suppress(DBAPIError), self._database.write(self._subject) as session:
                self.renew(session)


@contextmanager
def turn_at_hub(database: Database, chf: str) -> Iterator[Lease | None]:
    """Keep the party's other workers from this hub while the block runs, and yield the lease, if any.

    With SQLite this is a lock on a file. With PostgreSQL it is a lease, as a lock would hold a connection for as long
    as the hub takes.
    """
    if database.is_file:
        with database.turn(f"hubs-{zlib.crc32(chf.encode()) % _LOCK_FILES}"):
            yield None
    else:
        with Lease(database, chf) as lease:
            yield lease
