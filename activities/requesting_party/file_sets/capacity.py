"""Which of a day's homes it has room for, and what becomes of the rest (TMAD 4.3, 4.14, 4.15, 4.24)."""

from collections import Counter
from datetime import datetime, timedelta

from sqlalchemy import func, or_, select
from sqlalchemy.orm import Session

from activities.requesting_party.file_sets.commitments import committed
from activities.requesting_party.file_sets.cutting import of_day, refuse
from domain.reason_codes import reason_code
from schemas.payloads.workflows import DayJob
from storage.tables.requesting_party import COMMITTED_TO, Migration, State


def choose(session: Session, day: DayJob) -> list[int] | None:
    """Return the numbers of the waiting migrations that the day has room for, or None if none is waiting.

    Resubmitted homes keep their places. Then come Dormant homes, those within their supplier's commitment, and the
    rest.
    """
    columns = (Migration.id, Migration.file_set, Migration.dormant, COMMITTED_TO)
    waiting = session.execute(of_day(day, State.BOOKED).with_only_columns(*columns)).all()
    if not waiting:
        return None
    has_place = or_(Migration.state == State.READY, Migration.file_set.is_not(None))
    begun = select(Migration.dormant, COMMITTED_TO, func.count()).group_by(Migration.dormant, COMMITTED_TO)
    used = session.execute(begun.where(Migration.smso == day.smso, Migration.day == day.day, has_place)).all()
    room = max(day.policy.daily_capacity - sum(count for *_, count in used), 0)
    owed = Counter(committed(session, day.smso, day.day))
    owed.subtract({supplier: count for dormant, supplier, count in used if not dormant})
    again, due, extra = list[int](), list[int](), list[int]()
    for number, file_set, dormant, supplier in waiting:
        if file_set is not None:
            again.append(number)  # It had its place in an earlier file set.
        else:
            (due if dormant or owed[supplier] > 0 else extra).append(number)
            owed[supplier] -= not dormant
    return again + (due + extra)[:room]


def turn_away(session: Session, day: DayJob, now: datetime, most: int) -> None:
    """Move up to `most` waiting homes to the next day. Refuse any whose authorisation does not allow that."""
    for each in session.scalars(of_day(day, State.BOOKED).where(Migration.file_set.is_(None)).limit(most)).all():
        if each.has_fixed_day or day.day.weekday() == 6:
            refuse(each, reason_code("MA510", each.group), now, "No day that it was authorised for had room.")
        else:
            each.day, each.deferred = day.day + timedelta(days=1), True


def overflow(session: Session, day: DayJob) -> DayJob | None:
    """Return the next day, if it has waiting homes that an earlier day had no room for."""
    following = day.model_copy(update={"day": day.day + timedelta(days=1), "shift": 1})
    return following if session.scalar(of_day(following, State.BOOKED).where(Migration.deferred).limit(1)) else None
