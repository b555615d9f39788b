"""Calls that mypy must accept, and others that it must refuse. `make lint` checks them, and nothing runs them.

An ignored error that does not occur is itself an error, so each `type: ignore` here is an assertion.
"""

from typing import assert_type

from temporalio.client import Client

from activities.common.starting import start_workflow
from schemas import workflow_types
from schemas.jobs import AuthorisationResult, DayJob, FileJob, HomeJob, Outcome
from workflows.installation.workflow import Installation
from workflows.migration_day import MigrationDay
from workflows.planning.authorisation import Authorisation


async def a_users_starts(client: Client, file: FileJob, home: HomeJob) -> None:
    assert_type(await client.execute_workflow(Authorisation.run, file, id="a", task_queue="q"), AuthorisationResult)
    assert_type(await client.execute_workflow(Installation.run, home, id="a", task_queue="q"), Outcome)
    await client.execute_workflow(Authorisation.run, home, id="a", task_queue="q")  # type: ignore[misc]


async def a_users_signals(client: Client) -> None:
    day = client.get_workflow_handle_for(MigrationDay.run, "a")
    await day.signal(MigrationDay.file_set_idle, 1)
    await day.signal(MigrationDay.file_set_idle, "one")  # type: ignore[call-overload]


async def our_own_starts(client: Client, day: DayJob, file: FileJob) -> None:
    await start_workflow(client, workflow_types.MIGRATION_DAY, day, "a", signal=workflow_types.HOMES_BOOKED)
    await start_workflow(client, workflow_types.MIGRATION_DAY, file, "a")  # type: ignore[misc]
    await start_workflow(client, "MigrationDay", day, "a")  # type: ignore[arg-type]
