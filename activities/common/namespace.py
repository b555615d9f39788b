"""What we need in a Temporal namespace: search attributes, and the Schedules that keep a deployment going."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import NoReturn

from temporalio.api.enums.v1 import IndexedValueType
from temporalio.api.operatorservice.v1 import AddSearchAttributesRequest, ListSearchAttributesRequest
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest, DescribeNamespaceResponse
from temporalio.client import Client, Schedule, ScheduleActionStartWorkflow, ScheduleAlreadyRunningError, ScheduleSpec
from temporalio.service import RPCError, RPCStatusCode

from domain.errors import InputError
from domain.parties import WORKFLOW_TASK_QUEUE
from domain.search_attributes import TYPES
from schemas import workflow_types
from schemas.payloads.workflows import ReportJob

logger = logging.getLogger(__name__)

PATIENCE = timedelta(seconds=10)
_LOOK_EVERY = 15
_TYPES = {
    "Keyword": IndexedValueType.INDEXED_VALUE_TYPE_KEYWORD,
    "KeywordList": IndexedValueType.INDEXED_VALUE_TYPE_KEYWORD_LIST,
}
SCHEDULES = {
    "inventory-upkeep": (workflow_types.INVENTORY_UPKEEP.name, "7 * * * *", ()),
    "dormant-notices": (workflow_types.DORMANT_NOTICES.name, "0 7 * * *", ()),
    "demand-upkeep": (workflow_types.DEMAND_UPKEEP.name, "5 10 * * *", ()),
    "daily-summary": (workflow_types.SUPPLIER_REPORTS.name, "0 6 * * *", (ReportJob(reports=("summary",)),)),
    "daily-reports": (
        workflow_types.SUPPLIER_REPORTS.name,
        "0 6 * * *",
        (ReportJob(reports=("2", "6", "10", "completion", "wan-audit")),),
    ),
    "site-visits": (workflow_types.SUPPLIER_REPORTS.name, "0 6 * * *", (ReportJob(reports=("site-visits",)),)),
    "weekly-reports": (workflow_types.SUPPLIER_REPORTS.name, "0 16 * * TUE", (ReportJob(reports=("8", "demand")),)),
    "monthly-reports": (workflow_types.SUPPLIER_REPORTS.name, "0 6 28 * *", (ReportJob(reports=("forecast",)),)),
}
"""Each Schedule's workflow, its cron line in UK time, and its input."""


@dataclass(frozen=True)
class Attributes:
    """The search attributes of ours that a namespace lacks, or has with the wrong type."""

    missing: list[str]
    mistyped: list[str]


async def describe_namespace(client: Client) -> DescribeNamespaceResponse:
    request = DescribeNamespaceRequest(namespace=client.namespace)
    return await client.workflow_service.describe_namespace(request, timeout=PATIENCE)


async def confirm_namespace(client: Client) -> None:
    """Raise InputError if Temporal has no namespace of the client's name.

    Other errors are ignored, as a client that may not ask may still be able to work.
    """
    try:
        await describe_namespace(client)
    except RPCError as error:
        if error.status is RPCStatusCode.NOT_FOUND:
            raise InputError(
                f"Temporal has no namespace {client.namespace}. Make it with "
                f"`temporal operator namespace create --namespace {client.namespace}`, or set TEMPORAL_NAMESPACE."
            ) from error


async def survey_attributes(client: Client) -> Attributes:
    """Find which of our search attributes are missing or have the wrong type.

    Where we may not list them, as on Temporal Cloud, a query shows whether each exists, but not its type.
    """
    request = ListSearchAttributesRequest(namespace=client.namespace)
    try:
        listing = await client.operator_service.list_search_attributes(request, timeout=PATIENCE)
    except RPCError:
        return Attributes([name for name in TYPES if not await _can_query(client, name)], [])
    present = listing.custom_attributes
    missing = [name for name in TYPES if name not in present]
    mistyped = [name for name, kind in TYPES.items() if name in present and present[name] != _TYPES[kind]]
    return Attributes(missing, mistyped)


async def _can_query(client: Client, attribute: str) -> bool:
    """Return whether Temporal accepts a query on this search attribute. Raise RPCError if it does not say."""
    try:
        await client.count_workflows(f"{attribute} = 'any'", rpc_timeout=PATIENCE)
    except RPCError as error:
        if error.status in (RPCStatusCode.INVALID_ARGUMENT, RPCStatusCode.UNIMPLEMENTED):  # The test server has none.
            return False
        raise
    return True


def how_to_add(attributes: Iterable[str]) -> str:
    """Return the command that adds these search attributes."""
    options = " ".join(f"--name {name} --type {TYPES[name]}" for name in attributes)
    return f"`temporal operator search-attribute create {options}`"


