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
"""The reason with which workflows are terminated after a restore. Such a termination is not taken as a cancellation."""


class Restart(StrEnum):
    """What became of the run whose work a new run resumes."""

    RESET = "reset"
    LOST = "lost"
    """The run's parent was started again, or the run ended or vanished with work left."""
    TERMINATED = "terminated"
    """The run was terminated, or it failed. The new run acts as one that has been cancelled."""


class RestartableJob(Value):
    """The base of the input of a workflow that can resume an earlier run's work."""

    restart: Restart | None = None


class FileJob(Value):
    """The input of `Authorisation`, `DormantReply` and `EarlyValidation`."""

    file: str
    """A path on the worker's machine.

    A relative one is looked for in the state folder, then in the worker's directory.
    """
    password_file: str | None = None
    """The path of the file that has a zip's password. By default it is looked for beside the zip."""
    folder_of: str | None = None
    """The Signifier of the supplier in whose folder it was found, and whose file it must therefore be."""


class DemandJob(Value):
    """The input of `Demand`: the path of a supplier's file of demand or forecasts."""

    file: str
    forecast: bool = False
    """Whether it is an Indicative Migration Forecast (TMAD 4.5), which commits nobody to anything."""


class WeekJob(Value):
    """The input of `MigrationWeek`: the week's Monday."""

    week: date

    @property
    def workflow_id(self) -> str:
        return f"migration-week-{self.week}"


class DemandResult(Value):
    """The result of `Demand`: how many rows the file had, and for which weeks it was in time."""

    rows: int
    weeks: tuple[date, ...]
    """The weeks for which the file came in time."""
    late_weeks: tuple[date, ...]


class DormantJob(Value):
    """The input of `DormantHomes`: which of an SMSO's Dormant homes to schedule."""

    smso: Smso
    homes: tuple[Eui64, ...] = ()
    """The CHF IDs of the homes. By default, every Dormant home of the SMSO is scheduled."""
    not_before: date | None = None
    tries: int = Field(default=3, ge=1, le=10)
    """How often a home is scheduled, at most (MEHRS 4.1)."""


class DormantResult(Value):
    """The result of `DormantHomes`."""

    scheduled: int = 0
    """How many homes were scheduled, counting a home again each time that it is rescheduled."""
    refused: int = 0
    migration_days: tuple[str, ...] = ()


class ReplyResult(Value):
    """The result of `DormantReply`: how many of the reply's rows were used."""

    rows: int
    used: int
    unused_lines: tuple[int, ...]
    """The first few hundred lines whose homes are not the supplier's, or are no longer waiting for their day."""
    already_taken: bool = False


class WithdrawalJob(Value):
    """The input of `Withdrawal`: the homes to withdraw, and who asks."""

    homes: tuple[Eui64, ...] = Field(min_length=1, max_length=1000)
    """The CHF IDs of the homes."""
    supplier: str | None = None
    """The Signifier of the supplier that asks, which may withdraw only its own. An operator gives none."""


class WithdrawalResult(Value):
    """The result of a withdrawal: which homes were withdrawn, which were too late, and which were not booked."""

    count: int
    withdrawn: tuple[str, ...]
    """The first few hundred homes that were withdrawn.

    In group DA they include the supplier's other homes of the same day (TMAD 4.23A).
    """
    too_late: tuple[str, ...]
    not_booked: tuple[str, ...]


class RefusedRow(Value):
    """A row of an authorisation that was refused, and why."""

    line: int
    reason_code: str
    meaning: str


class AuthorisationResult(Value):
    """The result of `Authorisation`: how many rows were booked, and which were refused."""

    rows: int
    booked: int
    refusals: tuple[RefusedRow, ...]
    """The first few hundred rows that were refused."""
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
    """The path of the MVF, relative to the state folder."""
    passed: int = 0
    failed_steps: dict[str, int] = Field(default_factory=dict)
    """How many homes failed each step of Table 5.10."""


class EarlyValidationResult(Value):
    """The result of `EarlyValidation`: a verdict on each MCF."""

    files: tuple[EarlyVerdict, ...]
    refusals: tuple[RefusedRow, ...]
    """Rows of an authorisation that did not get as far as an MCF."""


class DayJob(RestartableJob):
    """The input of `MigrationDay`: one SMSO, and one day."""

    smso: Smso
    day: date
    policy: Policy = Policy()
    shift: int = 1
    """Which of the day's workflows this is, from 1. A day with very many file sets is run by several in turn."""

    @property
    def workflow_id(self) -> str:
        return self.id_of(self.smso, self.day) + f"-shift-{self.shift}" * (self.shift > 1)

    @property
    def next_shift(self) -> "DayJob":
        return self.model_copy(update={"shift": self.shift + 1})

    @staticmethod
    def id_of(smso: str, day: date) -> str:
        """Return the workflow ID of the first MigrationDay of this SMSO and day."""
        return f"migration-day-{smso}-{day}"


