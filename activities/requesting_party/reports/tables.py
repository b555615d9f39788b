"""The Requesting Party's reports. Their layouts are not published, so the columns are ours."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, datetime, timedelta

from sqlalchemy import ColumnElement, case, func, or_, select, true
from sqlalchemy.orm import Session, defer

from activities.common.reports import Audience, ReportDefinition, ReportScope
from activities.requesting_party.endings import endings, written_off_homes
from activities.requesting_party.file_sets.commitments import committed, demand
from activities.requesting_party.other_suppliers import handover_action
from activities.requesting_party.reports.daily_summary import migration_summary
from domain.explanations import cause_of, cause_of_refusal, explain_step
from domain.outcomes import Outcome, Result
from domain.parties import Party
from domain.remedies import Remedy
from domain.working_days import monday_of
from schemas.tabular.sheets import Sheet
from storage.tables.requesting_party import AuthorisationRecord, AuthorisedRow, Commitment, DemandRecord, Migration

_HOME = ("CHF Device ID", "MPAN", "MPRN", "SMSO", "Group", "Migration day")
_WEEK = timedelta(days=7)


def _ended(session: Session, scope: ReportScope) -> Iterator[tuple[Migration, Outcome, datetime]]:
    """Yield each ending in the scope, with its migration and its time.

    Every Responsible Supplier of a home is shown it, even one that did not authorise it (MEHRS 4.2).
    """
    ending = endings(scope).c
    query = select(Migration, ending.outcome, ending.ended_at).where(Migration.id == ending.migration)
    if scope.supplier:
        suppliers = (Migration.electricity_supplier, Migration.gas_supplier, Migration.other_supplier)
        query = query.where(or_(*(each == scope.supplier for each in suppliers)))
    light = query.options(*map(defer, (Migration.site, Migration.consents, Migration.timeline, Migration.outcome)))
    found = session.execute(light.order_by(Migration.id, ending.number).execution_options(yield_per=1000))
    return ((migration, outcome, ended_at) for migration, outcome, ended_at in found if outcome)


def _home(migration: Migration, scope: ReportScope) -> Sequence[object]:
    """Return the cells that name a home. A supplier sees only the supply points that are its own."""
    mpan = migration.mpan if scope.allows(migration.responsible_for(is_gas=False)) else None
    mprn = migration.mprn if scope.allows(migration.responsible_for(is_gas=True)) else None
    return migration.chf, mpan, mprn, migration.smso, migration.group, migration.day


def _next_step(migration: Migration, outcome: Outcome, supplier: str | None) -> tuple[str | None, str | None]:
    """Return who must act on an outcome, and how."""
    handover = handover_action(migration, supplier) if outcome.result is Result.COMMISSIONED else None
    if handover:
        return Remedy.HAND_OVER.who, handover
    cause = cause_of(outcome, is_dormant=migration.dormant)
    return (cause.who, cause.action) if cause else (None, None)


def failures(session: Session, scope: ReportScope) -> Sheet:
    """Build Report 2, which has a row for each step that a home failed."""

    def rows() -> Iterator[Sequence[object]]:
        for each, outcome, ended_at in _ended(session, scope):
            for step in outcome.failed_steps:
                found = explain_step(step, outcome, is_dormant=each.dormant)
                about = (found.meaning, found.who, found.action) if found else (None,) * 3
                yield *_home(each, scope), outcome.result, ended_at, step, *about, outcome.supporting_data.get(step)

    columns = ("Outcome", "Ended (UTC)", "FailedStepNumber", "Meaning", "Who", "Action", "SupportingData")
    return Sheet((*_HOME, *columns), rows())


def outcomes(session: Session, scope: ReportScope) -> Sheet:
    """Build Report 6, which has a row for each ending, and for each authorised row that was refused on receipt."""

    def rows() -> Iterator[Sequence[object]]:
        for each, outcome, ended_at in _ended(session, scope):
            cause = cause_of(outcome)
            ending = (outcome.result, ended_at, outcome.reason_code, cause and cause.meaning)
            data = outcome.supporting_data.get(cause.code) if cause else None
            yield *_home(each, scope), each.dormant, *ending, *_next_step(each, outcome, scope.supplier), data
        yield from _refused_on_receipt(session, scope)

    columns = ("Dormant", "Outcome", "Ended (UTC)", "Reason code", "Cause", "Who", "Action", "SupportingData")
    return Sheet((*_HOME, *columns), rows())


def _refused_on_receipt(session: Session, scope: ReportScope) -> Iterator[Sequence[object]]:
    """Yield Report 6's rows for what was refused on receipt (MEHRS 2.3.2).

    They name no hub, as the home may be another supplier's.
    """
    row, file = AuthorisedRow, AuthorisationRecord
    query = select(row, file).where(file.id == row.authorisation, row.day.is_(None))
    query = query.where(_theirs(scope), scope.covers(file.received_at)).order_by(file.id, row.line)
    for each, sent in session.execute(query.execution_options(yield_per=1000)):
        cause = cause_of_refusal(each.reason_code or "", each.note)
        about = (cause.meaning, cause.who, cause.action) if cause else (None,) * 3
        home = (None, each.mpan, each.mprn, sent.smso, None, None)
        yield *home, None, "refused", sent.received_at, each.reason_code, *about, None


def validation_response(session: Session, which: ColumnElement[bool]) -> Sheet:
    """Build the Migration Authorisation Validation Response (MEHRS 2.3.2) for the files that `which` selects.

    It also gives the notice of TMAD 4.37.
    """
    row, file = AuthorisedRow, AuthorisationRecord
    result = case((row.reason_code.is_(None), "booked"), else_="refused")
    columns = {
        "File": file.name,
        "Line": row.line,
        "MPAN": row.mpan,
        "MPRN": row.mprn,
        "Result": result,
        "Migration day": row.day,
        "Reason code": row.reason_code,
        "Note": row.note,
        "Active Indicator": row.is_active,
        "Has Dormant meter": row.has_dormant_meter,
    }
    query = select(*columns.values()).where(file.id == row.authorisation, which)
    return Sheet(tuple(columns), map(tuple, session.execute(query.order_by(file.id, row.line))))


def _theirs(scope: ReportScope) -> ColumnElement[bool]:
    """Return the SQL condition for the authorisations that the scope's supplier may see."""
    return AuthorisationRecord.supplier == scope.supplier if scope.supplier else true()


