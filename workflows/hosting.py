"""What a worker, or a Replayer, needs in order to run our workflows."""

from collections.abc import Set

from temporalio.worker import Interceptor
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner, SandboxRestrictions

from activities.common.attempts import Attempts
from activities.common.heartbeat import Heartbeats
from activities.common.run_ids import Runs
from workflows.authorisation import Authorisation, EarlyValidation, Withdrawal
from workflows.awaited_alert import AwaitedAlert
from workflows.breaker import Breaker
from workflows.demand import Demand, DemandUpkeep, MigrationWeek
from workflows.device_alerts import DeviceAlerts
from workflows.dormant import DormantHomes, DormantNotices, DormantReply
from workflows.dsp_chores import Delivery, InventoryUpkeep
from workflows.file_set import FileSet
from workflows.file_set_timers import DcoCustody, FileSetWindow
from workflows.firmware_update import FirmwareUpdate
from workflows.guards import Guards
from workflows.incident_notice import IncidentNotice
from workflows.installation import Installation
from workflows.key_renewal import KeyRenewal
from workflows.migration_day import MigrationDay
from workflows.post_commissioning import PostCommissioning
from workflows.reconciliation import Reconciliation
from workflows.recovery import Recovery
from workflows.replacement import Replacement
from workflows.resealing import Resealing
from workflows.scheduler import Scheduler
from workflows.service_request import ServiceRequest
from workflows.supplier_reports import SupplierReports
from workflows.utrn_period import UtrnPeriod

WORKFLOWS = (
    *(Demand, MigrationWeek, Authorisation, EarlyValidation, Withdrawal, DormantHomes, DormantReply),
    *(MigrationDay, FileSet, Installation, UtrnPeriod, KeyRenewal, Recovery, Reconciliation, Breaker, IncidentNotice),
    *(ServiceRequest, Delivery, InventoryUpkeep, DemandUpkeep, DormantNotices, SupplierReports),
    *(Scheduler, FirmwareUpdate, DeviceAlerts, Resealing),
    *(Replacement, PostCommissioning, AwaitedAlert, FileSetWindow, DcoCustody),
)
ACTIVITY_INTERCEPTORS: tuple[Interceptor, ...] = (Heartbeats(), Runs(), Attempts())


def workflow_runner() -> SandboxedWorkflowRunner:
    """None of these modules has state that a run could leak into another, so none is imported afresh for each."""
    shared = ("workflows", "activities", "domain", "schemas", "pydantic_core", "annotated_types")
    return SandboxedWorkflowRunner(restrictions=SandboxRestrictions.default.with_passthrough_modules(*shared))


def workflow_interceptors(absent: Set[str] = frozenset()) -> list[Interceptor]:
    """`absent` is kept up to date with the parties that have no worker."""
    return [Guards(absent)]
