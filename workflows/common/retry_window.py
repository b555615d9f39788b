"""A retry window: one timer of its full length, beside one activity whose retries are the attempts.

The first attempt is an ordinary call, so that work which succeeds at once costs no timer. If it fails, the window
opens. `activities/common/attempts.py` is the activity's side.
"""

import asyncio
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Generic, TypeVar

from temporalio import exceptions, workflow

from activities.common.attempts import failure_of
from domain.durations import spell
from domain.schedules import RetrySchedule
from schemas.payloads.attempts import ATTEMPT_FAILED, AttemptOrder, Position
from workflows.common import released_waiting
from workflows.common.attempts import Attempt, report_in, result_in
from workflows.common.base import BaseWorkflow

R = TypeVar("R")

_NEARLY_DUE, _USUAL_ATTEMPT = timedelta(seconds=1), timedelta(seconds=10)
"""How long before its time, and how long after it, an attempt is taken to be in hand."""


async def keep_trying(owner: BaseWorkflow, attempt: Attempt[R], schedule: RetrySchedule, due: datetime) -> R:
    """Make the first attempt when it is due, and the rest by the schedule, until one needs no other."""
    await owner.wait_until(due, "The time of its first attempt")
    result = await owner.call(attempt.party, attempt.method, attempt.argument, attempt.name)
    if failure_of(attempt.method, result) is None:
        return result
    if released_waiting.has_a_timer_for_each_attempt():
        return await released_waiting.retry(owner, attempt, schedule, due, result)
    position = Position(schedule=schedule, first_at=workflow.now(), made=1)
    return await RetryWindow(owner, attempt, position, result).run()


