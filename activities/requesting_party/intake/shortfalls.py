"""Finding where the DCC will migrate materially fewer homes in a week than committed (TMAD 4.14, MEHRS 2.2.1)."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.requesting_party.file_sets.commitments import committed, room
from domain.commitment import scale
from domain.policy import Policy
from domain.settings import Settings
from domain.working_days import start_of
from schemas.tabular.sheets import Sheet
from storage.tables.requesting_party import COMMITTED_TO, DemandRecord, Migration

_NOT_BEGUN_IN_TIME = ("MA101", "MA510")


class _Outlook(NamedTuple):
    """One supplier's commitment for one SMSO and day, beside how many homes are now expected."""

    smso: str
    day: date
    committed: int
    expected: int
    cause: str


@dataclass(frozen=True)
class Shortfall:
    """One supplier's week, with each day's commitment and how many homes are now expected."""

    supplier: str
    days: list[_Outlook]

    @property
    def missing(self) -> int:
        return sum(each.committed - each.expected for each in self.days)

    def is_material(self, policy: Policy) -> bool:
        promised = sum(each.committed for each in self.days)
        return self.missing > 0 and 100 * self.missing >= policy.material_shortfall_percent * promised

    def as_sheet(self) -> Sheet:
        return Sheet(("SMSO", "Day", "Migration Demand Commitment", "Expected", "Cause"), self.days)


def shortfalls(session: Session, week: date, policy: Policy, settings: Settings, now: datetime) -> list[Shortfall]:
    """Return each supplier's shortfall for the week, where it is material."""
    outlooks = defaultdict(list)
    for smso in session.scalars(select(DemandRecord.smso).distinct().order_by(DemandRecord.smso)).all():
        for day in (week + timedelta(days=each) for each in range(7)):
            for supplier, outlook in _outlooks(session, smso, day, policy, settings, now):
                outlooks[supplier].append(outlook)
    found = (Shortfall(supplier, days) for supplier, days in outlooks.items())
    return [each for each in found if each.is_material(policy)]


def _outlooks(
    session: Session, smso: str, day: date, policy: Policy, settings: Settings, now: datetime
) -> Iterator[tuple[str, _Outlook]]:
    """Yield each supplier that has a commitment for the day, with what it can now expect."""
    promised = committed(session, smso, day)
    if not promised:
        return
    if settings.is_decommissioned(start_of(day)):
        expected, cause = dict.fromkeys(promised, 0), "The Requesting Party will have been decommissioned."
    elif day < now.date():
        expected, cause = _less_those_missed(session, smso, day, promised), "Homes could not be begun in time."
    else:
        expected = scale(promised, room(session, smso, day, policy), policy.flat_allocation)
        cause = "The day has less room than when the commitment was made."
    for supplier, count in promised.items():
        yield supplier, _Outlook(smso, day, count, expected[supplier], cause if expected[supplier] < count else "")


def _less_those_missed(session: Session, smso: str, day: date, promised: dict[str, int]) -> dict[str, int]:
    """Return a past day's commitments, less the homes that the DCC did not begin in time.

    A home that was never authorised, or that failed a check, is no shortfall of the DCC's.
    """
    homes = select(COMMITTED_TO, Migration.outcome, Migration.began_at)
    homes = homes.where(Migration.smso == smso, Migration.day == day, ~Migration.dormant, Migration.withdrawn.is_(None))
    begun, missed = Counter[str | None](), Counter[str | None]()
    for supplier, outcome, began_at in session.execute(homes):
        if outcome and outcome.reason_code in _NOT_BEGUN_IN_TIME:
            missed[supplier] += 1
        elif began_at:
            begun[supplier] += 1
    return {
        supplier: count - min(missed[supplier], max(count - begun[supplier], 0)) for supplier, count in promised.items()
    }
