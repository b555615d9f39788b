"""The released ways of waiting, kept only so that runs which began in them replay and finish. Do not edit them.

In those runs each attempt has a timer and an activity of its own, and a FileSet holds all of its timers itself. New
runs use `retry_window.py` and `file_set/timers.py`. This module can go, with its two patches,
`installation/released_retries.py` and `file_set/released_timers.py`, once histories from the release of database schema
0007 need no longer replay.
"""

from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from typing import TypeVar

from temporalio import workflow

from activities.common.attempts import failure_of
from domain.durations import spell
from domain.schedules import RetrySchedule
from schemas.payloads.attempts import AttemptOrder, Position
from schemas.payloads.smets2 import Outstanding
from schemas.payloads.workflows import RenewalJob
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow

R = TypeVar("R")


def has_a_timer_for_each_attempt() -> bool:
    """Return whether this run has made its attempts in the released way."""
    return not workflow.patched("a-retry-window-is-one-timer")


def holds_its_own_timers() -> bool:
    """Return whether this run of a FileSet began in the released way."""
    return not workflow.patched("a-file-sets-timers-are-workflows")


async def retry(owner: BaseWorkflow, attempt: Attempt[R], schedule: RetrySchedule, first: datetime, result: R) -> R:
    """Make the later attempts of a ServiceRequest, a DeviceAlerts or an AwaitedAlert."""
    for made in range(1, schedule.attempts):
        position = Position(schedule=schedule, first_at=first, made=made)
        await owner.wait_until(position.next_at, f"Attempt {made + 1} of {schedule.attempts}")
        order = AttemptOrder(position=position)
        result = await owner.call(attempt.party, attempt.method, attempt.argument, attempt.name, order)
        if failure_of(attempt.method, result) is None:
            break
    return result


async def retry_obligations(
    owner: BaseWorkflow, attempt: Attempt[Outstanding], due: datetime, left: Outstanding
) -> Outstanding:
    """Make the later attempts of a PostCommissioning."""
    while left.of_the_dcc and workflow.now() < due:
        await owner.wait_until(min(workflow.now() + timedelta(hours=6), due), "The next try")
        left = await owner.call(attempt.party, attempt.method, attempt.argument, attempt.name)
    return left


async def retry_renewal(
    owner: BaseWorkflow,
    job: RenewalJob,
    left: list[str],
    renew: Callable[[list[str]], Awaitable[list[str]]],
    report_overdue: Callable[[list[str]], Awaitable[bool]],
) -> list[str]:
    """Make the later attempts of a KeyRenewal. Return the homes that are left."""
    schedule, due = job.policy.key_renewal, job.migrated_at + job.policy.key_renewal_within
    made = job.attempts_made + 1
    while left:
        if workflow.now() >= due and await report_overdue(left):
            job = job.model_copy(update={"is_overdue": True})
        if made >= schedule.attempts:
            break
        if workflow.info().get_current_history_length() > 5000:
            workflow.continue_as_new(job.model_copy(update={"homes": tuple(left), "attempts_made": made}))
        wait = job.policy.key_renewal_after + schedule.offset(made)
        await owner.wait_until(job.migrated_at + wait, f"Attempt {made + 1}, {spell(wait)} after the migration")
        left = await renew(left)
        made += 1
    return left