def validations(session: Session, scope: ReportScope) -> Sheet:
    """Build Report 10, which is the Validation Response to each file that was received in the period."""
    return validation_response(session, _theirs(scope) & scope.covers(AuthorisationRecord.received_at))


def completions(session: Session, scope: ReportScope) -> Sheet:
    """Build the Completion Response, which says how each authorised row ended."""
    row, file, ending = AuthorisedRow, AuthorisationRecord, endings(scope).c
    query = select(file.name, row.line, row.mpan, row.mprn, row.chf, ending.ended_at, ending.outcome)
    query = query.where(file.id == row.authorisation, ending.migration == row.migration, _theirs(scope))
    found = session.execute(query.order_by(file.id, row.line, ending.number))
    return Sheet(
        ("File", "Line", "MPAN", "MPRN", "CHF Device ID", "Ended (UTC)", "Outcome", "Reason code", "Failed steps"),
        ((*named, end.result, end.reason_code, " ".join(end.failed_steps)) for *named, end in found if end),
    )


def _this_week(scope: ReportScope) -> date:
    return monday_of(scope.as_of.date())


def against_commitment(session: Session, scope: ReportScope) -> Sheet:
    """Build Report 8, which compares authorisations with commitments for the last four weeks (MEHRS 2.2.1)."""
    weeks, row, file = [_this_week(scope) - back * _WEEK for back in (4, 3, 2, 1)], AuthorisedRow, AuthorisationRecord
    counts = select(row.week, file.smso, file.supplier, func.count(), func.count(row.day))
    counts = counts.join(file, file.id == row.authorisation).where(row.week.in_(weeks))
    received = {
        (week, smso, supplier): (sent, booked)
        for week, smso, supplier, sent, booked in session.execute(counts.group_by(row.week, file.smso, file.supplier))
        if week
    }
    promised: Counter[tuple[date, str, str]] = Counter()
    for smso in session.scalars(select(DemandRecord.smso).distinct()).all():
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


def demand_summary(session: Session, scope: ReportScope) -> Sheet:
    """Build the summary of commitments by week and distributor, which names no supplier (TMAD 4.8(c)).

    A scaled commitment is shared among the distributors pro rata.
    """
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


def forecast_summary(session: Session, scope: ReportScope) -> Sheet:
    """Build the summary of forecasts, from each supplier's latest one for each SMSO (TMAD 4.6)."""
    rows = session.scalars(select(DemandRecord).where(DemandRecord.forecast).order_by(DemandRecord.notified_at)).all()
    latest, totals = {(each.supplier, each.smso): each.key for each in rows}, Counter[tuple[date, str]]()
    for each in rows:
        if each.key == latest[each.supplier, each.smso] and each.day >= _this_week(scope):
            totals[each.day, each.smso] += each.installations
    return Sheet(("Day", "SMSO", "Forecast"), [(*key, count) for key, count in sorted(totals.items())])


def site_visits(session: Session, scope: ReportScope) -> Sheet:
    """Build the list of the homes that were written off in the period, and so need a visit."""

    def rows() -> Iterator[Sequence[object]]:
        for each in session.scalars(written_off_homes().where(scope.covers(Migration.written_off_at))):
            suppliers = (each.responsible_for(is_gas=False), each.responsible_for(is_gas=True))
            if each.outcome and any(map(scope.allows, suppliers)):
                steps = " ".join(each.outcome.failed_steps)
                yield *_home(each, scope), each.outcome.result, steps, each.written_off_at

    return Sheet((*_HOME, "Outcome", "Failed steps", "Written off (UTC)"), rows())


def _report(
    title: str, build: Callable[[Session, ReportScope], Sheet], audience: Audience = Audience.SUPPLIERS
) -> ReportDefinition:
    return ReportDefinition(title, Party.REQUESTING_PARTY, build, audience)


REPORTS: Mapping[str, ReportDefinition] = {
    "2": _report("Report 2: each failed step", failures),
    "6": _report("Report 6: each home's outcome", outcomes),
    "8": _report("Report 8: authorisations against commitments, for the last four weeks", against_commitment),
    "10": _report("Report 10: the Validation Response to each row", validations),
    "completion": _report("Completion Response: how each authorised row ended", completions),
    "site-visits": _report("Site visits: homes that have been written off", site_visits),
    "demand": _report("Demand summary: commitments by week and distributor", demand_summary, Audience.ALL_PARTIES),
    "forecast": _report("Forecast summary: homes by day and SMSO", forecast_summary, Audience.ALL_PARTIES),
    "summary": _report(
        "Migration Summary Report: each supplier's day against its commitment",
        migration_summary,
        Audience.CONTROL_CENTRE,
    ),
}
