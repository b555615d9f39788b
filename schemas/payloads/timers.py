"""What the workflows `FileSetWindow` and `DcoCustody` are given, and what they return."""

from pydantic import AwareDatetime

from domain.identifiers import MigrationHeader
from domain.model import Value
from domain.parties import Party
from domain.policy import Policy

WINDOW_CLAUSES = {Party.S1SP: "5.24", Party.DCO: "5.18"}
"""The clause of the TMAD that gives each party its 24 hours."""
CUSTODY_CLAUSE = "5.16"


def timer_id(clause: str, file_set_id: str) -> str:
    """Return the ID of the workflow that runs this clause's timer for a file set, like `tmad-5.24-file-set-AA-17`."""
    return f"tmad-{clause}-{file_set_id}"


class TimerJob(Value):
    """The input of `FileSetWindow` and `DcoCustody`: whose timer it is, for which files, and from when."""

    party: Party
    header: MigrationHeader
    since: AwareDatetime
    """When the party authenticated the file that starts the timer."""
    policy: Policy = Policy()


class TimerResult(Value):
    """The result of `FileSetWindow` and `DcoCustody`."""

    has_expired: bool
    """Whether the time ran out. If not, the timer was stopped."""
    what_happened: str
