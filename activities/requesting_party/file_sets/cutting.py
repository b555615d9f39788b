"""Cutting a day's homes into file sets, and recording how each ends."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy.orm import Session, defer

from activities.requesting_party.checks import day_checks
from activities.requesting_party.checks.products import or_flaw
from activities.requesting_party.checks.sites import draft
from activities.requesting_party.safeguards import admission, combinations
from activities.requesting_party.safeguards.admission import of_day as of_day
from domain.devices import Network
from domain.groups import GROUPS
from domain.outcomes import RESTORED, STUCK, WITH_THE_DCC, Outcome, Result
from domain.policy import Policy
from domain.reason_codes import lowest, reason_code
from schemas.payloads.workflows import DayJob, FileSetJob, HomeRef, Outside
from schemas.rpc.calls import SmsoHome
from storage.reference import Lists
from storage.tables.requesting_party import FileSetRecord, Migration, State

_WAITING_FOR_CANARY = "its combination of device models was waiting for its canary"


def review(
    migration: Migration, home: SmsoHome | None, distributor: str | None, lists: Lists, day: DayJob, now: datetime
) -> None:
    """Check one booked home on its migration day. Mark it ready for a file set if it passes, and otherwise end it."""
    if strand_if_moved(migration, home, now):
        return
    verdict = lowest(day_checks.problems(migration, home, lists, day.policy, now), migration.group)
    verdict = or_flaw(verdict, home)
    if home and not verdict:
        drafted = draft(home, migration.consents, lists, distributor)
        migration.site, migration.kind = drafted.site, drafted.kind
        migration.combination = combinations.key_of(migration.group, drafted.site)
        migration.commissioned_by_dcc, migration.state = drafted.commissioned_by_dcc, State.READY
        verdict = lowest(day_checks.missing_certificates(migration, drafted.site), migration.group)
    if verdict:
        refuse(migration, verdict.code, now, f"{verdict.cause}.")


def strand_if_moved(migration: Migration, home: SmsoHome | None, now: datetime) -> bool:
    """End the home as stranded if its hub is on the DCC's network and we have no record of that, as after a restore.

    Return whether it was so.
    """
    if home is None or home.network is not Network.DCC or migration.cut_over:
        return False
    code = reason_code(RESTORED.reason_code, migration.group)
    outcome = Outcome(chf=home.chf, result=Result.STRANDED, reason_code=code, failed=RESTORED.checks, cut_over=True)
    record(migration, outcome, now)
    return True


def cut_one(session: Session, day: DayJob, key: str, now: datetime, owner: str | None = None) -> FileSetJob | None:
    """Cut the day's next file set. Return None if no ready home may go now."""
    members = admission.next_members(session, day)
    return make_file_set(session, members, day.policy, key, now, owner=owner) if members else None


def end_expired_holds(session: Session, day: DayJob, now: datetime) -> datetime | None:
    """Refuse the held homes whose authorisations have ended. Return when the next one ends, if any home is left.

    Call this only when no ready home may go, as it takes them all to be held.
    """
    held = of_day(day, State.READY).options(defer(Migration.site), defer(Migration.timeline))
    expiries = []
    for migration in admission.one_by_one(session, held):
        if not day_checks.has_expired(migration, now):
            expiries.append(day_checks.expiry(migration))
            continue
        hold = admission.why_held(session, migration)
        note = f"Its authorisation ended while {hold.checks[0].detail if hold else _WAITING_FOR_CANARY}."
        refuse(migration, reason_code("MA101", migration.group), now, note)
    return min(expiries, default=None)


def make_file_set(
    session: Session,
    members: Sequence[Migration],
    policy: Policy,
    key: str,
    now: datetime,
    outside: Outside | None = None,
    owner: str | None = None,
) -> FileSetJob:
    """Record a new file set of these homes, mark them as running, and return its job.

    `key` is the task key of the activity that cuts it, and `owner` is the ID of the workflow that is to start it.
    """
    first = members[0]
    session.add(file_set := FileSetRecord(cut_by=key, owner=owner))
    session.flush()
    for each in members:
        each.state, each.file_set, each.began_at = State.RUNNING, file_set.number, each.began_at or now
    suffix = f"-set-{file_set.number}"
    file_set.job = job = FileSetJob(
        number=file_set.number,
        group=first.group,
        commissioned_by_dcc=first.commissioned_by_dcc,
        policy=policy,
        outside=outside,
        authorised_until=max(map(day_checks.expiry, members)),
        has_canary=any(each.is_canary for each in members),
        homes=tuple(candidate(each, suffix if owner == f"installation-{each.chf}" else "") for each in members),
    )
    return job


def candidate(migration: Migration, id_suffix: str = "") -> HomeRef:
    """Return the reference by which workflows know this try at the home."""
    return HomeRef(
        chf=migration.chf,
        migration=migration.id,
        suppliers=tuple(migration.suppliers),
        resubmissions=migration.resubmissions,
        cut_over=migration.cut_over,
        past_no_return=migration.past_no_return,
        has_dormant_meter=migration.has_dormant_meter,
        smso=migration.smso,
        deferrals=migration.deferrals,
        recovery=migration.recovery,
        id_suffix=id_suffix,
    )


def refuse(migration: Migration, code: str, now: datetime, note: str = "") -> None:
    """End a home that is not running, with a reason code. One that has been cut over is stranded."""
    unchanged = {"cut_over": migration.cut_over, "past_no_return": migration.past_no_return}
    result = Result.STRANDED if migration.cut_over else Result.NOT_STARTED
    outcome = Outcome(chf=migration.chf, result=result, reason_code=code, note=note, **unchanged)
    record(migration, outcome, now)


def record(migration: Migration, outcome: Outcome, now: datetime) -> None:
    """Store a home's outcome, and put it back to wait if it is resubmitted.

    Otherwise it ends, and its claim is released unless the DCC has the home or it may have no second try.
    """
    migration.outcome, migration.stopped_by = outcome, None
    migration.is_stuck, migration.is_canary = outcome.result in STUCK, False
    migration.cut_over, migration.past_no_return = outcome.cut_over, outcome.past_no_return
    if outcome.result is Result.RESUBMITTED:
        # A home that has been cut over must reach an Installation, as nothing else can roll it back.
        migration.state = State.READY if outcome.cut_over else State.BOOKED
        migration.resubmissions += 1
        migration.deferrals += outcome.failed_steps in (["paused"], [combinations.STEP])
        return
    migration.state, migration.ended_at = State.ENDED, now
    no_second_try = outcome.past_no_return and not GROUPS[migration.group].resubmits  # MEHRS 2.6.5
    if outcome.result not in WITH_THE_DCC and not no_second_try:
        migration.claim = None
