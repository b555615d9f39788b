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
    result: AuthorisationResult
    days: tuple[DayJob, ...]


class EarlySubmission(Value):
    deliveries: tuple[str, ...]
    refusals: tuple[RefusedRow, ...] = ()


class CutOrder(Value):
    day: DayJob
    most: int


class Cut(Value):
    file_sets: tuple[FileSetJob, ...]
    refused: int
    """How many of the day's homes have ended without being in a file set."""
    more: bool
    overflow: DayJob | None = None
    """The next day, if homes have been moved to it."""
    held_until: datetime | None = None
    """If a pause, a canary or a breaker holds some homes, when the first of their authorisations ends."""


class DormantOrder(Value):
    job: DormantJob
    first: bool
    """Later rounds take only the homes that this workflow has already tried."""


class DormantPlan(Value):
    key: str
    scheduled: int
    refused: int
    under_way: int
    """How many homes of earlier rounds have not ended."""
    upgrades: tuple[date, ...]
    days: tuple[DayJob, ...]


class UpgradeOrder(Value):
    plan: str
    day: date


class CommonFileOrder(Value):
    file_set: int
    homes: tuple[Eui64, ...]


class GroupFileOrder(Value):
    header: MigrationHeader
    group: GroupId
    file_type: FileType
    homes: tuple[Eui64, ...]


class SetTask(Value):
    header: MigrationHeader
    homes: tuple[Eui64, ...]


class ReportLine(Value):
    chf: Eui64
    failed: tuple[FailedCheck, ...] = ()
    prepay: bool | None = None


class ReportOrder(Value):
    header: MigrationHeader
    group: GroupId
    lines: tuple[ReportLine, ...]


class Issued(Value):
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
    """The parts of a large file set share a header, and none needs to hear of the others' thousands of reports."""

    reports: tuple[str, ...]
    """The names of the SCFs and COFs that are wanted."""


class InboxStatus(Value):
    """What a party has had under one Migration Header."""

    held: dict[FileType, datetime] = Field(default_factory=dict)
    """When it authenticated each file that it holds."""
    accepted: tuple[str, ...] = ()
    refusals: tuple[Refusal, ...] = ()


class Verdicts(Value):
    """Each home's failed checks. A home that passed has none."""

    homes: dict[str, tuple[FailedCheck, ...]]


class FailedSteps(Value):
    """The steps that each home failed in the MVF, which has their SupportingData."""

    homes: dict[str, tuple[str, ...]]


class CustodyCheck(Value):
    first_used_at: datetime | None
    """None if the S1SP never asked for anything, and so the DCO has discarded the file."""


class Enrolling(StrEnum):
    """The S1SP's stages, in their order."""

    WAN_TEST = "WAN test"
    INSTALL = "install"
    SECURE = "secure"
    COMMISSION_HUB = "commission the CHF"


class HomeTask(Value):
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
        """The failure in words, if it is one that the stage's retry schedule is for."""
        if self.failure is None or not self.try_again:
            return None
        failed = self.failure.checks[0]
        return f"{failed.detail} (step {failed.step})"


class Commissioned(Value):
    refused_handovers: tuple[FailedCheck, ...] = ()
    stopped_by: FailedCheck | None = None
    by_s1sp: bool = False
    """Whether it was the S1SP that refused, and so gets the Incident (MEHRS 2.7.7)."""


class Recording(Value):
    home: HomeRef
    outcome: Outcome
    timeline: tuple[Moment, ...] = ()
    hub_asleep: bool = False
    """Whether it failed only because its hub took no call, which says nothing of its models."""


class Resubmissions(Value):
    file_set: int
    policy: Policy


class RequestTask(Value):
    request_id: str
    is_last: bool = False
    """Whether silence now ends the request, whichever attempt of its schedule this is."""


class Delivered(Value):
    more: bool
    problem: str | None = None


class ReportTask(Value):
    name: str
    until: datetime


class HandIn(Value):
    file: str
    header: MigrationHeader | None = None
    """The set that it must be of. An MCF begins one."""
    files: tuple[str, ...] = ()
    """With an MCF, all that its workflow was started with."""
    after_reset: bool = False


class HandedIn(Issued):
    group: GroupId
    homes: int
    commissioned_by_dcc: bool
    policy: Policy
    taken_up: bool = False
    """Whether an earlier run of the same workflow handed it in."""
    ended: bool = False


class PartOrder(Value):
    header: MigrationHeader
    first: int
    policy: Policy
    outside: Outside
