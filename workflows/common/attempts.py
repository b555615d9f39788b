"""One attempt, as a workflow sees it: the order that goes with its activity, and the report in its failure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar, cast, get_type_hints

from pydantic import TypeAdapter
from temporalio import exceptions

from schemas.payloads.attempts import ATTEMPT_FAILED, ATTEMPT_INTERRUPTED, AttemptOrder, AttemptReport

R = TypeVar("R")

_order: ContextVar[AttemptOrder | None] = ContextVar("attempt_order", default=None)


@dataclass(frozen=True)
class Attempt(Generic[R]):
    """The call that a retry window repeats: an activity that is marked with `retried_if`, and its name in the
    web UI.
    """

    party: str
    method: Callable[..., R]
    argument: Any
    name: str


@contextmanager
def sending(order: AttemptOrder | None) -> Iterator[None]:
    """Give this order to the activity that is started inside, by way of the interceptor that sets its headers."""
    token = _order.set(order)
    try:
        yield
    finally:
        _order.reset(token)


def order_being_sent() -> AttemptOrder | None:
    """Return the order for the activity that is being started, if it has one."""
    return _order.get()


def report_in(error: exceptions.ActivityError) -> AttemptReport | None:
    """Return the last report that the activity made, if its failure holds one."""
    cause = error.cause
    if isinstance(cause, exceptions.TimeoutError):
        cause = cause.cause  # The failure of the attempt before the one that timed out.
    if isinstance(cause, exceptions.ApplicationError) and cause.type in (ATTEMPT_FAILED, ATTEMPT_INTERRUPTED):
        return AttemptReport.model_validate(cause.details[0])
    return None


def result_in(report: AttemptReport, method: Callable[..., R]) -> R:
    """Return the report's result, as the type that the activity returns."""
    return cast(R, _result_type(method).validate_python(report.result))


@cache
def _result_type(method: Callable[..., Any]) -> TypeAdapter[Any]:
    return TypeAdapter(get_type_hints(method)["return"])
