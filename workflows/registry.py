"""What a worker, or a Replayer, needs in order to run our workflows."""

from collections.abc import Set

from temporalio.worker import Interceptor
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner, SandboxRestrictions

from activities.common.attempts import Attempts
from activities.common.heartbeat import Heartbeats
from activities.common.run_ids import RunIds
from workflows.common.interceptors import WorkflowChecks
from workflows.duis.delivery import Delivery, InventoryUpkeep
from workflows.duis.device_alerts import DeviceAlerts
from workflows.duis.firmware_update import FirmwareUpdate
from workflows.duis.scheduler import Scheduler
from workflows.duis.service_request import ServiceRequest
from workflows.file_set.timers import DcoCustody, FileSetWindow
from workflows.file_set.workflow import FileSet
from workflows.incidents.breaker import Breaker
from workflows.incidents.incident_notice import IncidentNotice
from workflows.incidents.reconciliation import Reconciliation
from workflows.incidents.recovery import Recovery
from workflows.installation.workflow import Installation
from workflows.keys.key_renewal import KeyRenewal
from workflows.keys.resealing import Resealing
from workflows.keys.utrn_period import UtrnPeriod
from workflows.migration_day import MigrationDay
from workflows.planning.authorisation import Authorisation, EarlyValidation, Withdrawal
from workflows.planning.demand import Demand, DemandUpkeep, MigrationWeek
from workflows.planning.dormant import DormantHomes, DormantNotices, DormantReply
from workflows.planning.supplier_reports import SupplierReports
from workflows.smets2.awaited_alert import AwaitedAlert
from workflows.smets2.post_commissioning import PostCommissioning
from workflows.smets2.replacement import Replacement

WORKFLOWS = (
    *(Demand, MigrationWeek, Authorisation, EarlyValidation, Withdrawal, DormantHomes, DormantReply),
    *(MigrationDay, FileSet, Installation, UtrnPeriod, KeyRenewal, Recovery, Reconciliation, Breaker, IncidentNotice),
    *(ServiceRequest, Delivery, InventoryUpkeep, DemandUpkeep, DormantNotices, SupplierReports),
    *(Scheduler, FirmwareUpdate, DeviceAlerts, Resealing),
    *(Replacement, PostCommissioning, AwaitedAlert, FileSetWindow, DcoCustody),
)
ACTIVITY_INTERCEPTORS: tuple[Interceptor, ...] = (Heartbeats(), RunIds(), Attempts())


def workflow_runner() -> SandboxedWorkflowRunner:
    """None of these modules has state that a run could leak into another, so none is imported afresh for each."""
    shared = ("workflows", "activities", "domain", "schemas", "pydantic_core", "annotated_types")
    return SandboxedWorkflowRunner(restrictions=SandboxRestrictions.default.with_passthrough_modules(*shared))


def workflow_interceptors(absent: Set[str] = frozenset()) -> list[Interceptor]:
    """`absent` is kept up to date with the parties that have no worker."""
    return [WorkflowChecks(absent)]
