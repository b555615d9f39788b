"""The Migration Summary Report, which the Migration Control Centre gets each day (MEHRS 2.2.1)."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.common.reports import ReportScope
from activities.requesting_party.endings import endings
from activities.requesting_party.file_sets.commitments import committed
from domain.outcomes import Result
from domain.working_days import start_of
from schemas.tabular.sheets import Sheet
from storage.tables.requesting_party import COMMITTED_TO, AuthorisationRecord, AuthorisedRow, Commitment, Migration

_RECEIVED, _REFUSED, _DUE, _BEGUN = "Authorisations received", "Authorisations refused", "Booked for the day", "Begun"
_COUNTED = (_RECEIVED, _REFUSED, _DUE, _BEGUN, *(each.capitalize() for each in Result))

_Tally = tuple[date, str, str | None, str, int]
"""A day, an SMSO, a supplier, a column, and how many to add to it."""


def migration_summary(session: Session, scope: ReportScope) -> Sheet:
    """Build the report, with a row for each day, SMSO and supplier.

    It goes by whole UTC days, so that no day is in two deliveries. A home counts once, as it does against a commitment.
    """
    days = ReportScope(scope.supplier, start_of(scope.since.date()), start_of(scope.until.date()))
    totals: dict[tuple[date, str, str], Counter[str]] = defaultdict(Counter)
    for tallies in (_planned, _received, _begun, _ended):
        for day, smso, supplier, column, count in tallies(session, days):
            if supplier and scope.allows(supplier):
                totals[day, smso, supplier][column] += count
    rows = [
        (day, smso, supplier, committed(session, smso, day).get(supplier, 0), *(counts[each] for each in _COUNTED))
        for (day, smso, supplier), counts in sorted(totals.items())
    ]
    return Sheet(("Day", "SMSO", "Supplier", "Committed", *_COUNTED), rows)


def _planned(session: Session, days: ReportScope) -> Iterator[_Tally]:
    """Count the homes booked for each day. A day with a commitment has a row, even if nothing was authorised."""
    first, after = days.since.date(), days.until.date()
    for each in session.scalars(select(Commitment).where(Commitment.day >= first, Commitment.day < after)):
        yield each.day, each.smso, each.supplier, _DUE, 0
    key = (Migration.day, Migration.smso, COMMITTED_TO)
    booked = select(*key, func.count()).where(Migration.day >= first, Migration.day < after, ~Migration.dormant)
    for day, smso, supplier, count in session.execute(booked.group_by(*key)):
        yield day, smso, supplier, _DUE, count


def _received(session: Session, days: ReportScope) -> Iterator[_Tally]:
    """Count the rows of authorisations that were received, and those that were refused."""
    files = select(AuthorisationRecord, func.count(), func.count(AuthorisedRow.reason_code))
    files = files.join(AuthorisedRow, AuthorisedRow.authorisation == AuthorisationRecord.id).group_by(
        AuthorisationRecord.id
    )
    for file, received, refused in session.execute(files.where(days.covers(AuthorisationRecord.received_at))):
        yield file.received_at.date(), file.smso, file.supplier, _RECEIVED, received
        yield file.received_at.date(), file.smso, file.supplier, _REFUSED, refused


def _begun(session: Session, days: ReportScope) -> Iterator[_Tally]:
    """Count the homes that were begun, other than Dormant ones."""
    homes = select(Migration.began_at, Migration.smso, COMMITTED_TO).where(~Migration.dormant)
    for at, smso, supplier in session.execute(homes.where(days.covers(Migration.began_at))):
        if at:
            yield at.date(), smso, supplier, _BEGUN, 1


def _ended(session: Session, days: ReportScope) -> Iterator[_Tally]:
    """Count the endings by their result, other than those of Dormant homes."""
    ending = endings(days).c
    tries = select(ending.outcome, ending.ended_at, Migration.smso, COMMITTED_TO)
    for outcome, at, smso, supplier in session.execute(
        tries.where(Migration.id == ending.migration, ~Migration.dormant)
    ):
        yield at.date(), smso, supplier, outcome.result.capitalize(), 1
