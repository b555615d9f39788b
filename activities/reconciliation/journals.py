"""Bringing the databases up to their journals. Nothing is unsealed, so this needs no party's keys."""

import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from sqlalchemy import inspect, select
from sqlalchemy.orm import DeclarativeBase, Session

from storage.journal import Journal
from storage.tables.dco import Details
from storage.tables.dsp import Message
from storage.tables.mail import FLOOR, Counter
from storage.tables.s1sp import Command, HomeKeys, KeyDebt, TopUp, UtrnPeriod

R = TypeVar("R", bound=DeclarativeBase)

_COUNTS_A_SECOND = 100_000
"""More than any party uses."""
_NOT_TO_BE_RAISED = ("UTRN ", "report ")


def _adopt(session: Session, rows: Iterable[R], is_later: Callable[[R, R], object] = lambda new, old: False) -> list[R]:
    """Return those that the database lacked, or had an earlier state of."""
    adopted = []
    for row in rows:
        stored = session.get(type(row), inspect(type(row)).primary_key_from_instance(row))
        if stored is None or is_later(row, stored):
            adopted.append(session.merge(row))
    return adopted


def _has_later_keys(new: HomeKeys, old: HomeKeys) -> bool:
    """Within one visit the journal is written first."""
    same_state = (new.sealed, new.next_counter) == (old.sealed, old.next_counter)
    return new.visits > old.visits or (new.visits == old.visits and not same_state)


def catch_up_s1sp(session: Session, journal: Journal) -> set[str]:
    """Return the hubs whose keys or counters had been lost."""
    hubs = {row.chf for row in _adopt(session, journal.rows(HomeKeys), _has_later_keys)}
    _adopt(session, (debt for debt in journal.rows(KeyDebt) if debt.chf in hubs))
    _adopt(session, journal.rows(TopUp), lambda new, old: new.sent and not old.sent)
    _adopt(
        session, journal.rows(Command), lambda new, old: (new.is_done, new.last_event) > (old.is_done, old.last_event)
    )
    _adopt(session, journal.rows(UtrnPeriod), lambda new, old: new.last_counter > old.last_counter)
    _adopt(session, journal.rows(Counter), lambda new, old: new.value > old.value)
    return hubs


def catch_up_dco(session: Session, journal: Journal) -> None:
    """An entry with no keys is of details that were deleted."""
    entries = list(journal.rows(Details))
    kept = (each for each in entries if each.keys)
    _adopt(session, kept, lambda new, old: (new.used, new.commissioned) > (old.used, old.commissioned))
    for deleted in (each for each in entries if each.keys is None):
        if (stored := session.get(Details, (deleted.header, deleted.chf))) and not stored.commissioned:
            session.delete(stored)


def catch_up_dsp(session: Session, journal: Journal) -> int:
    """Return how many acknowledged requests had been lost."""
    return len(_adopt(session, journal.rows(Message)))


def raise_counters(session: Session) -> None:
    """Above any that was used in the lost time. The floor goes by the clock, so a second restore gets another."""
    floor = int(time.time() * _COUNTS_A_SECOND)
    session.merge(Counter(name=FLOOR, value=floor))
    for counter in session.scalars(select(Counter).where(Counter.value < floor)):
        if not counter.name.startswith(_NOT_TO_BE_RAISED):
            counter.value = floor
