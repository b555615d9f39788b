"""Which of a day's ready homes may go into its next file set. Pauses, canaries and breakers hold the others."""

from collections.abc import Iterator, Sequence

from sqlalchemy import ColumnElement, Select, func, or_, select
from sqlalchemy.orm import Session

from activities.requesting_party.safeguards import combinations, pauses
from domain.outcomes import Failure
from domain.pieces import pieces
from schemas.payloads.workflows import DayJob
from storage.tables.requesting_party import Migration, State

_LOADED_AT_ONCE = 500


def one_by_one(session: Session, query: Select[Migration]) -> Iterator[Migration]:
    """Yield a query's migrations, loading a few hundred at a time. Each may be changed as it comes.

    A day's migrations would not all fit in a worker's memory.
    """
    numbers = session.scalars(query.with_only_columns(Migration.id)).all()
    for some in pieces(numbers, _LOADED_AT_ONCE):
        yield from session.scalars(query.where(Migration.id.in_(some))).all()


def of_day(day: DayJob, *states: State) -> Select[Migration]:
    """Select a day's migrations that are in these states, in the order in which they go.

    Dormant homes are first (TMAD 4.24), then priority ones (4.3), and then the rest in the order of their booking.
    """
    query = select(Migration).where(Migration.smso == day.smso, Migration.day == day.day, Migration.state.in_(states))
    return query.order_by(Migration.dormant.desc(), Migration.priority.desc(), Migration.id)


def next_members(session: Session, day: DayJob) -> Sequence[Migration]:
    """Choose the homes of the day's next file set, and mark those that are canaries.

    A home that has been cut over is never held. A canary that others wait for has a file set to itself.
    """
    ready = of_day(day, State.READY).where(or_(Migration.cut_over, ~pauses.is_paused(session)))
    counting = ready.where(~Migration.cut_over).with_only_columns(Migration.combination, func.count()).order_by(None)
    waiting = {key: count for key, count in session.execute(counting.group_by(Migration.combination)) if key}
    quotas = combinations.quotas(session, waiting, day.policy)
    first = session.scalar(ready.where(_not_of([key for key in quotas if not quotas[key]])).limit(1))
    if first is None:
        return ()
    crowded = [key for key in quotas if waiting[key] > quotas[key]]
    alike, size = ready.where(Migration.kind == first.kind), day.policy.file_set_size
    if first.combination in crowded and not first.cut_over:
        canary = alike.where(Migration.combination == first.combination, ~Migration.cut_over)
        members = session.scalars(canary.limit(min(size, quotas[first.combination or ""]))).all()
    else:
        members = session.scalars(alike.where(_not_of(crowded)).limit(size)).all()
    for each in members:
        each.is_canary = each.combination in quotas and not each.cut_over
    return members


def why_held(session: Session, migration: Migration) -> Failure | None:
    """Return the pause or the tripped breaker that keeps the home from being cut over now, as a failure."""
    if migration.cut_over:
        return None
    if pause := pauses.pause_of(session, migration):
        return Failure.at("paused", f"{pause.scope} was paused", "MA999")
    if combinations.tripped(session, migration.combination):
        return Failure.at(combinations.STEP, "the breaker of its combination of device models was tripped", "MA999")
    return None


def _not_of(keys: list[str]) -> ColumnElement[bool]:
    """Return the SQL condition for homes that are of none of these combinations, or have been cut over."""
    return or_(Migration.cut_over, func.coalesce(Migration.combination, "").not_in(keys))
