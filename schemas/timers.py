"""What the workflows `FileSetWindow` and `DcoCustody` are given, and what they return."""

from domain.groups import DCO_FILE_SET, GROUPS, GroupId
from domain.identifiers import MigrationHeader
from domain.model import Value
from domain.parties import FileType, Party
from domain.policy import Policy

TIMER_WORKFLOWS = ("FileSetWindow", "DcoCustody")
WINDOW_CLAUSES = {Party.S1SP: "5.24", Party.DCO: "5.18"}
"""The clause of the TMAD that gives each party its 24 hours."""
CUSTODY_CLAUSE = "5.16"


def timer_id(clause: str, file_set_id: str) -> str:
    """Return the ID of the workflow that runs this clause's timer for a file set, like `tmad-5.24-file-set-AA-17`."""
    return f"tmad-{clause}-{file_set_id}"


class TimerJob(Value):
    """Whose timer it is, and for which files."""

    group: GroupId
    header: MigrationHeader
    party: Party
    policy: Policy = Policy()

    @property
    def required_files(self) -> tuple[FileType, ...]:
        """The party's Required File Set."""
        return tuple(sorted(DCO_FILE_SET if self.party is Party.DCO else GROUPS[self.group].s1sp_file_set))


class TimerResult(Value):
    has_expired: bool
    """Whether the time ran out, and the party has discarded something."""
    what_happened: str


class CompletionQuestion(Value):
    """Asks whether a party holds all of these files."""

    header: MigrationHeader
    required: tuple[FileType, ...]
