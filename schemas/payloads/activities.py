"""What activities are given and what they return. Like `schemas.jobs`, all of it is in Temporal's histories."""

from datetime import date, datetime
from enum import StrEnum

from pydantic import Field

from domain.checks import FailedCheck
from domain.groups import GroupId
from domain.identifiers import Eui64, MigrationHeader
from domain.model import Value
from domain.outcomes import Failure, Moment, Outcome
from domain.parties import FileType, Party
from domain.policy import Policy
from schemas.payloads.workflows import AuthorisationResult, DayJob, DormantJob, FileSetJob, HomeRef, Outside, RefusedRow


class Booking(Value):
    """The result of booking an authorisation: what the workflow returns, and the MigrationDays to open."""

    result: AuthorisationResult
    days: tuple[DayJob, ...]


class EarlySubmission(Value):
    """The MCFs that were sent for early validation, and the rows that did not get as far as an MCF."""

    deliveries: tuple[str, ...]
    refusals: tuple[RefusedRow, ...] = ()


class CutOrder(Value):
    """A request to cut at most this many file sets from a day's booked homes."""

    day: DayJob
    most: int


class Cut(Value):
    """The file sets that one call of `cut_file_sets` made, and how the rest of the day's homes stand."""

    file_sets: tuple[FileSetJob, ...]
    refused: int
    """How many of the day's homes have ended without being in a file set."""
    more: bool
    """Whether homes are left that could be cut into file sets now."""
    overflow: DayJob | None = None
    """The next day, if homes have been moved to it."""
    held_until: datetime | None = None
    """When the first authorisation ends among the homes that a pause, a canary or a breaker holds, if any."""


class DormantOrder(Value):
    """A request to schedule one round of an SMSO's Dormant homes."""

    job: DormantJob
    first: bool
    """Whether this is the first round. Later rounds take only the homes that this workflow has already tried."""


class DormantPlan(Value):
    """The result of one round of scheduling Dormant homes: the counts, the upgrade days and the MigrationDays."""

    key: str
    scheduled: int
    refused: int
    under_way: int
    """How many homes of earlier rounds have not ended."""
    upgrades: tuple[date, ...]
    days: tuple[DayJob, ...]


class UpgradeOrder(Value):
    """A request to upgrade the homes of a `DormantPlan` that are due on one day."""

    plan: str
    day: date


class CommonFileOrder(Value):
    """A request to issue a file set's MCF for these homes."""

    file_set: int
    homes: tuple[Eui64, ...]


class GroupFileOrder(Value):
    """A request to issue a file set's MGF or MEF for these homes."""

    header: MigrationHeader
    group: GroupId
    file_type: FileType
    homes: tuple[Eui64, ...]


class SetTask(Value):
    """The input of an activity that works on some homes of one file set."""

    header: MigrationHeader
    homes: tuple[Eui64, ...]


class ReportLine(Value):
    """What an SCF or a COF is to say of one home."""

    chf: Eui64
    failed: tuple[FailedCheck, ...] = ()
    prepay: bool | None = None


class ReportOrder(Value):
    """A request to issue an SCF or a COF with these lines."""

    header: MigrationHeader
    group: GroupId
    lines: tuple[ReportLine, ...]


class Issued(Value):
    """The Migration Header and the name of a file that has been issued."""

    header: MigrationHeader
    name: str
    others: tuple[str, ...] = ()
    """The names of more files, where the homes are not all of the same suppliers."""


class Refusal(Value):
    """A file that a party has set aside."""

    delivery: str
    name: str
    file_type: FileType | None
    """What its name claims, if the name is of this Migration Header."""
    by: Party
    step: str
    detail: str


class InboxQuestion(MigrationHeader):
    """A Migration Header, with the reports whose status the caller wants from a party's inbox.

    The parts of a large file set share a header, and none needs to hear of the others' thousands of reports.
    """

    reports: tuple[str, ...]
    """The names of the SCFs and COFs that are wanted."""


