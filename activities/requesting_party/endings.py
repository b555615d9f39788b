"""The ways in which tries at homes have ended: for good, in a new MCF, or at a dead end that needs a person."""

from datetime import datetime

from sqlalchemy import Select, Subquery, func, literal, select, union_all
from sqlalchemy.orm import Session, aliased

from activities.common.reports import ReportScope
from domain.outcomes import Outcome
from storage.tables.requesting_party import Migration, Resubmission

_AFTER_ALL_OTHERS = 1_000_000


def keep_ending(session: Session, migration: Migration, outcome: Outcome, ended_at: datetime) -> None:
    """Keep the outcome of a home that is to go into another file set, so that the reports still have it.

    These outcomes are numbered by themselves and not by MCF, as a recovery may end with no MCF.
    """
    latest = session.scalar(select(func.max(Resubmission.number)).where(Resubmission.migration == migration.id))
    number = 0 if latest is None else latest + 1
    session.add(Resubmission(migration=migration.id, number=number, outcome=outcome, ended_at=ended_at))


def endings(scope: ReportScope) -> Subquery:
    """Select every ending in the scope's period. The columns are `migration`, `number`, `outcome` and `ended_at`."""
    earlier = select(Resubmission.migration, Resubmission.number, Resubmission.outcome, Resubmission.ended_at)
    last = select(Migration.id, literal(_AFTER_ALL_OTHERS), Migration.outcome, Migration.ended_at)
    return union_all(
        earlier.where(scope.covers(Resubmission.ended_at)), last.where(scope.covers(Migration.ended_at))
    ).subquery()


def stuck_homes() -> Select[Migration]:
    """Select the stuck homes that need a person, as they have not been booked again or written off."""
    return dead_ends().where(Migration.written_off_at.is_(None))


def written_off_homes() -> Select[Migration]:
    """Select the stuck homes that have been written off, and not booked again."""
    return dead_ends().where(Migration.written_off_at.is_not(None))


def dead_ends() -> Select[Migration]:
    """Select the stuck homes that have not been booked again, whether they have been written off or not."""
    later = aliased(Migration)
    is_booked_again = select(later.id).where(later.chf == Migration.chf, later.id > Migration.id).exists()
    return select(Migration).where(Migration.is_stuck, ~is_booked_again).order_by(Migration.id)
