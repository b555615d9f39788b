"""Bringing the databases up to their journals. Nothing is unsealed, so this needs no party's keys."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from sqlalchemy import delete, inspect, select
from sqlalchemy.orm import DeclarativeBase, Session

from activities.dsp.request_log import OPEN
from schemas.payloads.reconciliation import CertificateInUse
from schemas.payloads.resealing import Resealed
from security.vault import number_of
from storage.database import number_above
from storage.journal import Journal
from storage.leases import LEASE
from storage.tables.dco import MefDetails
from storage.tables.dsp import RequestRecord, RequestState, Schedule, UserMessage
from storage.tables.mail import FLOOR, Counter
from storage.tables.s1sp import NOT_OBEYED, CommandRecord, HomeKeys, KeyDebt, TopUpRecord, UtrnPeriodRecord
from storage.tables.smets2 import Smets2Device

R = TypeVar("R", bound=DeclarativeBase)

_COUNTS_A_SECOND = 100_000
"""The rate at which the counters' floor rises with the clock. It is faster than any party counts."""
_SCHEDULES_A_SECOND = 100
"""The rate for schedule IDs, which is faster than they are used on average. They have twelve digits at most."""
_NOT_TO_BE_RAISED = ("UTRN ", "report ", LEASE)


def _adopt(session: Session, rows: Iterable[R], is_later: Callable[[R, R], object] = lambda new, old: False) -> list[R]:
    """Store and return the journal's rows that the database lacked, or had an earlier state of."""
    adopted = []
    for row in rows:
        stored = session.get(type(row), inspect(type(row)).primary_key_from_instance(row))
        if stored is None or is_later(row, stored):
            adopted.append(session.merge(row))
    return adopted


def _has_later_keys(new: HomeKeys, old: HomeKeys) -> bool:
    """Return whether the journal's keyring is later than the database's.

    Within one session with a home the journal is written first, so it wins if the two differ.
    """
    same_state = (new.sealed, new.next_counter) == (old.sealed, old.next_counter)
    return new.visits > old.visits or (new.visits == old.visits and not same_state)


def _keyrings(journal: Journal) -> Iterator[HomeKeys]:
    """Yield the journal's keyrings, each as it was last resealed, since the earlier storage keys may have gone."""
    later = {each.was: each.sealed for each in journal.latest(Resealed)}
    for row in journal.rows(HomeKeys):
        while row.sealed and (resealed := later.get(Resealed.digest_of(row.sealed))):
            row.sealed = resealed
        yield row


def storage_keys_needed(journal: Journal) -> set[int]:
    """Return the numbers of the storage keys that an S1SP's keyrings will be under, once it has caught up."""
    return {number_of(each.sealed) for each in _keyrings(journal) if each.sealed}


def catch_up_s1sp(session: Session, journal: Journal) -> set[str]:
    """Bring an S1SP's database up to its journal, and return the hubs whose keys or counters had been lost."""
    hubs = {row.chf for row in _adopt(session, _keyrings(journal), _has_later_keys)}
    _adopt(session, (debt for debt in journal.rows(KeyDebt) if debt.chf in hubs))
    _adopt(session, journal.rows(TopUpRecord), lambda new, old: new.sent and not old.sent)
    _catch_up_commands(session, journal)
    _adopt(session, journal.rows(UtrnPeriodRecord), lambda new, old: new.last_counter > old.last_counter)
    _adopt(session, journal.rows(Counter), lambda new, old: new.value > old.value)
    return hubs


def _catch_up_commands(session: Session, journal: Journal) -> None:
    """Restore the records of commands. The journal is written first, so it decides any that is in doubt."""
    _adopt(session, journal.rows(CommandRecord), lambda new, old: not old.is_done)
    session.execute(delete(CommandRecord).where(CommandRecord.proof == NOT_OBEYED))


def catch_up_dco(session: Session, journal: Journal) -> None:
    """Bring the DCO's details from MEFs up to its journal.

    An entry with no keys records a deletion. A commissioned home's details are deleted only if that entry also says
    that the home was commissioned.
    """
    entries = list(journal.rows(MefDetails))
    kept = (each for each in entries if each.keys)
    _adopt(session, kept, lambda new, old: (new.used, new.commissioned) > (old.used, old.commissioned))
    for deleted in (each for each in entries if each.keys is None):
        stored = session.get(MefDetails, (deleted.header, deleted.chf))
        if stored and (deleted.commissioned or not stored.commissioned):
            session.delete(stored)


def catch_up_dsp(session: Session, journal: Journal) -> int:
    """Bring the DSP's database up to its journal.

    Return how many acknowledged requests, or their endings, had been lost.
    """
    number_above(session, UserMessage.number, _floor())  # It is a ResponseID's counter.
    _catch_up_schedules(session, journal)
    _catch_up_certificates(session, journal)
    return len(_adopt(session, journal.rows(RequestRecord), _has_ended))


def _catch_up_schedules(session: Session, journal: Journal) -> None:
    """Restore lost schedules, and delete those that the journal says were deleted.

    One that comes back begins at its first run, and passes over the runs that are on record.
    """
    for each in journal.rows(Schedule):
        if each.details:
            _adopt(session, [each])
        else:
            session.execute(delete(Schedule).where(Schedule.id == each.id))
    number_above(session, Schedule.id, int(time.time() * _SCHEDULES_A_SECOND))


def _catch_up_certificates(session: Session, journal: Journal) -> None:
    """Restore the SMETS2+ devices' certificates. One that the inventory has lost finds them when it is added again."""
    for each in journal.latest(CertificateInUse):
        device = session.get(Smets2Device, each.device_id) or Smets2Device(id=each.device_id)
        if each.is_for_signing:
            device.signing_certificate = each.der
        else:
            device.agreement_certificate = each.der
        session.add(device)


def _has_ended(new: RequestRecord, old: RequestRecord) -> bool:
    return new.state in (RequestState.DELETED, RequestState.FAILED) and old.state in OPEN


def _floor() -> int:
    """Return a number above any counter used so far. It goes by the clock, so a second restore gets another."""
    return int(time.time() * _COUNTS_A_SECOND)


def raise_counters(session: Session) -> None:
    """Raise a party's counters above any value that was used in the time that the restore lost."""
    floor = _floor()
    session.merge(Counter(name=FLOOR, value=floor))
    for counter in session.scalars(select(Counter).where(Counter.value < floor)):
        if not counter.name.startswith(_NOT_TO_BE_RAISED):
            counter.value = floor
