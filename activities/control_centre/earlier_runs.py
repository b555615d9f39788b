"""Reading the timeline of an Installation's earlier runs, which were terminated or reset before they recorded it."""

import asyncio
import logging

from temporalio.client import Client, WorkflowHandle, WorkflowQueryFailedError
from temporalio.service import RPCError, RPCStatusCode

from domain.outcomes import Moment
from schemas.payloads.workflows import HomeRef, Snapshot

logger = logging.getLogger(__name__)

_PATIENCE = 12
"""The seconds allowed for the reading. A home's rollback may be waiting, and matters more than its timeline."""


async def read_timeline(client: Client, home: HomeRef) -> tuple[Moment, ...]:
    """Return, in order, each moment of the runs that have worked on this try at the home.

    A closed run still answers `progress`, by replaying its history. Runs share the moments from before a reset.
    """
    moments: list[Moment] = []
    try:
        async with asyncio.timeout(_PATIENCE):
            async for listed in client.list_workflows(f"WorkflowId = '{home.workflow_id}'"):
                run = client.get_workflow_handle(listed.id, run_id=listed.run_id)
                moments += await _timeline_of(client, run, home)
    except (RPCError, TimeoutError) as error:
        is_test_server = isinstance(error, RPCError) and error.status is RPCStatusCode.UNIMPLEMENTED
        if not is_test_server:
            logger.warning("The earlier timeline of %s could not all be read: %r", home.chf, error)
    each_once = dict.fromkeys(moments)  # The stages of one activity share a time, so their order must be kept.
    return tuple(sorted(each_once, key=lambda each: each.at))


async def _timeline_of(client: Client, run: WorkflowHandle[object, object], home: HomeRef) -> tuple[Moment, ...]:
    """Return the run's timeline, or nothing if it is of another try, or ended before its first step."""
    try:
        start = await anext(run.fetch_history_events(page_size=1))
        given = await client.data_converter.decode(start.workflow_execution_started_event_attributes.input.payloads)
        if _is_of_this_try(given, home):
            return Snapshot.model_validate(await run.query("progress")).timeline
    except (RPCError, WorkflowQueryFailedError, RuntimeError, ValueError) as error:
        logger.info("Run %s of %s has no timeline to give: %r", run.run_id, run.id, error)
    return ()


def _is_of_this_try(given: list[object], home: HomeRef) -> bool:
    """Return whether a run's input is for the same migration and resubmission as `home`."""
    match given:
        case [{"home": {"migration": home.migration, "resubmissions": home.resubmissions}}]:
            return True
    return False