class HomeRef(Value):
    """A home in a file set, with what has already been done to it in earlier file sets."""

    chf: Eui64
    migration: int
    """The Requesting Party's number for this try at migrating the home, which resubmissions share."""
    suppliers: tuple[str, ...] = ()
    resubmissions: int = 0
    cut_over: bool = False
    past_no_return: bool = False
    has_dormant_meter: bool = False
    deferrals: int = 0
    """How many of its resubmissions were only for a pause or a breaker."""
    recovery: Mode | None = None
    smso: str = ""
    """The SMSO with which the home was booked. If empty, it is the usual one of the home's group."""
    id_suffix: str = ""
    """A suffix for its Installation's ID, needed if one that an operator started has taken the usual ID."""

    @property
    def workflow_id(self) -> str:
        return f"installation-{self.chf}{self.id_suffix}"


class HomeJob(RestartableJob):
    """The input of an `Installation` that an operator starts."""

    chf: Eui64


class FilesJob(RestartableJob):
    """The input of a `FileSet` whose files were made elsewhere."""

    files: tuple[str, ...] = Field(min_length=1, max_length=3)
    """The paths of the MCF, then of the MGF and the MEF if there are any. Those two can also be handed in later."""


class Outside(Value):
    """The Migration Header of an external file set, and its failure if it has one. Each of its parts is given this."""

    header: MigrationHeader
    failure: Failure | None


class FileSetJob(RestartableJob):
    """The input of a `FileSet` that one of our own workflows starts."""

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
        """Return the mode of the recovery that cut this file set, or None if no recovery did."""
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
    """How many homes of an MCF from elsewhere the SMSO does not have, or are booked or migrated already."""


class Gate(StrEnum):
    """Where an Installation waits for its FileSet."""

    VALIDATION = "validation"
    FILE_SET = "file set"
    COMMISSIONING_FILE = "commissioning file"


class GateRelease(Value):
    """The signal with which a FileSet lets an Installation go on, or fails it."""

    gate: Gate
    header: MigrationHeader | None
    failure: Failure | None = None


class Stage(StrEnum):
    """The stage that an Installation has reached."""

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
    """The signal with which an Installation tells its FileSet that it has reached a stage."""

    chf: Eui64
    stage: Stage
    prepay: bool = False
    failed: tuple[FailedCheck, ...] = ()
    restarted: bool = False
    """Whether the Installation resumes an earlier run, and so may have missed its `GateRelease`."""
    file_set_run: str | None = None


class ContinuationState(Value):
    """What an Installation hands to its next run, when a long retry schedule has filled its history."""

    activity: str
    first_attempt_at: datetime
    attempts_made: int
    cancelled: bool
    timeline: tuple[Moment, ...]


class InstallationJob(RestartableJob):
    """The input of an `Installation` that a FileSet starts."""

    home: HomeRef
    group: GroupId
    commissioned_by_dcc: bool
    policy: Policy = Policy()
    validation: GateRelease | None = None
    """The release from the first gate, given here if the MVF came before the workflow began."""
    file_set_run: str | None = None
    """The name of its FileSet's run, if that is not the first, so that no other run acts on its signals."""
    is_brief: bool = False
    """Whether the workflow keeps its history short.

    A patch marker would say so too, but costs a write to the index for each home.
    """
    carried: ContinuationState | None = None

    @classmethod
    def standing_in_for(cls, chf: str) -> Self:
        """Return a placeholder job for an Installation that an operator starts.

        That workflow leaves the work to the Installation in the home's file set.
        """
        return cls(home=HomeRef(chf=chf, migration=0), group=GroupId.AA, commissioned_by_dcc=True)


class UtrnPeriodJob(Value):
    """The input of `UtrnPeriod`: a meter, and when its UTRN Period ends."""

    device_id: Eui64
    ends: AwareDatetime
    s1sp: str = Party.S1SP

    @property
    def workflow_id(self) -> str:
        return f"utrn-period-{self.device_id}"


class RenewalJob(Value):
    """The input of `KeyRenewal`: the homes that still have keys from their MEF."""

    homes: tuple[Eui64, ...]
    migrated_at: AwareDatetime
    policy: Policy = Policy()
    is_overdue: bool = False
    """Whether an earlier run has raised the Incident."""
    attempts_made: int = Field(default=0, ge=0)
    s1sp: str = Party.S1SP


class RenewalResult(Value):
    """The result of `KeyRenewal`: the homes whose keys it did not replace."""

    not_renewed: tuple[str, ...]


class RequestJob(Value):
    """The input of `ServiceRequest`: a User's request, and its date if it is future-dated."""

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
    """The state of a User's request after an attempt or at its end, with its Response Code."""

    state: str
    code: str | None = None


class DeliveryJob(Value):
    """The input of `Delivery`: the User whose messages are to be posted to its URL."""

    user_id: Eui64
    failures: int = Field(default=0, ge=0, le=9)
    """How many tries in a row have failed, in the runs before this one."""
    next_try: AwareDatetime | None = None

    @property
    def workflow_id(self) -> str:
        return f"delivery-{self.user_id}"


class UpkeepResult(Value):
    """The result of `InventoryUpkeep`: how many devices it suspended, restored and removed."""

    suspended: int
    restored: int
    removed: int


class ReportJob(Value):
    """The input of `SupplierReports`: the reports to deliver, by number or name."""

    reports: tuple[
        Literal["2", "6", "8", "10", "completion", "demand", "forecast", "summary", "site-visits", "wan-audit"], ...
    ]


class Wait(Value):
    """Something that a workflow is waiting for, and until when."""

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
