"""The Temporal Schedules that keep a deployment going."""

from contextlib import suppress

from temporalio.client import (
    Client,
    Schedule,
    ScheduleActionStartWorkflow,
    ScheduleAlreadyRunningError,
    ScheduleSpec,
)

from domain.parties import WORKFLOW_TASK_QUEUE

_SCHEDULES = {"inventory-upkeep": ("InventoryUpkeep", "7 * * * *", ())}
"""Each one's workflow, its cron line in UK time, and its input."""


async def create_schedules(client: Client) -> None:
    """One that exists is left as its operator has it, paused or changed."""
    for name, (kind, cron, arguments) in _SCHEDULES.items():
        action = ScheduleActionStartWorkflow(kind, args=arguments, id=name, task_queue=WORKFLOW_TASK_QUEUE)
        with suppress(ScheduleAlreadyRunningError):
            spec = ScheduleSpec(cron_expressions=[cron], time_zone_name="Europe/London")
            await client.create_schedule(name, Schedule(action=action, spec=spec))
