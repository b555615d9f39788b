"""Telling an activity which run of a workflow asked for it, as a reset gives the same work a new run ID."""

from contextvars import ContextVar
from typing import Any

from temporalio import activity
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput, Interceptor

ORIGINAL_RUN = "smets1-original-run"
"""The header that holds the ID that the run had before any reset."""
ONLY_FOR_RUN = "smets1-only-for-run"
"""The header that names the run that scheduled the activity, if no other may have it done."""

_original_run: ContextVar[str | None] = ContextVar("original_run", default=None)


def original_run() -> str | None:
    """Return the ID that the asking run had before any reset."""
    return _original_run.get() or activity.info().workflow_run_id


class RunIds(Interceptor):
    """The interceptor that reads these two headers, and refuses an activity that was only for another run."""

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        return _ReadingHeaders(next)


class _ReadingHeaders(ActivityInboundInterceptor):
    """The part of `RunIds` that wraps one run of an activity."""

    async def execute_activity(self, input: ExecuteActivityInput) -> Any:
        if _header(input, ONLY_FOR_RUN) not in (None, activity.info().workflow_run_id):
            # A reset hands out again whatever was pending at its point, however far the home has come since.
            message = "This step is from before a reset. The workflow begins again from its records."
            raise ApplicationError(message, non_retryable=True, category=ApplicationErrorCategory.BENIGN)
        _original_run.set(_header(input, ORIGINAL_RUN))
        return await super().execute_activity(input)


def _header(input: ExecuteActivityInput, name: str) -> str | None:
    payload = input.headers.get(name)
    return activity.payload_converter().from_payload(payload, str) if payload else None