class RetryWindow(Generic[R]):
    """Makes the attempts that follow a failed one, until one needs no other, or none is left."""

    def __init__(
        self,
        owner: BaseWorkflow,
        attempt: Attempt[R],
        position: Position,
        failed: R,
        *,
        unless: Callable[[], bool] = lambda: False,
        is_waited_out: bool = False,
        deadline: datetime | None = None,
    ) -> None:
        """Prepare the window. `failed` is the result of the attempt just made, and `unless` ends the window early.

        A window that `is_waited_out` lasts to its end, even after its last attempt. One with a `deadline` ends then,
        even after an outage.
        """
        self.answers: list[R] = []
        """The results that need no other attempt. There are two if an operator's attempt crossed a scheduled one."""
        self.position = position
        self._owner, self._attempt = owner, attempt
        self._last_failed = failed
        self._unless = unless
        self._is_waited_out = is_waited_out
        self._deadline = deadline
        self._timers: list[asyncio.Task[bool]] = []
        self._ends_at: datetime | None = None
        self._extra_attempt: asyncio.Task[R] | None = None

    @property
    def is_open(self) -> bool:
        return self._ends_at is not None and not self._is_over()

    async def run(self, before_retrying: Callable[[Position], None] = lambda position: None) -> R:
        """Return the last answer, or else the last failure. No attempt is in hand when it returns.

        `before_retrying` is called each time that the window is about to add to the history.
        """
        self._open()
        while self.position.has_attempts_left and not self._is_over():
            before_retrying(self.position)
            await self._retry()
        if self._is_waited_out:
            await workflow.wait_condition(lambda: self._timers[-1].done() or self._is_over())
        self._ends_at = None
        await asyncio.gather(*self._timers)
        if self._extra_attempt:
            await self._extra_attempt
        return self.answers[-1] if self.answers else self._last_failed

    async def attempt_now(self) -> R:
        """Make one attempt beside those of the schedule, which keep their times. Callers that overlap share it."""
        if self._extra_attempt is None or self._extra_attempt.done():
            summary = f"{self._attempt.name}, at an operator's request"
            self._extra_attempt = asyncio.create_task(self._call(summary, AttemptOrder()))
        return await self._extra_attempt

    def _is_over(self) -> bool:
        is_past_deadline = self._deadline is not None and self._timers[-1].done()
        return bool(self.answers) or is_past_deadline or self._unless()

    # The timer

    def _open(self) -> None:
        position = self.position
        ends_at = position.first_at + position.schedule.length
        if position.made == 1:  # That attempt was a moment ago, so the timer can have the window's whole length.
            ends_at = workflow.now() + position.schedule.length
        self._start_timer(self._deadline or ends_at, "")

    def _start_timer(self, ends_at: datetime, remark: str) -> None:
        """Start the window's timer. Any earlier one is cancelled, as it sees that the end has changed."""
        summary = f"{self._attempt.name}: the {spell(self.position.schedule.length)} window{remark}"
        self._ends_at = ends_at
        timer = self._owner.wait_until(ends_at, summary, lambda: self._ends_at != ends_at)
        self._timers.append(asyncio.create_task(timer))

    def _move_to(self, position: Position) -> None:
        has_moved = position.first_at != self.position.first_at
        self.position = position
        if has_moved and self._deadline is None:
            self._start_timer(position.first_at + position.schedule.length, ", extended by an outage")

    # The attempts

    async def _retry(self) -> None:
        """Leave the attempts to Temporal, until they end or something needs the workflow."""
        attempt, owner = self._attempt, self._owner
        last_failure = failure_of(attempt.method, self._last_failed) or ""
        order = AttemptOrder(position=self.position, is_retried=True, last_failure=last_failure)
        summary = f"{attempt.name}: up to {self.position.schedule.attempts} attempts"
        began = workflow.now()
        with owner.calling(attempt.party):
            retries = owner.start_retries(attempt.party, attempt.method, attempt.argument, summary, order)
            await workflow.wait_condition(lambda: retries.done() or self._is_over())
            if not retries.done():
                await self._cancel_between_attempts(retries, began)
            try:
                result = await retries
            except exceptions.ActivityError as error:
                await self._handle_ending(error)
            else:
                await self._handle_result(result)

    async def _cancel_between_attempts(self, retries: workflow.ActivityHandle[R], began: datetime) -> None:
        """Cancel the retries, after any attempt that is probably in hand.

        A real server would see that attempt through by itself. Temporal's test server stops its clock for good if an
        activity is cancelled in its queue, and loses one that is cancelled as it fails.
        """
        schedule, first_at = self.position.schedule, self.position.first_at
        due = schedule.attempts_due(workflow.now() + _NEARLY_DUE - first_at)
        latest = max(began, first_at + schedule.offset(due - 1))
        await self._owner.wait_until(latest + _USUAL_ATTEMPT, "The attempt in hand to end", retries.done)
        retries.cancel()

    async def _handle_result(self, result: R) -> None:
        """Take note of what the retries returned, which is an answer unless their worker is of an earlier release."""
        attempt = self._attempt
        self._owner.note_result(attempt.party, attempt.method, f"{attempt.name}, retried", result)
        self._keep(result)
        if failure_of(attempt.method, result):  # Such a worker makes one attempt, at once. So we keep the time for it.
            await self._owner.wait_until(self.position.next_at, "The next attempt", self._is_over)
            self._move_to(self.position.after_attempt(workflow.now()))

    async def _handle_ending(self, error: exceptions.ActivityError) -> None:
        """Take note of how far the retries got, and finish any attempt that they left half made."""
        attempt, report = self._attempt, report_in(error)
        if report and report.position:
            self._move_to(report.position)
        if report and report.result is not None:
            self._last_failed = result_in(report, attempt.method)
            summary = self._name_of(self.position.made)
            self._owner.note_result(attempt.party, attempt.method, summary, self._last_failed)
        if _was_interrupted(error) and self.position.next_at <= workflow.now():
            # Even if the window is over, as the attempt may have changed something that only its result can tell us.
            before = self.position
            await self._call(self._name_of(before.made + 1), AttemptOrder(position=before))
            self._move_to(before.after_attempt(workflow.now()))

    async def _call(self, summary: str, order: AttemptOrder) -> R:
        """Make one attempt as an ordinary call, which outlasts any outage."""
        attempt = self._attempt
        result = await self._owner.call(attempt.party, attempt.method, attempt.argument, summary, order)
        self._keep(result)
        return result

    def _keep(self, result: R) -> None:
        if failure_of(self._attempt.method, result) is None:
            self.answers.append(result)
        else:
            self._last_failed = result

    def _name_of(self, number: int) -> str:
        return f"{self._attempt.name}, attempt {number} of {self.position.schedule.attempts}"


def _was_interrupted(error: exceptions.ActivityError) -> bool:
    """Return whether the retries ended in the middle of an attempt, as after an outage or a worker's death."""
    cause = error.cause
    if isinstance(cause, exceptions.ApplicationError):
        return cause.type != ATTEMPT_FAILED
    return not isinstance(cause, exceptions.CancelledError)
