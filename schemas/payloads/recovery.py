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
    """The input of `Recovery`: the stuck homes, and which way to take them."""

    homes: tuple[Eui64, ...] = Field(min_length=1, max_length=MOST_HOMES)
    """The CHF IDs of the homes."""
    way: Way | None = None
    """The way to take every home. With None, each takes the safest that is open to it."""
    dry_run: bool = False


class RecoveredHome(Value):
    """What a `Recovery` did with one home, or would do in a dry run."""

    chf: Eui64
    was: Result | None = None
    found: Examination | None = None
    """What the S1SP found on the devices. Only a dry run gives it, as a thousand would be too large for a result."""
    open_ways: tuple[Way, ...] = ()
    way: Way | None = None
    """The way that was taken, or that would be."""
    outcome: Result | None = None
    note: str = ""


class RecoveryResult(Value):
    """The result of `Recovery`, home by home."""

    homes: tuple[RecoveredHome, ...]
    left: int
    """How many are still stranded or part-commissioned, and not written off."""


class StuckHome(Value):
    """A stranded or part-commissioned home that a `Recovery` is to examine."""

    task: HomeTask
    was: Result
    ended_at: datetime
    """When its last try ended. A home that has moved on since it was examined is told by this, and left alone."""
    why_no_record: str | None = None
    """What is wrong with the SMSO's record, if a new MCF could not be made from it."""


class StuckHomes(Value):
    """The homes of a `Recovery`, sorted into those that are stuck and the others."""

    stuck: tuple[StuckHome, ...]
    others: tuple[RecoveredHome, ...]
    policy: Policy


class Decision(Value):
    """The way that a `Recovery` has chosen for one stuck home."""

    home: StuckHome
    way: Way
    in_inventory: bool


class Decisions(Value):
    """The input of `reopen_homes`: a decision for each stuck home."""

    decisions: tuple[Decision, ...]


class RecoveryStanding(Value):
    """A home's result, if it has ended, and whether it still counts as stuck."""

    result: Result | None
    is_stuck: bool


class Standings(Value):
    """How each home of a `Recovery` stands, by CHF ID."""

    homes: dict[str, RecoveryStanding]
