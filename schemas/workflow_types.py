"""Every workflow, registered once: its name, the type of its input, its summary, and an example of that input.

A worker finds each one's class in `workflows/` by this name. Activities and commands cannot import those classes, so
they start a workflow by its entry here, and mypy checks the input that they give.
"""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from schemas.payloads.notices import NoticeJob
from schemas.payloads.recovery import RecoveryJob
from schemas.payloads.resealing import ResealingJob
from schemas.payloads.safeguards import BreakerJob
from schemas.payloads.services import AlertsJob, FirmwareJob
from schemas.payloads.smets2 import AwaitedAlertJob, PostCommissioningJob, ReplacementJob
from schemas.payloads.timers import TimerJob
from schemas.payloads.workflows import (
    DayJob,
    DeliveryJob,
    DemandJob,
    DormantJob,
    FileJob,
    FileSetJob,
    FilesJob,
    HomeJob,
    InstallationJob,
    RenewalJob,
    ReportJob,
    RequestJob,
    StageReport,
    UtrnPeriodJob,
    WeekJob,
    WithdrawalJob,
)

Input = TypeVar("Input")


@dataclass(frozen=True)
class WorkflowType(Generic[Input]):
    """One workflow, as whoever starts it needs to know it."""

    name: str
    """The name that Temporal stores in its histories, which can never change."""
    summary: str
    """What it is for, as the web UI shows it."""
    example: str | None
    """An input in JSON, which is shown to whoever gives a wrong one. None if it takes no input."""

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class SignalType(Generic[Input]):
    """A signal, for a sender that cannot import the class that handles it."""

    name: str

    def __str__(self) -> str:
        return self.name


BY_NAME: dict[str, WorkflowType[Any]] = {}


def _register(name: str, *, summary: str, example: str | None = None) -> WorkflowType[Any]:
    BY_NAME[name] = WorkflowType(name, summary, example)
    return BY_NAME[name]


_HUB = "06-A7-3C-91-00-00-01-01"
_USER = "70-B3-D5-1F-30-00-A0-01"
_HEADER = '{"requesting_party": "02-00-00-00-00-00-00-01", "mcf_counter": 7}'
_TIMER = f'{{"party": "dco", "header": {_HEADER}, "since": "2027-01-11T09:00:00Z"}}'

# Planning

DEMAND: WorkflowType[DemandJob] = _register(
    "Demand",
    summary="Record a supplier's demand or forecast (TMAD 4.5, 4.8)",
    example='{"file": "demand.csv"}',
)
MIGRATION_WEEK: WorkflowType[WeekJob] = _register(
    "MigrationWeek",
    summary="Confirm a week's Migration Demand Commitments (TMAD 4.8)",
    example='{"week": "2027-01-11"}',
)
DEMAND_UPKEEP: WorkflowType[None] = _register(
    "DemandUpkeep",
    summary="Confirm a week that has no demand of its own, and tell of shortfalls (TMAD 4.9, 4.14)",
)
AUTHORISATION: WorkflowType[FileJob] = _register(
    "Authorisation",
    summary="Check a supplier's Migration Authorisation, and book its homes",
    example='{"file": "authorisations/sample.csv"}',
)
EARLY_VALIDATION: WorkflowType[FileJob] = _register(
    "EarlyValidation",
    summary="Validate a file against Tables 5.9 and 5.10, and migrate nothing (TMAD 4.2)",
    example='{"file": "authorisations/sample.csv"}',
)
WITHDRAWAL: WorkflowType[WithdrawalJob] = _register(
    "Withdrawal",
    summary="Withdraw homes that have not begun (TMAD 4.23)",
    example=f'{{"homes": ["{_HUB}"]}}',
)
DORMANT_HOMES: WorkflowType[DormantJob] = _register(
    "DormantHomes",
    summary="Schedule an SMSO's Dormant homes (TMAD 4.24)",
    example='{"smso": "CGI"}',
)
DORMANT_REPLY: WorkflowType[FileJob] = _register(
    "DormantReply",
    summary="Take a supplier's reply to a Dormant Meter schedule (TMAD 4.32)",
    example='{"file": "reply.zip"}',
)
DORMANT_NOTICES: WorkflowType[None] = _register(
    "DormantNotices",
    summary="Tell Dormant homes' new suppliers (TMAD 4.30)",
)
SUPPLIER_REPORTS: WorkflowType[ReportJob] = _register(
    "SupplierReports",
    summary="Deliver reports to suppliers' folders",
    example='{"reports": ["2", "6"]}',
)

# Migrating

MIGRATION_DAY: WorkflowType[DayJob] = _register(
    "MigrationDay",
    summary="Migrate one SMSO's homes of one day",
    example='{"smso": "CGI", "day": "2027-01-11"}',
)
FILE_SET: WorkflowType[FileSetJob | FilesJob] = _register(
    "FileSet",
    summary="Take one Migration Header's files from party to party, and migrate its homes",
    example='{"files": ["MCF.xml", "MGF.xml", "MEF.xml"]}',
)
FILE_SET_WINDOW: WorkflowType[TimerJob] = _register(
    "FileSetWindow",
    summary="The 24 hours that a party has to complete its file set (TMAD 5.18, 5.24)",
    example=_TIMER,
)
DCO_CUSTODY: WorkflowType[TimerJob] = _register(
    "DcoCustody",
    summary="The DCO's 192 hours of custody of an MEF (TMAD 5.16)",
    example=_TIMER,
)
INSTALLATION: WorkflowType[InstallationJob | HomeJob] = _register(
    "Installation",
    summary="Migrate one home",
    example=f'{{"chf": "{_HUB}"}}',
)

