"""The checks of Temporal: the server, the namespace, and the workers on each task queue."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from datetime import timedelta
from functools import partial

from temporalio.api.workflowservice.v1 import GetSystemInfoRequest
from temporalio.client import Client
from temporalio.service import RPCError

from activities.common import namespace
from activities.common.presence import workers_of
from domain.parties import MIGRATION_PARTIES, WORKFLOW_TASK_QUEUE, Party, party_of, task_queue_of
from domain.search_attributes import TYPES
from operations.doctor.findings import DoctorCheck, Finding

Look = Callable[[DoctorCheck, Client], Awaitable[Finding]]


async def check_temporal(
    client: Client, retired: Collection[Party] = (), parties: Collection[str] = MIGRATION_PARTIES
) -> list[Finding]:
    """Check the server, the namespace and each party's workers. A party in `retired` needs no worker."""
    looks: dict[DoctorCheck, Look] = {
        DoctorCheck("temporal", "server"): _server,
        DoctorCheck("retention", client.namespace): _retention,
        DoctorCheck("search attributes", client.namespace): _search_attributes,
        DoctorCheck("schedules", client.namespace): _schedules,
        DoctorCheck("workers", WORKFLOW_TASK_QUEUE): partial(_workers, Party.CONTROL_CENTRE),
    }
    for party in parties:
        if party not in retired:
            looks[DoctorCheck("workers", task_queue_of(party))] = partial(_workers, party)
    return await asyncio.gather(*(_ask(look, check, client) for check, look in looks.items()))


async def _ask(look: Look, check: DoctorCheck, client: Client) -> Finding:
    try:
        return await look(check, client)
    except RPCError as error:
        remedy = "See that Temporal is well, and that these credentials may read the namespace."
        return check.fault(f"Temporal would not say: {error.message.rstrip('.')}.", remedy)


async def _server(check: DoctorCheck, client: Client) -> Finding:
    system = await client.workflow_service.get_system_info(GetSystemInfoRequest(), timeout=namespace.PATIENCE)
    address = client.service_client.config.target_host
    return check.ok(f"Version {system.server_version} answers at {address}, and has the namespace {client.namespace}.")


async def _retention(check: DoctorCheck, client: Client) -> Finding:
    """Report how long closed workflows are kept. This is never a fault, as each party keeps its own records."""
    description = await namespace.describe_namespace(client)
    kept = description.config.workflow_execution_retention_ttl.ToTimedelta()
    hours = kept / timedelta(hours=1)
    length = f"{hours:g} hours" if hours <= 72 else f"{hours / 24:g} days"
    return check.ok(f"A closed workflow can be seen and replayed for {length}. No migration relies on that.")


async def _search_attributes(check: DoctorCheck, client: Client) -> Finding:
    found = await namespace.survey_attributes(client)
    details, remedies = [], []
    if found.missing:
        details.append(f"Missing, so no file set can start: {', '.join(found.missing)}.")
        remedies.append(f"Run `smets1 register`, or have its owner run {namespace.how_to_add(found.missing)}.")
    if found.mistyped:
        details.append(f"Of the wrong type: {', '.join(found.mistyped)}.")
        remedies.append(namespace.how_to_retype(found.mistyped))
    if details:
        return check.fault(" ".join(details), " ".join(remedies))
    return check.ok(f"All {len(TYPES)} are there.")


async def _schedules(check: DoctorCheck, client: Client) -> Finding:
    schedules = {name: await namespace.find_schedule(client, name) for name in namespace.SCHEDULES}
    missing = [name for name, schedule in schedules.items() if schedule is None]
    paused = [name for name, schedule in schedules.items() if schedule and schedule.state.paused]
    if missing:
        return check.fault(f"Missing: {', '.join(missing)}.", "Run `smets1 register`.")
    if paused:
        remedy = f"If that is not meant, run `temporal schedule toggle --unpause --schedule-id {paused[0]}`."
        return check.warning(f"Paused: {', '.join(paused)}.", remedy)
    return check.ok(f"All {len(schedules)} are there.")


async def _workers(party: str, check: DoctorCheck, client: Client) -> Finding:
    if workers := await workers_of(client, party):
        return check.ok(", ".join(workers))
    remedy = f"Run `python worker.py`, or `smets1 worker --party {party_of(party)}`."
    return check.fault("No worker is running.", remedy)
