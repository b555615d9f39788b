"""The canary and the breaker of each combination of device models.

A combination that has not migrated yet is let through a few homes at a time. One whose homes keep failing in the same
way is not let through at all, until an operator says so.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence

from sqlalchemy import bindparam, delete, func, insert, select
from sqlalchemy.orm import Session

from domain.checks import FailedCheck
from domain.explanations import look_up
from domain.groups import GroupId
from domain.incidents import Incident
from domain.outcomes import Failure
from domain.parties import Party
from domain.policy import Policy
from schemas.migration_files.installation import Smets1Installation
from schemas.payloads.safeguards import BreakerJob
from storage.tables.brakes import Combination, Trial
from storage.tables.requesting_party import Migration, State

STEP = "breaker"
_AFTER_CUTOVER = ("5.25.2.", "5.25.3.", "12.9.", "15.9.", "16.9.", "16.10.", "6.3.")
"""The steps at which a home's own devices or data fail. A lost file or a cancellation says nothing of its models."""
_ITS_TRIALS = Trial.combination == bindparam("key")
_ADD_TRIAL = insert(Trial)
_FORGET_ITS_EARLIER_TRIAL = delete(Trial).where(_ITS_TRIALS, Trial.migration == bindparam("home"))
_LATEST = select(Trial.number).where(_ITS_TRIALS).order_by(Trial.number.desc()).limit(bindparam("kept"))
_OLD = select(Trial.number).where(_ITS_TRIALS, Trial.number.not_in(_LATEST)).with_for_update(skip_locked=True)
_FORGET_OLD_TRIALS = delete(Trial).where(Trial.number.in_(_OLD))


def models_of(site: Smets1Installation) -> str:
    """Name the models of a home's certified devices, in one line."""
    details = ((kind, each.detail) for kind, each in site.certified_devices.items())
    return ", ".join(f"{kind} {each.manufacturer}/{each.model}/{each.firmware}" for kind, each in details)


def key_of(group: GroupId, site: Smets1Installation) -> str:
    """Return the key of a home's combination of group and device models."""
    return f"{group}-{hashlib.sha256(models_of(site).encode()).hexdigest()[:10]}"


def quotas(session: Session, keys: Iterable[str], policy: Policy) -> dict[str, int]:
    """Return how many more homes may be begun, of each combination that has a limit.

    A combination whose canaries have all ended, and have done well, is marked as proven here.
    """
    limits = {}
    for key in keys:
        row = _row(session, key)
        if row.incident:
            limits[key] = 0
        elif policy.canary and not row.is_proven:
            in_flight = _canaries(session, key)
            row.is_proven = not in_flight and _speak_well(_trials(session, key))
            limits |= {} if row.is_proven else {key: max(policy.canary - in_flight, 0)}
    return limits


def tripped(session: Session, key: str | None) -> Incident | None:
    """Return the Incident of the combination's breaker, if that is tripped."""
    row = session.get(Combination, key) if key else None
    return row.incident if row else None


def tripped_breakers(session: Session) -> list[BreakerJob]:
    rows = session.scalars(select(Combination).where(Combination.incident.is_not(None)))
    return [BreakerJob(combination=row.key, trip=row.trips) for row in rows if row.incident]


def note_trial(session: Session, migration: Migration, failure: Failure | None, policy: Policy) -> None:
    """Record a success or a failure, and trip the breaker if that is one too many."""
    failed, key = failure.checks[0] if failure and failure.checks else None, migration.combination
    says_nothing = failure and (failure.hub_asleep or not (failed and failed.step.startswith(_AFTER_CUTOVER)))
    if key is None or says_nothing or migration.recovery or tripped(session, key):
        return
    connection, kept = session.connection(), max(2 * policy.breaker, policy.canary, 1)
    connection.execute(_FORGET_ITS_EARLIER_TRIAL, {"key": key, "home": migration.id})
    connection.execute(_ADD_TRIAL, {"combination": key, "migration": migration.id, "failed": failed})
    connection.execute(_FORGET_OLD_TRIALS, {"key": key, "kept": kept})
    trials = _trials(session, key)[:kept] if failed else ()
    shared = _shared_failures(trials)
    if policy.breaker and len(shared) >= policy.breaker:
        row = _row(session, key)
        row.trips += 1
        row.incident = _incident(row, migration, shared, len(trials))


def reset(session: Session, job: BreakerJob) -> None:
    """Reset a breaker, if this is still its latest trip. It starts again with a canary, and nothing held against it."""
    row = session.get(Combination, job.combination)
    if row and row.incident and row.trips == job.trip:
        row.incident, row.is_proven = None, False
        session.execute(delete(Trial).where(Trial.combination == row.key))


def _row(session: Session, key: str) -> Combination:
    """Return the combination's record, and add one if it has none."""
    row = session.get(Combination, key) or Combination(key=key, is_proven=False, trips=0)
    session.add(row)
    return row


def _canaries(session: Session, key: str) -> int:
    """Count the combination's canaries that are still running."""
    running = select(func.count()).where(Migration.state == State.RUNNING, Migration.is_canary)
    return session.scalar(running.where(Migration.combination == key)) or 0


def _trials(session: Session, key: str) -> Sequence[Trial]:
    """Return the combination's recent results, the latest first."""
    return session.scalars(select(Trial).where(Trial.combination == key).order_by(Trial.number.desc())).all()


def _speak_well(trials: Sequence[Trial]) -> bool:
    """Return whether a home has succeeded, and no one step has failed most of the homes."""
    return any(each.failed is None for each in trials) and not _shared_failures(trials)


def _shared_failures(trials: Sequence[Trial]) -> list[FailedCheck]:
    """Return the failures at one step, if that is where most of the homes failed."""
    failures = [each.failed for each in trials if each.failed]
    for step, count in Counter(each.step for each in failures).most_common(1):
        if 2 * count > len(trials):
            return [each for each in failures if each.step == step]
    return []


def _incident(row: Combination, migration: Migration, shared: list[FailedCheck], tried: int) -> Incident:
    """Make the Incident for a breaker that has just tripped."""
    assert migration.site
    step, details = shared[0].step, {each.detail for each in shared}
    known = look_up(step)
    why = details.pop() if len(details) == 1 else known.meaning if known else "for several reasons"
    what = f"{len(shared)} of the last {tried} homes failed step {step} ({why})"
    share = f"They are of group {migration.group}, and have {models_of(migration.site)}"
    return Incident(
        key=f"breaker {row.key} {row.trips}",
        step=STEP,
        assigned_to=Party.CONTROL_CENTRE,
        summary=f"{what}. {share}. No more like them are cut over. Resolving this sends another canary.",
        category=2,
        combination=row.key,
    )
