"""Putting each schedule that a transaction makes or deletes into the journal, whichever request was the cause."""

from sqlalchemy import event
from sqlalchemy.orm import Session, object_session

from storage.journal import Journal
from storage.tables.dsp import Schedule

_CHANGED = "changed schedules"


@event.listens_for(Schedule, "after_insert")
def _note_new(mapper: object, connection: object, schedule: Schedule) -> None:
    _note(schedule, schedule.details)


@event.listens_for(Schedule, "after_delete")
def _note_deleted(mapper: object, connection: object, schedule: Schedule) -> None:
    _note(schedule, b"")


def _note(schedule: Schedule, details: bytes) -> None:
    """Keep a copy of a changed schedule on its session, until `journal_schedules` takes it."""
    session = object_session(schedule)
    assert session
    entry = Schedule(
        id=schedule.id,
        user_id=schedule.user_id,
        device_id=schedule.device_id,
        details=details,
        next_at=schedule.next_at,
    )
    session.info.setdefault(_CHANGED, []).append(entry)


def journal_schedules(session: Session, journal: Journal) -> None:
    """Journal the schedules that a committed transaction has changed. An entry with no details is of a deletion."""
    for each in session.info.pop(_CHANGED, ()):
        journal.add_row(each, not each.details)
