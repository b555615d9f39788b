"""Skipping time on the dev server, where each workflow has a clock of its own."""

from datetime import timedelta

from temporalio.api.common.v1 import TimeSkippingConfig
from temporalio.client import Client

from activities.common.time_skipping import set_time_skipping
from sandbox.processes.servers import MOST_SKIPS


async def skip_time(client: Client, workflow_id: str, by: timedelta | None = None) -> None:
    """Have the workflow skip ahead whenever it is idle: by this much in all, or else to its end, with its children."""
    config = TimeSkippingConfig(enabled=True, max_session_skip_count=MOST_SKIPS)
    if by is not None:
        config.fast_forward_config.id = workflow_id
        config.fast_forward_config.duration.FromTimedelta(by)
    await set_time_skipping(client, workflow_id, config)
