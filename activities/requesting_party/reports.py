"""The Requesting Party's reports. Their layouts are not published, so the columns are ours."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta

from sqlalchemy import ColumnElement, Select, func, or_, select, true
from sqlalchemy.orm import Session, defer

from activities.reports import Report, Scope
from activities.requesting_party.commitments import committed, demand
from domain.explanations import cause_of, look_up
from domain.parties import Party
from domain.working_days import monday_of
from schemas.sheets import Sheet
from storage.tables.requesting_party import Authorisation, AuthorisedRow, Commitment, Demand, Migration

_HOME = ("CHF Device ID", "MPAN", "MPRN", "SMSO", "Group", "Migration day")
_WEEK = timedelta(days=7)


def _ended(scope: Scope) -> Select[Migration]:
    theirs = or_(Migration.electricity_supplier == scope.supplier, Migration.gas_supplier == scope.supplier)
    query = select(Migration).where(scope.covers(Migration.ended_at), theirs if scope.supplier else true())
    light = query.options(defer(Migration.site), defer(Migration.consents), defer(Migration.timeline))
    return light.order_by(Migration.id).execution_options(yield_per=1000)


def _home(migration: Migration, scope: Scope) -> Sequence[object]:
    """A supplier sees the supply points that are its own."""
    mpan = migration.mpan if scope.allows(migration.electricity_supplier) else None
    mprn = migration.mprn if scope.allows(migration.gas_supplier) else None
    return migration.chf, mpan, mprn, migration.smso, migration.group, migration.day


def failures(session: Session, scope: Scope) -> Sheet:
    def rows() -> Iterator[Sequence[object]]:
        for each in session.scalars(_ended(scope)):
            for step in each.outcome.failed_steps if each.outcome else ():
                about = (found.meaning, found.who, found.action) if (found := look_up(step)) else (None,) * 3
                yield *_home(each, scope), each.outcome and each.outcome.result, each.ended_at, step, *about

    return Sheet((*_HOME, "Outcome", "Ended (UTC)", "FailedStepNumber", "Meaning", "Who", "Action"), rows())


def outcomes(session: Session, scope: Scope) -> Sheet:
    def rows() -> Iterator[Sequence[object]]:
        for each in session.scalars(_ended(scope)):
            if outcome := each.outcome:
                cause = cause_of(outcome)
                yield (
                    *_home(each, scope),
                    each.dormant,
                    outcome.result,
                    each.ended_at,
                    outcome.reason_code,
                    cause and cause.meaning,
                )

    return Sheet((*_HOME, "Dormant", "Outcome", "Ended (UTC)", "Reason code", "Cause"), rows())


def validation_response(session: Session, which: ColumnElement[bool]) -> Sheet:
    """The Migration Authorisation Validation Response (MEHRS 2.3.2), which also gives the notice of TMAD 4.37."""
    row, file = AuthorisedRow, Authorisation
    query = select(file.name, row.line, row.mpan, row.mprn, row.day, row.reason_code, row.note)
    found = session.execute(query.join(file, file.id == row.authorisation).where(which).order_by(file.id, row.line))
    return Sheet(
        ("File", "Line", "MPAN", "MPRN", "Result", "Migration day", "Reason code", "Note"),
        ((*named, "refused" if code else "booked", day, code, note) for *named, day, code, note in found),
    )


def _theirs(scope: Scope) -> ColumnElement[bool]:
    return Authorisation.supplier == scope.supplier if scope.supplier else true()


def validations(session: Session, scope: Scope) -> Sheet:
    return validation_response(session, _theirs(scope) & scope.covers(Authorisation.received_at))


def completions(session: Session, scope: Scope) -> Sheet:
    row, file = AuthorisedRow, Authorisation
    query = select(file.name, row.line, row.mpan, row.mprn, row.chf, Migration.ended_at, Migration.outcome)
    query = query.join(file, file.id == row.authorisation).join(Migration, Migration.id == row.migration)
    found = session.execute(query.where(_theirs(scope), scope.covers(Migration.ended_at)).order_by(file.id, row.line))
    return Sheet(
        ("File", "Line", "MPAN", "MPRN", "CHF Device ID", "Ended (UTC)", "Outcome", "Reason code", "Failed steps"),
        ((*named, end.result, end.reason_code, " ".join(end.failed_steps)) for *named, end in found if end),
    )


def _this_week(scope: Scope) -> date:
    return monday_of(scope.as_of.date())


def against_commitment(session: Session, scope: Scope) -> Sheet:
    """For the four Migration Weeks before this one (MEHRS 2.2.1)."""
    weeks, row, file = [_this_week(scope) - back * _WEEK for back in (4, 3, 2, 1)], AuthorisedRow, Authorisation
    counts = select(row.week, file.smso, file.supplier, func.count(), func.count(row.day))
    counts = counts.join(file, file.id == row.authorisation).where(row.week.in_(weeks))
    received = {
        (week, smso, supplier): (sent, booked)
        for week, smso, supplier, sent, booked in session.execute(counts.group_by(row.week, file.smso, file.supplier))
        if week
    }
    promised: Counter[tuple[date, str, str]] = Counter()
    for smso in session.scalars(select(Demand.smso).distinct()).all():
        for day in (week + timedelta(days=each) for week in weeks for each in range(7)):
            promised.update(
                {(monday_of(day), smso, supplier): count for supplier, count in committed(session, smso, day).items()}
            )
    return Sheet(
        ("Migration Week", "SMSO", "Supplier", "Committed", "Authorisations received", "Booked"),
        (
            (*key, promised[key], *received.get(key, (0, 0)))
            for key in sorted({*received, *promised})
            if scope.allows(key[2])
        ),
    )


def demand_summary(session: Session, scope: Scope) -> Sheet:
    """TMAD 4.8(c). It names no supplier. A scaled commitment is shared among the distributors pro rata."""
    totals: Counter[tuple[date, str, str]] = Counter()
    for each in session.scalars(
        select(Commitment).where(Commitment.day >= _this_week(scope), Commitment.demand > 0)
    ).all():
        week = monday_of(each.day)
        for distributor, count in demand(session, each.smso, week)[each.day][each.supplier].items():
            totals[week, each.smso, distributor] += round(count * each.committed / each.demand)
    return Sheet(
        ("Migration Week", "SMSO", "Distributor", "Committed"), [(*key, n) for key, n in sorted(totals.items())]
    )


def forecast_summary(session: Session, scope: Scope) -> Sheet:
    """TMAD 4.6, from each supplier's latest forecast for each SMSO."""
    rows = session.scalars(select(Demand).where(Demand.forecast).order_by(Demand.notified_at)).all()
    latest, totals = {(each.supplier, each.smso): each.key for each in rows}, Counter[tuple[date, str]]()
    for each in rows:
        if each.key == latest[each.supplier, each.smso] and each.day >= _this_week(scope):
            totals[each.day, each.smso] += each.installations
    return Sheet(("Day", "SMSO", "Forecast"), [(*key, count) for key, count in sorted(totals.items())])


REPORTS: Mapping[str, Report] = {
    name: Report(title, Party.REQUESTING_PARTY, build)
    for name, title, build in (
        ("2", "Report 2: each failed step", failures),
        ("6", "Report 6: each home's outcome", outcomes),
        ("8", "Report 8: authorisations against commitments, for the last four weeks", against_commitment),
        ("10", "Report 10: the Validation Response to each row", validations),
        ("completion", "Completion Response: how each authorised row ended", completions),
        ("demand", "Demand summary: commitments by week and distributor", demand_summary),
        ("forecast", "Forecast summary: homes by day and SMSO", forecast_summary),
    )
}
