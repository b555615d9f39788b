"""What workflows are given, what they tell each other, and what they return.

All of it is in Temporal's histories, so it holds no key, no file's body, and no MPAN or MPRN.
"""

from datetime import date, datetime
from enum import StrEnum

from pydantic import Field

from domain.checks import FailedCheck
from domain.groups import GroupId
from domain.identifiers import Eui64, MigrationHeader
from domain.model import Value
from domain.outcomes import Failure, Result
from domain.policy import Policy


class FileJob(Value):
    """The input of `Authorisation` and of `EarlyValidation`."""

    file: str
    """A path on the worker's machine. A relative one is looked for in the home, then in the worker's directory."""


class RefusedRow(Value):
    line: int
    reason_code: str
    meaning: str


class AuthorisationResult(Value):
    rows: int
    booked: int
    refusals: tuple[RefusedRow, ...]
    """The first few hundred."""
    migration_days: tuple[str, ...]
    """The IDs of the workflows that carry on from here."""


class EarlyVerdict(Value):
    """What early validation made of one MCF."""

    file: str
    refused: FailedCheck | None = None
    """The step of Table 5.9 that it failed, if any."""
    validation_file: str | None = None
    """The path of the MVF, from the home."""
    passed: int = 0
    failed_steps: dict[str, int] = Field(default_factory=dict)
    """How many homes failed each step of Table 5.10."""


class EarlyValidationResult(Value):
    files: tuple[EarlyVerdict, ...]
    refusals: tuple[RefusedRow, ...]
    """Rows of an authorisation that did not get as far as an MCF."""


class DayJob(Value):
    smso: str
    day: date
    policy: Policy = Policy()

    @property
    def workflow_id(self) -> str:
        return f"migration-day-{self.smso}-{self.day}"


class Candidate(Value):
    """A home in a file set, and what earlier file sets have left done."""

    chf: Eui64
    migration: int
    """The Requesting Party's number for this try at migrating the home, which resubmissions share."""
    resubmissions: int = 0
    cut_over: bool = False
    past_no_return: bool = False

    @property
    def workflow_id(self) -> str:
        return f"installation-{self.chf}"


class FileSetJob(Value):
    number: int
    group: GroupId
    commissioned_by_dcc: bool
    homes: tuple[Candidate, ...]
    policy: Policy = Policy()

    @property
    def workflow_id(self) -> str:
        return f"file-set-{self.group}-{self.number}"


class Tally(Value):
    """The result of a `FileSet` or a `MigrationDay`."""

    outcomes: dict[Result, int] = Field(default_factory=dict)


class Gate(StrEnum):
    """Where an Installation waits for its FileSet."""

    VALIDATION = "validation"
    FILE_SET = "file set"
    COMMISSIONING_FILE = "commissioning file"


class Word(Value):
    """A FileSet's word to an Installation at a gate."""

    gate: Gate
    header: MigrationHeader | None
    failure: Failure | None = None


class Stage(StrEnum):
    CHECKING = "checking devices"
    VALIDATING = "waiting for the MVF"
    CUTTING_OVER = "cutting over"
    RETRYING_CUTOVER = "waiting to try cutover again"
    CUT_OVER = "waiting for the file set"
    INSTALLING = "installing"
    ASLEEP = "waiting for the hub or an operator"
    INSTALLED = "waiting for the SCF"
    COMMISSIONING = "commissioning"
    ROLLING_BACK = "rolling back"
    ENDED = "ended"


class Progress(Value):
    """An Installation's word to its FileSet."""

    chf: Eui64
    stage: Stage
    prepay: bool = False


class InstallationJob(Value):
    home: Candidate
    group: GroupId
    commissioned_by_dcc: bool
    policy: Policy = Policy()
    validation: Word | None = None
    """Given where the MVF came before the workflow began."""


class UtrnPeriodJob(Value):
    device_id: Eui64
    ends: datetime

    @property
    def workflow_id(self) -> str:
        return f"utrn-period-{self.device_id}"
