"""Cutting a day's homes into file sets, and recording how each ends."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from activities.requesting_party import day_checks
from activities.requesting_party.products import or_flaw
from activities.requesting_party.sites import draft
from domain.groups import GROUPS
from domain.outcomes import WITH_THE_DCC, Outcome, Result
from domain.policy import Policy
from domain.reason_codes import lowest
from schemas.calls import SmsoHome
from schemas.jobs import Candidate, DayJob, FileSetJob, Outside
from storage.reference import Lists
from storage.tables.requesting_party import FileSet, Migration, State


def of_day(day: DayJob, *states: State) -> Select[Migration]:
    """Dormant homes first (TMAD 4.24), then priority ones (4.3), then in the order of their booking."""
    query = select(Migration).where(Migration.smso == day.smso, Migration.day == day.day, Migration.state.in_(states))
    return query.order_by(Migration.dormant.desc(), Migration.priority.desc(), Migration.id)


def review(
    migration: Migration, home: SmsoHome | None, distributor: str | None, lists: Lists, day: DayJob, now: datetime
) -> None:
    verdict = lowest(day_checks.problems(migration, home, lists, day.policy, now), migration.group)
    verdict = or_flaw(verdict, home)
    if home and not verdict:
        drafted = draft(home, migration.consents, lists, distributor)
        migration.site, migration.kind = drafted.site, drafted.kind
        migration.commissioned_by_dcc, migration.state = drafted.commissioned_by_dcc, State.READY
        verdict = lowest(day_checks.missing_certificates(migration, drafted.site), migration.group)
    if verdict:
        refuse(migration, verdict.code, now, f"{verdict.cause}.")


def cut_one(session: Session, day: DayJob, key: str, now: datetime, owner: str | None = None) -> FileSetJob | None:
    first = session.scalar(of_day(day, State.READY).limit(1))
    if first is None:
        return None
    alike = of_day(day, State.READY).where(Migration.kind == first.kind).limit(day.policy.file_set_size)
    return make_file_set(session, session.scalars(alike).all(), day.policy, key, now, owner=owner)


def make_file_set(
    session: Session,
    members: Sequence[Migration],
    policy: Policy,
    key: str,
    now: datetime,
    outside: Outside | None = None,
    owner: str | None = None,
) -> FileSetJob:
    """`owner` is the ID of the workflow that is to start it."""
    first = members[0]
    session.add(file_set := FileSet(cut_by=key, owner=owner))
    session.flush()
    for each in members:
        each.state, each.file_set, each.began_at = State.RUNNING, file_set.number, each.began_at or now
    file_set.job = job = FileSetJob(
        number=file_set.number,
        group=first.group,
        commissioned_by_dcc=first.commissioned_by_dcc,
        policy=policy,
        outside=outside,
        authorised_until=max(map(day_checks.expiry, members)),
        homes=tuple(
            Candidate(
                chf=each.chf,
                migration=each.id,
                suppliers=tuple(each.suppliers),
                resubmissions=each.resubmissions,
                cut_over=each.cut_over,
                past_no_return=each.past_no_return,
                has_dormant_meter=each.has_dormant_meter,
                smso=each.smso,
                id_suffix=f"-set-{file_set.number}" if owner == f"installation-{each.chf}" else "",
            )
            for each in members
        ),
    )
    return job


def refuse(migration: Migration, code: str, now: datetime, note: str = "") -> None:
    unchanged = {"cut_over": migration.cut_over, "past_no_return": migration.past_no_return}
    result = Result.STRANDED if migration.cut_over else Result.NOT_STARTED
    outcome = Outcome(chf=migration.chf, result=result, reason_code=code, note=note, **unchanged)
    record(migration, outcome, now)


def record(migration: Migration, outcome: Outcome, now: datetime) -> None:
    migration.outcome, migration.stopped_by = outcome, None
    migration.cut_over, migration.past_no_return = outcome.cut_over, outcome.past_no_return
    if outcome.result is Result.RESUBMITTED:
        # A home that has been cut over must reach an Installation, as nothing else can roll it back.
        migration.state = State.READY if outcome.cut_over else State.BOOKED
        migration.resubmissions += 1
        return
    migration.state, migration.ended_at = State.ENDED, now
    no_second_try = outcome.past_no_return and not GROUPS[migration.group].resubmits  # MEHRS 2.6.5
    if outcome.result not in WITH_THE_DCC and not no_second_try:
        migration.claim = None
