"""What we need in a Temporal namespace: search attributes, and the Schedules that keep a deployment going."""

from contextlib import suppress

from temporalio.api.enums.v1 import IndexedValueType
from temporalio.api.operatorservice.v1 import AddSearchAttributesRequest
from temporalio.client import Client, Schedule, ScheduleActionStartWorkflow, ScheduleAlreadyRunningError, ScheduleSpec
from temporalio.service import RPCError, RPCStatusCode

from domain.errors import InputError
from domain.parties import WORKFLOW_TASK_QUEUE
from domain.search_attributes import TYPES
from domain.summaries import SUMMARIES
from schemas.jobs import ReportJob

_TYPES = {
    "Keyword": IndexedValueType.INDEXED_VALUE_TYPE_KEYWORD,
    "KeywordList": IndexedValueType.INDEXED_VALUE_TYPE_KEYWORD_LIST,
}
SCHEDULES = {
    "inventory-upkeep": ("InventoryUpkeep", "7 * * * *", ()),
    "dormant-notices": ("DormantNotices", "0 7 * * *", ()),
    "daily-reports": (
        "SupplierReports",
        "0 6 * * *",
        (ReportJob(reports=("2", "6", "10", "completion", "wan-audit")),),
    ),
    "weekly-reports": ("SupplierReports", "0 16 * * TUE", (ReportJob(reports=("8", "demand")),)),
    "monthly-reports": ("SupplierReports", "0 6 28 * *", (ReportJob(reports=("forecast",)),)),
}
"""Each one's workflow, its cron line in UK time, and its input."""


async def add_search_attributes(client: Client) -> None:
    request = AddSearchAttributesRequest(
        namespace=client.namespace, search_attributes={name: _TYPES[kind] for name, kind in TYPES.items()}
    )
    try:
        await client.operator_service.add_search_attributes(request)
    except RPCError as error:
        if error.status is not RPCStatusCode.ALREADY_EXISTS:
            wanted = ", ".join(f"{name} ({kind})" for name, kind in TYPES.items())
            raise InputError(
                f"Temporal refused: {error.message}. Have its owner add these attributes: {wanted}."
            ) from error


async def create_schedules(client: Client) -> None:
    """One that exists is left as its operator has it, paused or changed."""
    for name, (kind, cron, arguments) in SCHEDULES.items():
        action = ScheduleActionStartWorkflow(
            kind, args=arguments, id=name, task_queue=WORKFLOW_TASK_QUEUE, static_summary=SUMMARIES[kind]
        )
        with suppress(ScheduleAlreadyRunningError):
            spec = ScheduleSpec(cron_expressions=[cron], time_zone_name="Europe/London")
            await client.create_schedule(name, Schedule(action=action, spec=spec))