class InboxStatus(Value):
    """The files that a party has received under one Migration Header, and whether it accepted them."""

    held: dict[FileType, datetime] = Field(default_factory=dict)
    """When it authenticated each file that it holds."""
    accepted: tuple[str, ...] = ()
    refusals: tuple[Refusal, ...] = ()


class Verdicts(Value):
    """The checks that each home has failed, by CHF ID. A home that passed has none."""

    homes: dict[str, tuple[FailedCheck, ...]]


class FailedSteps(Value):
    """The steps that each home failed in the MVF, which has their SupportingData."""

    homes: dict[str, tuple[str, ...]]


class CustodyCheck(Value):
    """What the DCO found when it checked whether an MEF had been used (TMAD 5.16)."""

    first_used_at: datetime | None
    """When the S1SP first used the MEF. None if it never asked for anything, so the DCO has discarded the file."""


class Enrolling(StrEnum):
    """The S1SP's stages, in their order."""

    WAN_TEST = "WAN test"
    INSTALL = "install"
    SECURE = "secure"
    COMMISSION_HUB = "commission the CHF"


class HomeTask(Value):
    """The input of an activity that works on one home."""

    home: HomeRef
    group: GroupId
    header: MigrationHeader | None = None
    then: tuple[Enrolling, ...] = ()
    """The stages that the same activity may go on to."""


class StepResult(Value):
    """The result of one stage of a home's migration, or of one attempt at it."""

    at: datetime
    failure: Failure | None = None
    try_again: bool = False
    """Whether the failure is one that the stage's retry schedule is for."""
    prepay: bool = False
    past_no_return: bool = False
    handed_back: bool = False
    """Whether it has put the hub on its SMSO's network."""
    then: dict[Enrolling, "StepResult"] = Field(default_factory=dict)
    """The result of each stage that it went on to."""

    @property
    def reason_to_retry(self) -> str | None:
        """Return the failure in words, if it is one that the stage's retry schedule is for."""
        if self.failure is None or not self.try_again:
            return None
        failed = self.failure.checks[0]
        return f"{failed.detail} (step {failed.step})"


class Commissioned(Value):
    """The result of a home's Commissioning Requests: any refused handovers, and any refusal that stopped the rest."""

    refused_handovers: tuple[FailedCheck, ...] = ()
    stopped_by: FailedCheck | None = None
    by_s1sp: bool = False
    """Whether it was the S1SP that refused, and so gets the Incident (MEHRS 2.7.7)."""


class Recording(Value):
    """A home's outcome and timeline, for the Requesting Party to store."""

    home: HomeRef
    outcome: Outcome
    timeline: tuple[Moment, ...] = ()
    hub_asleep: bool = False
    """Whether it failed only because its hub took no call, which says nothing of its models."""


class Resubmissions(Value):
    """A file set that has resubmitted homes, of which its day's last MigrationDay is to be told."""

    file_set: int
    policy: Policy


class RequestTask(Value):
    """The input of one attempt to carry out a User's request."""

    request_id: str
    is_last: bool = False
    """Whether the request ends if the device does not answer, whichever attempt of its schedule this is."""


class Delivered(Value):
    """The result of posting messages to a User's URL: whether more are waiting, and why a post failed."""

    more: bool
    problem: str | None = None


class ReportTask(Value):
    """A request to deliver one report, covering what has happened up to a time."""

    name: str
    until: datetime


class HandIn(Value):
    """A file that another Requesting Party made, for the Requesting Party to take in and send on."""

    file: str
    header: MigrationHeader | None = None
    """The header of the file set that the file must belong to. An MCF has none, as it begins a set."""
    files: tuple[str, ...] = ()
    """All the files that the workflow was started with. They are given only with an MCF."""
    after_reset: bool = False


class HandedIn(Issued):
    """The result of taking in another Requesting Party's file: its name, and the details of its file set."""

    group: GroupId
    homes: int
    commissioned_by_dcc: bool
    policy: Policy
    taken_up: bool = False
    """Whether an earlier run of the same workflow handed it in."""
    ended: bool = False


class PartOrder(Value):
    """A request to make a file set of part of another Requesting Party's MCF, from the home at index `first`."""

    header: MigrationHeader
    first: int
    policy: Policy
    outside: Outside
