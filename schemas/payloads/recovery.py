"""What a `Recovery` is given and returns, and what its activities do. All of it is in Temporal's histories."""

from datetime import datetime

from pydantic import Field

from domain.identifiers import Eui64
from domain.model import Value
from domain.outcomes import Result
from domain.policy import Policy
from domain.recovery import Examination, Way
from schemas.payloads.activities import HomeTask
from schemas.payloads.workflows import RestartableJob

MOST_HOMES = 1000


class RecoveryJob(RestartableJob):
    homes: tuple[Eui64, ...] = Field(min_length=1, max_length=MOST_HOMES)
    """Hubs' IDs."""
    way: Way | None = None
    """With none, each home takes the safest that is open to it."""
    dry_run: bool = False


class RecoveredHome(Value):
    chf: Eui64
    was: Result | None = None
    found: Examination | None = None
    """Only in a dry run, as a thousand would be too large for a result."""
    open_ways: tuple[Way, ...] = ()
    way: Way | None = None
    """The one that was taken, or that would be."""
    outcome: Result | None = None
    note: str = ""


class RecoveryResult(Value):
    homes: tuple[RecoveredHome, ...]
    left: int
    """How many are still stranded or part-commissioned, and not written off."""


class StuckHome(Value):
    task: HomeTask
    was: Result
    ended_at: datetime
    """So that a home that has moved on since it was examined is left alone."""
    why_no_record: str | None = None
    """What is wrong with the SMSO's record, if a new MCF could not be made from it."""


class StuckHomes(Value):
    stuck: tuple[StuckHome, ...]
    others: tuple[RecoveredHome, ...]
    policy: Policy


class Decision(Value):
    home: StuckHome
    way: Way
    in_inventory: bool


class Decisions(Value):
    decisions: tuple[Decision, ...]


class RecoveryStanding(Value):
    result: Result | None
    is_stuck: bool


class Standings(Value):
    homes: dict[str, RecoveryStanding]
