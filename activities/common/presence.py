"""Whether a party has a worker, as Temporal sees it.

A task queue's own pollers cannot tell. A worker that is full does not poll, and looks just like one that is dead. So
each worker also polls a queue that never has any work.
"""

import asyncio
import logging
from datetime import UTC, datetime, timedelta
from typing import NoReturn

from temporalio.api.enums.v1 import TaskQueueType
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import DescribeTaskQueueRequest, PollActivityTaskQueueRequest
from temporalio.client import Client
from temporalio.service import RPCError

from domain.parties import label_of, task_queue_of

logger = logging.getLogger(__name__)

FRESH = timedelta(seconds=20)
"""The time after which a worker that has not polled is taken to have gone."""
_ONE_POLL = timedelta(seconds=12)  # Temporal warns of a poll that is shorter than ten seconds.
_PATIENCE = timedelta(seconds=5)


def _presence_queue(party: str) -> str:
    return f"{task_queue_of(party)}-presence"


async def show_presence(client: Client, party: str) -> NoReturn:
    """Poll the party's presence queue for ever. Run this for as long as the party's worker runs."""
    request = PollActivityTaskQueueRequest(
        namespace=client.namespace, task_queue=TaskQueue(name=_presence_queue(party)), identity=client.identity
    )
    while True:
        try:
            await client.workflow_service.poll_activity_task_queue(request, timeout=_ONE_POLL)
        except RPCError as error:
            logger.debug("The %s could not show its presence: %s", label_of(party), error)
            await asyncio.sleep(1)


async def workers_of(client: Client, party: str) -> list[str]:
    """Return the identities of the party's live workers. Raise RPCError if Temporal does not say.

    The Control Centre's workers also run the workflows.
    """
    showing = await _recent_pollers(client, _presence_queue(party))
    return showing or await _recent_pollers(client, task_queue_of(party))  # An older worker polls only for work.


async def _recent_pollers(client: Client, queue: str) -> list[str]:
    request = DescribeTaskQueueRequest(
        namespace=client.namespace,
        task_queue=TaskQueue(name=queue),
        task_queue_type=TaskQueueType.TASK_QUEUE_TYPE_ACTIVITY,
    )
    description = await client.workflow_service.describe_task_queue(request, timeout=_PATIENCE)
    since = datetime.now(UTC) - FRESH
    return sorted(each.identity for each in description.pollers if each.last_access_time.ToDatetime(UTC) > since)
