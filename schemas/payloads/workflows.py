"""What workflows are given, what they tell each other, and what they return.

All of it is in Temporal's histories, so it holds no key, no file's body, and no MPAN or MPRN.
"""

from datetime import date, datetime
from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, AwareDatetime, Field

from domain.checks import FailedCheck
from domain.groups import GroupId
from domain.identifiers import Eui64, MigrationHeader
from domain.model import Value
from domain.outcomes import Failure, Moment, Result
from domain.parties import SMSOS, Party
from domain.policy import Policy
from domain.recovery import Mode
from schemas.tabular.cells import one_of

Smso = Annotated[str, AfterValidator(one_of({name: name for name in SMSOS}))]


AFTER_A_RESTORE = "The records have been restored, and `smets1 reconcile` starts its work afresh."
"""The reason for a termination that is no cancellation."""


class Restart(StrEnum):
    """What became of the run whose work a new run takes up."""

    RESET = "reset"
    LOST = "lost"
    """Its parent was started again, or it ended or vanished with work left."""
    TERMINATED = "terminated"
    """Or it failed. The new run acts as one that has been cancelled."""


class RestartableJob(Value):
    restart: Restart | None = None


class FileJob(Value):
    """The input of `Authorisation`, `DormantReply` and `EarlyValidation`."""

    file: str
    """A path on the worker's machine. A relative one is looked for in the home, then in the worker's directory."""
    password_file: str | None = None
    """For a zip. By default it is looked for beside the zip."""
    folder_of: str | None = None
    """The Signifier of the supplier in whose folder it was found, and whose file it must therefore be."""


class DemandJob(Value):
    file: str
    forecast: bool = False
    """Whether it is an Indicative Migration Forecast (TMAD 4.5), which commits nobody to anything."""


class WeekJob(Value):
    week: date

    @property
    def workflow_id(self) -> str:
        return f"migration-week-{self.week}"


class DemandResult(Value):
    rows: int
    weeks: tuple[date, ...]
    """Those for which it came in time."""
    late_weeks: tuple[date, ...]


class DormantJob(Value):
    smso: Smso
    homes: tuple[Eui64, ...] = ()
    """Hubs' IDs. By default, every Dormant home of the SMSO."""
    not_before: date | None = None
    tries: int = Field(default=3, ge=1, le=10)
    """How often a home is scheduled, at most (MEHRS 4.1)."""


class DormantResult(Value):
    scheduled: int = 0
    """Counting a home again each time that it is rescheduled."""
    refused: int = 0
    migration_days: tuple[str, ...] = ()


class ReplyResult(Value):
    rows: int
    used: int
    unused_lines: tuple[int, ...]
    """The first few hundred whose homes are not the supplier's, or are no longer waiting for their day."""
    already_taken: bool = False


class WithdrawalJob(Value):
    homes: tuple[Eui64, ...] = Field(min_length=1, max_length=1000)
    """Hubs' IDs."""
    supplier: str | None = None
    """The Signifier of the supplier that asks, which may withdraw only its own. An operator gives none."""


class WithdrawalResult(Value):
    count: int
    withdrawn: tuple[str, ...]
    """The first few hundred. In group DA they include the supplier's other homes of the same day (TMAD 4.23A)."""
    too_late: tuple[str, ...]
    not_booked: tuple[str, ...]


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
    already_taken: bool = False
    """Whether the same signed file came before, so that nothing was done."""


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


class DayJob(RestartableJob):
    smso: Smso
    day: date
    policy: Policy = Policy()
    shift: int = 1
    """A day with very many file sets is run by several workflows in turn."""

    @property
    def workflow_id(self) -> str:
        return self.id_of(self.smso, self.day) + f"-shift-{self.shift}" * (self.shift > 1)

    @property
    def next_shift(self) -> "DayJob":
        return self.model_copy(update={"shift": self.shift + 1})

    @staticmethod
    def id_of(smso: str, day: date) -> str:
        return f"migration-day-{smso}-{day}"


class HomeRef(Value):
    """A home in a file set, and what earlier file sets have left done."""

    chf: Eui64
    migration: int
    """The Requesting Party's number for this try at migrating the home, which resubmissions share."""
    suppliers: tuple[str, ...] = ()
    resubmissions: int = 0
    cut_over: bool = False
    past_no_return: bool = False
    has_dormant_meter: bool = False
    deferrals: int = 0
    """Of its resubmissions, those that were only for a pause or a breaker."""
    recovery: Mode | None = None
    smso: str = ""
    """With none, its group's usual one."""
    id_suffix: str = ""
    """For its Installation, if the one that an operator started for the home has taken the usual ID."""

    @property
    def workflow_id(self) -> str:
        return f"installation-{self.chf}{self.id_suffix}"


class HomeJob(RestartableJob):
    """The input of an `Installation` that an operator starts."""

    chf: Eui64


