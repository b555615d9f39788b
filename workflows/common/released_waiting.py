"""The released ways of waiting, kept only so that runs which began in them replay and finish. Do not edit them.

In those runs each attempt has a timer and an activity of its own, and a FileSet holds all of its timers itself. New
runs use `retry_window.py` and `file_set_timers.py`. This module can go, with its two patches, once histories from the
release of database schema 0007 need no longer replay.
"""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, TypeVar

from temporalio import workflow

from activities.common.attempts import failure_of
from activities.dco.activities import Dco
from domain.durations import spell
from domain.parties import Party
from domain.schedules import RetrySchedule
from schemas.payloads.activities import StepResult
from schemas.payloads.attempts import AttemptOrder, Position
from schemas.payloads.smets2 import Outstanding
from schemas.payloads.workflows import FileSetJob, RenewalJob, Stage
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.restartable import RestartableWorkflow
from workflows.file_set.deadlines import Deadlines
from workflows.file_set.delivery import FileDelivery

if TYPE_CHECKING:
    from workflows.installation.state import InstallationState

R = TypeVar("R")


def has_a_timer_for_each_attempt() -> bool:
    """Return whether this run has made its attempts in the released way."""
    return not workflow.patched("a-retry-window-is-one-timer")


def holds_its_own_timers() -> bool:
    """Return whether this run of a FileSet began in the released way."""
    return not workflow.patched("a-file-sets-timers-are-workflows")


async def retry(process: BaseWorkflow, attempt: Attempt[R], schedule: RetrySchedule, first: datetime, result: R) -> R:
    """Make the later attempts of a ServiceRequest, a DeviceAlerts or an AwaitedAlert."""
    for made in range(1, schedule.attempts):
        position = Position(schedule=schedule, first_at=first, made=made)
        await process.wait_until(position.next_at, f"Attempt {made + 1} of {schedule.attempts}")
        order = AttemptOrder(position=position)
        result = await process.call(attempt.party, attempt.method, attempt.argument, attempt.name, order)
        if failure_of(attempt.method, result) is None:
            break
    return result


async def retry_obligations(
    process: BaseWorkflow, attempt: Attempt[Outstanding], due: datetime, left: Outstanding
) -> Outstanding:
    """Make the later attempts of a PostCommissioning."""
    while left.of_the_dcc and workflow.now() < due:
        await process.wait_until(min(workflow.now() + timedelta(hours=6), due), "The next try")
        left = await process.call(attempt.party, attempt.method, attempt.argument, attempt.name)
    return left


async def retry_renewal(
    process: BaseWorkflow,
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
        await process.wait_until(job.migrated_at + wait, f"Attempt {made + 1}, {spell(wait)} after the migration")
        left = await renew(left)
        made += 1
    return left


class HomeRetries:
    """Makes the later attempts of an Installation."""

    def __init__(
        self, home: "InstallationState", attempt: Attempt[StepResult], position: Position, done: StepResult
    ) -> None:
        self._home, self._attempt, self._position, self._done = home, attempt, position, done
        self.is_open = self._is_wanted_now = False

    async def attempt_now(self) -> StepResult:
        before, self._is_wanted_now = self._done, True
        await workflow.wait_condition(lambda: self._done is not before or self._home.must_stop())
        return self._done

    async def run(
        self,
        asleep: Stage,
        unless: Callable[[], bool],
        is_waited_out: bool,
        before_retrying: Callable[[Position], None],
    ) -> StepResult:
        home, attempt, name = self._home, self._attempt, self._attempt.name
        schedule, first, made = self._position.schedule, self._position.first_at, self._position.made
        awake = home.view.stage
        while self._done.reason_to_retry and made < schedule.attempts:
            self.is_open = True
            if home.view.stage is awake:
                await home.tell(asleep)
            if first + schedule.offset(made) < self._done.at:
                first = self._done.at - schedule.offset(made - 1)
            before_retrying(Position(schedule=schedule, first_at=first, made=made))
            summary = f"{name}, {schedule.place(made)}"
            due = first + schedule.offset(made)
            is_early = await home.wait_until(due, summary, lambda: unless() or self._is_wanted_now)
            if unless():
                break
            summary = f"{name}, at an operator's request" if is_early else summary
            self._done = await home.attempt(attempt.party, attempt.method, summary)
            self._is_wanted_now = False
            if not is_early:
                made += 1
        self.is_open = False
        home.enter(awake)
        if is_waited_out and self._done.failure:
            ends = self._done.at + schedule.length - schedule.offset(schedule.attempts - 1)
            await home.wait_until(ends, f"The end of the {spell(schedule.length)} WAN test", unless)
        return self._done


class TimersInFileSet(Deadlines):
    """Keeps the 24 h and 192 h timers in the FileSet's own history."""

    def __init__(self, process: RestartableWorkflow, job: FileSetJob) -> None:
        super().__init__(process, job)
        self._windows: dict[Party, asyncio.Task[None]] = {}

    def start_completion(self, post: FileDelivery, party: Party, has_mvf_since: datetime) -> None:
        async def expire() -> None:
            window = self._policy.file_set_window
            summary = f"{party.label}: {spell(window)} to complete its file set"
            await self._wait_until(has_mvf_since + window, summary)
            self.has_expired = True
            await self._see_through(post.discard(party, f"{party.label}: discard the incomplete file set"))

        self._windows[party] = self.in_background(expire())

    def stop_completion(self, party: Party) -> None:
        self._windows.pop(party).cancel()

    def start_custody(self, post: FileDelivery, has_mef_since: datetime) -> None:
        async def discard_in_time() -> None:
            process, unused, retention = self._process, self._policy.dco_unused_window, self._policy.dco_retention
            await self._wait_until(has_mef_since + unused, f"DCO: {spell(unused)} for the first use of the MEF")
            asking = process.call(Party.DCO, Dco.discard_if_unused, post.header, "DCO: discard the MEF if it is unused")
            found = await self._see_through(asking)
            if found.first_used_at:
                await self._wait_until(found.first_used_at + retention, f"DCO: {spell(retention)} from the first use")
                await self._see_through(post.discard(Party.DCO, "DCO: discard the details that were never asked for"))

        self.in_background(discard_in_time())
