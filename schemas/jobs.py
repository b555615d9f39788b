"""The input and the result of every workflow, in one place for programs that start them.

Our own code imports each from `schemas/payloads/`, where it is defined.
"""

from domain.outcomes import Outcome
from schemas.payloads.notices import NoticeJob, NoticeResult
from schemas.payloads.reconciliation import ReconciliationResult
from schemas.payloads.recovery import RecoveryJob, RecoveryResult
from schemas.payloads.resealing import ResealingJob, ResealingResult
from schemas.payloads.safeguards import BreakerJob, Pauses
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
    DayJob,
    DeliveryJob,
    DemandJob,
    DemandResult,
    DormantJob,
    DormantResult,
    EarlyValidationResult,
    FileJob,
    FileSetJob,
    FilesJob,
    HomeJob,
    InstallationJob,
    RenewalJob,
    RenewalResult,
    ReplyResult,
    ReportJob,
    RequestJob,
    RequestResult,
    Snapshot,
    Tally,
    UpkeepResult,
    UtrnPeriodJob,
    WeekJob,
    WithdrawalJob,
    WithdrawalResult,
)

__all__ = [
    "AlertsJob",
    "AuthorisationResult",
    "AwaitedAlertJob",
    "BreakerJob",
    "CollectedAlerts",
    "DayJob",
    "DeliveryJob",
    "DemandJob",
    "DemandResult",
    "DormantJob",
    "DormantResult",
    "EarlyValidationResult",
    "FileJob",
    "FileSetJob",
    "FilesJob",
    "FirmwareJob",
    "FirmwareResult",
    "HomeJob",
    "InstallationJob",
    "NoticeJob",
    "NoticeResult",
    "Outcome",
    "Outstanding",
    "Pauses",
    "PostCommissioningJob",
    "ReconciliationResult",
    "RecoveryJob",
    "RecoveryResult",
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
    "Snapshot",
    "Tally",
    "TimerJob",
    "TimerResult",
    "UpkeepResult",
    "UtrnPeriodJob",
    "WeekJob",
    "WithdrawalJob",
    "WithdrawalResult",
]
