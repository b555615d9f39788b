"""The input and the result of every workflow, and the types inside them, for programs that start workflows.

Our own code imports each from the module that defines it.
"""

from domain.checks import FailedCheck, SupportingData
from domain.devices import DeviceType, Network
from domain.groups import GroupId
from domain.identifiers import CertificateId, MigrationHeader
from domain.outcomes import Failure, Moment, Outcome, Result
from domain.parties import Party
from domain.policy import NoticePeriods, Policy
from domain.recovery import AcceptedKey, Examination, KeyFinding, Mode, Way
from domain.schedules import RetrySchedule
from domain.scopes import Scope
from domain.smets2 import Obligation
from schemas.payloads.notices import NoticeJob, NoticeResult
from schemas.payloads.reconciliation import ReconciliationResult
from schemas.payloads.recovery import RecoveredHome, RecoveryJob, RecoveryResult
from schemas.payloads.resealing import ResealingJob, ResealingResult
from schemas.payloads.safeguards import BreakerJob, Pause, Pauses
from schemas.payloads.services import AlertsJob, CollectedAlerts, FirmwareJob, FirmwareResult
from schemas.payloads.smets2 import (
    AwaitedAlertJob,
    Outstanding,
    PostCommissioningJob,
    ReplacementJob,
    ReplacementResult,
)
from schemas.payloads.timers import TimerJob, TimerResult
from schemas.payloads.workflows import (
    AuthorisationResult,
    ContinuationState,
    DayJob,
    DeliveryJob,
    DemandJob,
    DemandResult,
    DormantJob,
    DormantResult,
    EarlyValidationResult,
    EarlyVerdict,
    FileJob,
    FileSetJob,
    FilesJob,
    Gate,
    GateRelease,
    HomeJob,
    HomeRef,
    InstallationJob,
    Outside,
    RefusedRow,
    RenewalJob,
    RenewalResult,
    ReplyResult,
    ReportJob,
    RequestJob,
    RequestResult,
    Restart,
    Snapshot,
    Tally,
    UpkeepResult,
    UtrnPeriodJob,
    Wait,
    WeekJob,
    WithdrawalJob,
    WithdrawalResult,
)

__all__ = [
    "AcceptedKey",
    "AlertsJob",
    "AuthorisationResult",
    "AwaitedAlertJob",
    "BreakerJob",
    "CertificateId",
    "CollectedAlerts",
    "ContinuationState",
    "DayJob",
    "DeliveryJob",
    "DemandJob",
    "DemandResult",
    "DeviceType",
    "DormantJob",
    "DormantResult",
    "EarlyValidationResult",
    "EarlyVerdict",
    "Examination",
    "FailedCheck",
    "Failure",
    "FileJob",
    "FileSetJob",
    "FilesJob",
    "FirmwareJob",
    "FirmwareResult",
    "Gate",
    "GateRelease",
    "GroupId",
    "HomeJob",
    "HomeRef",
    "InstallationJob",
    "KeyFinding",
    "MigrationHeader",
    "Mode",
    "Moment",
    "Network",
    "NoticeJob",
    "NoticePeriods",
    "NoticeResult",
    "Obligation",
    "Outcome",
    "Outside",
    "Outstanding",
    "Party",
    "Pause",
    "Pauses",
    "Policy",
    "PostCommissioningJob",
    "ReconciliationResult",
    "RecoveredHome",
    "RecoveryJob",
    "RecoveryResult",
    "RefusedRow",
    "RenewalJob",
    "RenewalResult",
    "ReplacementJob",
    "ReplacementResult",
    "ReplyResult",
    "ReportJob",
    "RequestJob",
    "RequestResult",
    "ResealingJob",
    "ResealingResult",
    "Restart",
    "Result",
    "RetrySchedule",
    "Scope",
    "Snapshot",
    "SupportingData",
    "Tally",
    "TimerJob",
    "TimerResult",
    "UpkeepResult",
    "UtrnPeriodJob",
    "Wait",
    "Way",
    "WeekJob",
    "WithdrawalJob",
    "WithdrawalResult",
]