# Incidents

BREAKER: WorkflowType[BreakerJob] = _register(
    "Breaker",
    summary="Hold a combination of device models whose homes keep failing",
    example='{"combination": "AA-0123456789", "trip": 1}',
)
INCIDENT_NOTICE: WorkflowType[NoticeJob] = _register(
    "IncidentNotice",
    summary="Tell an Incident's Interested Parties, and the operator's webhook",
    example='{"incident": "INC-1", "event": "raised"}',
)
RECOVERY: WorkflowType[RecoveryJob] = _register(
    "Recovery",
    summary="Take stranded and part-commissioned homes forward or back",
    example=f'{{"homes": ["{_HUB}"], "way": "forward"}}',
)
RECONCILIATION: WorkflowType[None] = _register(
    "Reconciliation",
    summary="Start again what a restore has lost",
)

# Keys

KEY_RENEWAL: WorkflowType[RenewalJob] = _register(
    "KeyRenewal",
    summary="Replace the keys that came in the MEF (TMAD 3.14A)",
    example=f'{{"homes": ["{_HUB}"], "migrated_at": "2027-01-11T09:00:00Z"}}',
)
RESEALING: WorkflowType[ResealingJob] = _register(
    "Resealing",
    summary="Seal every record under the newest storage keys",
    example='{"storage_keys": {"s1sp": 2, "dco": 2}}',
)
UTRN_PERIOD: WorkflowType[UtrnPeriodJob] = _register(
    "UtrnPeriod",
    summary="A meter's UTRN Period (TMAD 3.14B)",
    example='{"device_id": "06-A7-3C-91-00-00-01-03", "ends": "2027-01-25T09:00:00Z"}',
)

# DUIS

SERVICE_REQUEST: WorkflowType[RequestJob] = _register(
    "ServiceRequest",
    summary="A User's request to a device",
    example=f'{{"request_id": "{_USER}:06-A7-3C-91-00-00-01-03:1000"}}',
)
SCHEDULER: WorkflowType[None] = _register(
    "Scheduler",
    summary="Make the requests that Users' schedules call for",
)
FIRMWARE_UPDATE: WorkflowType[FirmwareJob] = _register(
    "FirmwareUpdate",
    summary="Send a supplier's firmware image to its devices",
    example=f'{{"request_id": "{_USER}:02-00-00-00-00-00-00-06:1000"}}',
)
DEVICE_ALERTS: WorkflowType[AlertsJob] = _register(
    "DeviceAlerts",
    summary="Fetch a device's alerts",
    example='{"device_id": "06-A7-3C-91-00-00-01-03"}',
)
DELIVERY: WorkflowType[DeliveryJob] = _register(
    "Delivery",
    summary="Post responses and alerts to a User's URL",
    example=f'{{"user_id": "{_USER}"}}',
)
INVENTORY_UPKEEP: WorkflowType[None] = _register(
    "InventoryUpkeep",
    summary="Suspend, restore and remove devices in the inventory",
)

# SMETS2+

REPLACEMENT: WorkflowType[ReplacementJob] = _register(
    "Replacement",
    summary="Replace a written-off home's devices with SMETS2+, or a SMETS2+ home's hub",
    example=f'{{"chf": "{_HUB}"}}',
)
POST_COMMISSIONING: WorkflowType[PostCommissioningJob] = _register(
    "PostCommissioning",
    summary="The obligations on a SMETS2+ device that has been commissioned (Inventory Procedures 5)",
    example='{"device_id": "0A-A7-3C-91-00-00-01-03"}',
)
AWAITED_ALERT: WorkflowType[AwaitedAlertJob] = _register(
    "AwaitedAlert",
    summary="Wait for a SMETS2+ device to join its HAN, or to obey a future-dated Command",
    example=f'{{"request_id": "{_USER}:0A-A7-3C-91-00-00-01-03:1000", "due": "2027-01-11T09:00:00Z"}}',
)

# Signals

HOMES_BOOKED: SignalType[None] = SignalType("homes_booked")
"""Tells a MigrationDay that it may have more homes to put into file sets."""
FILE_SET_IDLE: SignalType[int] = SignalType("file_set_idle")
"""Tells a FileSet's parent that the file set of this number is only waiting, so another can start."""
HOME_MOVED: SignalType[StageReport] = SignalType("home_moved")
"""Tells a FileSet that one of its homes has reached a stage."""
LOOK_AGAIN: SignalType[None] = SignalType("look_again")
"""Tells a ServiceRequest or the Scheduler that the DSP's records have changed."""
POSTED: SignalType[None] = SignalType("posted")
"""Tells a Delivery that its User has a message waiting."""