class FilesJob(RestartableJob):
    """The input of a `FileSet` whose files were made elsewhere."""

    files: tuple[str, ...] = Field(min_length=1, max_length=3)
    """Paths: the MCF, then any of the MGF and the MEF. Those can also be handed in later."""


class Outside(Value):
    """How things stand with such a set, for one part of it."""

    header: MigrationHeader
    failure: Failure | None


class FileSetJob(RestartableJob):
    number: int
    group: GroupId
    commissioned_by_dcc: bool
    homes: tuple[HomeRef, ...] = Field(min_length=1)
    policy: Policy = Policy()
    outside: Outside | None = None
    authorised_until: AwareDatetime | None = None
    """When the last of its homes' authorisations runs out."""
    has_canary: bool = False

    @property
    def recovery(self) -> Mode | None:
        return self.homes[0].recovery

    @property
    def workflow_id(self) -> str:
        return f"file-set-{self.group}-{self.number}"


class Tally(Value):
    """The result of a `FileSet` or a `MigrationDay`."""

    outcomes: dict[Result, int] = Field(default_factory=dict)
    next_day: str | None = None
    """The ID of the MigrationDay that has taken the homes for which this one had no room."""
    passed_over: int = 0
    """Homes of an MCF from elsewhere that the SMSO does not have, or that are booked or migrated already."""


class Gate(StrEnum):
    """Where an Installation waits for its FileSet."""

    VALIDATION = "validation"
    FILE_SET = "file set"
    COMMISSIONING_FILE = "commissioning file"


class GateRelease(Value):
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


class StageReport(Value):
    """An Installation's word to its FileSet."""

    chf: Eui64
    stage: Stage
    prepay: bool = False
    failed: tuple[FailedCheck, ...] = ()
    restarted: bool = False
    """If so, it may have missed its word."""
    file_set_run: str | None = None


class ContinuationState(Value):
    """What an Installation hands to its next run, when a long retry schedule has filled its history."""

    activity: str
    first_attempt_at: datetime
    attempts_made: int
    cancelled: bool
    timeline: tuple[Moment, ...]


class InstallationJob(RestartableJob):
    home: HomeRef
    group: GroupId
    commissioned_by_dcc: bool
    policy: Policy = Policy()
    validation: GateRelease | None = None
    """Given where the MVF came before the workflow began."""
    file_set_run: str | None = None
    """Names the run of its FileSet, if that is not the first, so that no other run heeds its signals."""
    is_brief: bool = False
    """Whether it keeps its history short. A marker would say so too, but costs a write to the index for each home."""
    carried: ContinuationState | None = None

    @classmethod
    def standing_in_for(cls, chf: str) -> Self:
        """For an Installation that an operator starts, which leaves the work to the one in its file set."""
        return cls(home=HomeRef(chf=chf, migration=0), group=GroupId.AA, commissioned_by_dcc=True)


class UtrnPeriodJob(Value):
    device_id: Eui64
    ends: AwareDatetime
    s1sp: str = Party.S1SP

    @property
    def workflow_id(self) -> str:
        return f"utrn-period-{self.device_id}"


class RenewalJob(Value):
    homes: tuple[Eui64, ...]
    migrated_at: AwareDatetime
    policy: Policy = Policy()
    is_overdue: bool = False
    """Whether an earlier run has raised the Incident."""
    attempts_made: int = Field(default=0, ge=0)
    s1sp: str = Party.S1SP


class RenewalResult(Value):
    not_renewed: tuple[str, ...]


class RequestJob(Value):
    request_id: str
    due: AwareDatetime | None = None
    policy: Policy = Policy()

    @property
    def workflow_id(self) -> str:
        return f"service-request-{self.request_id}"


class RequestStanding(StrEnum):
    """What holds a request up, besides its date."""

    QUARANTINED = "quarantined"
    ALONE = "the request before it has not come"
    BEHIND = "the request before it has not ended"
    IN_LINE = "an earlier command to its device has not ended"
    READY = "ready"
    GONE = "deleted"


class RequestResult(Value):
    state: str
    code: str | None = None


class DeliveryJob(Value):
    user_id: Eui64
    failures: int = Field(default=0, ge=0, le=9)
    """How many tries in a row have failed, in the runs before this one."""
    next_try: AwareDatetime | None = None

    @property
    def workflow_id(self) -> str:
        return f"delivery-{self.user_id}"


class UpkeepResult(Value):
    suspended: int
    restored: int
    removed: int


class ReportJob(Value):
    reports: tuple[
        Literal["2", "6", "8", "10", "completion", "demand", "forecast", "summary", "site-visits", "wan-audit"], ...
    ]


class Wait(Value):
    what: str
    until: datetime | None = None

    def __str__(self) -> str:
        return self.what + (f", until {self.until:%Y-%m-%d %H:%M} UTC" if self.until else "")


class Snapshot(Value):
    """What every workflow answers to the query `progress`."""

    stage: str | None = None
    waiting: tuple[Wait, ...] = ()
    counts: dict[str, int] = Field(default_factory=dict)
    timeline: tuple[Moment, ...] = ()
