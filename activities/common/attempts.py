"""The activity's side of a retry window: each failed attempt fails the activity, and says when to try again.

An activity only makes one attempt and returns its result. The interceptor here does the rest, so Temporal's own retries
follow the schedule, and the web UI shows the attempt's number, the last failure and the next try.
`workflows/common/retry_window.py` is the workflow's side.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, ParamSpec, TypeVar

from temporalio import activity
from temporalio.api.failure.v1 import Failure
from temporalio.converter import DefaultFailureConverter, PayloadConverter
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput, Interceptor

from schemas.payloads.attempts import ATTEMPT_FAILED, ATTEMPT_INTERRUPTED, AttemptOrder, AttemptReport, Position

P = ParamSpec("P")
R = TypeVar("R")

ATTEMPT_ORDER = "smets1-attempt-order"
"""The header that holds an AttemptOrder."""

_CLOCK_TICK = timedelta(milliseconds=2)
"""Temporal keeps time in milliseconds. Adding this to a delay keeps an attempt from coming a moment early."""

_before_this_attempt: ContextVar[Position | None] = ContextVar("before_this_attempt", default=None)


def retried_if(find_failure: Callable[[Any], str | None]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Mark an activity as one attempt. `find_failure` reads its result, and says why it needs another, if it does."""

    def mark(method: Callable[P, R]) -> Callable[P, R]:
        method.__dict__["find_failure"] = find_failure
        return method

    return mark


def is_an_attempt(method: Callable[..., Any]) -> bool:
    """Return whether the activity is marked with `retried_if`."""
    return hasattr(method, "find_failure")


def failure_of(method: Callable[..., R], result: R) -> str | None:
    """Return why this result of the activity needs another attempt, or None if it needs none."""
    find_failure: Callable[[R], str | None] = vars(getattr(method, "__func__", method))["find_failure"]
    return find_failure(result)


def attempt_key() -> str | None:
    """Name the attempt of a schedule that the running activity is making. It is the same if that is made again."""
    position = _before_this_attempt.get()
    return f"{position.first_at.isoformat()} {position.made + 1}" if position else None


def is_last_attempt() -> bool:
    """Return whether the running activity is making the last attempt of its schedule."""
    position = _before_this_attempt.get()
    return position is not None and position.made + 1 == position.schedule.attempts


class BriefAttemptFailures(DefaultFailureConverter):
    """A failure converter that leaves the stack trace out of a failed attempt.

    The trace would say nothing of the cause, and is slow to make.
    """

    def to_failure(self, exception: BaseException, payload_converter: PayloadConverter, failure: Failure) -> None:
        if isinstance(exception, ApplicationError) and exception.type == ATTEMPT_FAILED:
            exception = exception.with_traceback(None)
        super().to_failure(exception, payload_converter, failure)


class Attempts(Interceptor):
    """The interceptor that carries out the AttemptOrder that an activity comes with."""

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        return _Attempting(next)


class _Attempting(ActivityInboundInterceptor):
    """The part of `Attempts` that wraps one run of an activity."""

    async def execute_activity(self, input: ExecuteActivityInput) -> Any:
        header = input.headers.get(ATTEMPT_ORDER)
        if header is None:
            return await super().execute_activity(input)
        order = activity.payload_converter().from_payload(header, AttemptOrder)
        if order.position and order.is_retried:
            return await self._attempt_as_a_retry(input, order.position, order.last_failure)
        return await self._attempt_once(input, order.position)

    async def _attempt_once(self, input: ExecuteActivityInput, before: Position | None) -> Any:
        """Make one attempt, and leave it to the workflow to ask for another."""
        _before_this_attempt.set(before)
        result = await super().execute_activity(input)
        failure = failure_of(input.fn, result)
        if failure is None:
            return result
        after = before.after_attempt(activity.info().started_time) if before else None
        raise _error(ATTEMPT_FAILED, _describe(failure, after), AttemptReport(position=after, result=result))

    async def _attempt_as_a_retry(self, input: ExecuteActivityInput, given: Position, last_failure: str) -> Any:
        """Make the attempt that this retry stands for, and have Temporal retry at the time of the next."""
        info, began = activity.info(), time.monotonic()

        def delay_until_next(position: Position) -> timedelta:
            now = info.started_time + timedelta(seconds=time.monotonic() - began)
            return max(position.next_at - now, timedelta(0)) + _CLOCK_TICK

        if info.attempt == 1:
            # Temporal starts an activity at once, when no attempt is due. So this one stands for the attempt that the
            # workflow has just made, and only repeats its failure.
            report = AttemptReport(position=given)
            raise _error(ATTEMPT_FAILED, _describe(last_failure, given), report, delay_until_next(given))

        earlier_retries = info.attempt - 2  # Neither that first one nor this one.
        before = given.model_copy(update={"made": given.made + earlier_retries})
        _before_this_attempt.set(before)
        try:
            result = await super().execute_activity(input)
        except Exception as error:
            # A retry would count as the next attempt. The workflow makes this one again, and raises any Incident.
            message = f"Attempt {before.made + 1} was interrupted, and will be made again: {error}"
            raise _error(ATTEMPT_INTERRUPTED, message, AttemptReport(position=before)) from None
        failure = failure_of(input.fn, result)
        if failure is None:
            return result

        after = before.after_attempt(info.started_time)
        has_moved = after.first_at != before.first_at  # Then the workflow must move its timer too.
        delay = delay_until_next(after) if after.has_attempts_left and not has_moved else None
        raise _error(ATTEMPT_FAILED, _describe(failure, after), AttemptReport(position=after, result=result), delay)


def _describe(failure: str, after: Position | None) -> str:
    if after is None:
        return f"The attempt failed: {failure}"
    return f"Attempt {after.made} of {after.schedule.attempts} failed: {failure}"


def _error(kind: str, message: str, report: AttemptReport, retry_in: timedelta | None = None) -> ApplicationError:
    """Make the failure that ends an attempt. It is benign, so that no worker logs it as a fault."""
    return ApplicationError(
        message,
        report,
        type=kind,
        non_retryable=retry_in is None,
        next_retry_delay=retry_in,
        category=ApplicationErrorCategory.BENIGN,
    )