def how_to_retype(attributes: list[str]) -> str:
    """Return the advice for search attributes that have the wrong type."""
    options = " ".join(f"--name {name}" for name in attributes)
    removal = f"`temporal operator search-attribute remove {options}`"
    return f"Use another namespace, or run {removal} and then {how_to_add(attributes)}."


async def add_search_attributes(client: Client) -> None:
    """Add the search attributes that we may. Raise InputError, of one line, if any is then missing or mistyped."""
    found = await survey_attributes(client)
    refusals = []
    for name in found.missing:
        if refusal := await _add_attribute(client, name):
            refusals.append(refusal)
    problems = []
    if refusals:
        found = await survey_attributes(client)  # Another worker may have been adding them at the same moment.
        if found.missing:
            problems.append(
                f"The namespace {client.namespace} lacks search attributes, and Temporal refused them ({refusals[0]}). "
                f"Have its owner run {how_to_add(found.missing)}, or add them on Temporal Cloud's page for it."
            )
    if found.mistyped:
        names = ", ".join(found.mistyped)
        problems.append(f"Search attributes have the wrong type: {names}. {how_to_retype(found.mistyped)}")
    if problems:
        raise InputError(" ".join(problems))


async def _add_attribute(client: Client, name: str) -> str | None:
    """Add one search attribute, and return why it was refused, if it was.

    Each has a request of its own, as one that is refused would take any others in its request with it.
    """
    request = AddSearchAttributesRequest(namespace=client.namespace, search_attributes={name: _TYPES[TYPES[name]]})
    try:
        await client.operator_service.add_search_attributes(request, retry=True, timeout=PATIENCE)
    except RPCError as error:
        if error.status is not RPCStatusCode.ALREADY_EXISTS:
            return error.message.rstrip(".")
    return None


async def find_schedule(client: Client, name: str) -> Schedule | None:
    try:
        description = await client.get_schedule_handle(name).describe(rpc_timeout=PATIENCE)
    except RPCError as error:
        if error.status is RPCStatusCode.NOT_FOUND:
            return None
        raise
    return description.schedule


async def create_schedules(client: Client) -> None:
    """Create each of our Schedules. One that exists is left as its operator has it, paused or changed."""
    for name, (kind, cron, arguments) in SCHEDULES.items():
        action = ScheduleActionStartWorkflow(
            kind,
            args=arguments,
            id=name,
            task_queue=WORKFLOW_TASK_QUEUE,
            static_summary=workflow_types.BY_NAME[kind].summary,
        )
        with suppress(ScheduleAlreadyRunningError):
            spec = ScheduleSpec(cron_expressions=[cron], time_zone_name="Europe/London")
            await client.create_schedule(name, Schedule(action=action, spec=spec), rpc_timeout=PATIENCE)


async def register(client: Client) -> list[str]:
    """Add the search attributes and Schedules that we may. Return a line, with its remedy, for each problem left."""
    problems = []
    advice = "Run `smets1 register` as someone who may."
    try:
        await add_search_attributes(client)
    except InputError as error:
        problems.append(str(error))
    except RPCError as error:
        problems.append(f"Temporal would not show its search attributes ({error.message.rstrip('.')}). {advice}")
    try:
        await create_schedules(client)
    except RPCError as error:
        if not await _has_schedules(client):
            problems.append(f"Temporal refused our Schedules ({error.message.rstrip('.')}). {advice}")
    return problems


async def _has_schedules(client: Client) -> bool:
    """Return whether all our Schedules exist, as someone who may make them may have done so."""
    try:
        return all([await find_schedule(client, name) for name in SCHEDULES])
    except RPCError:
        return False


@asynccontextmanager
async def kept_registered(client: Client) -> AsyncIterator[None]:
    """Register now, and again if the attributes go, as they do when a dev server with no file is restarted."""
    told = await _register_aloud(client, [])
    watch = asyncio.create_task(_watch(client, told))
    try:
        yield
    finally:
        watch.cancel()


async def _watch(client: Client, told: list[str]) -> NoReturn:
    """Register again whenever a search attribute is found to be missing."""
    while True:
        await asyncio.sleep(_LOOK_EVERY)
        with suppress(RPCError):
            found = await survey_attributes(client)
            if found.missing:
                told = await _register_aloud(client, told)


async def _register_aloud(client: Client, told: list[str]) -> list[str]:
    """Register, log each problem that is not in `told`, and return all the problems."""
    problems = await register(client)
    for problem in problems:
        if problem not in told:
            logger.warning("%s", problem)
    return problems
