"""What every party has: its own database and keys, its activities, and the calls that it answers."""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, ClassVar, ParamSpec, TypeVar

from temporalio import activity
from temporalio.client import Client
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory, WorkflowAlreadyStartedError
from temporalio.service import RPCError

from domain.model import Value
from domain.parties import MESSAGE_SIGNERS, WORKFLOW_TASK_QUEUE, Party
from domain.summaries import SUMMARIES
from schemas.calls import Answer, Operation, Question
from security.channel import Caller, Handler, Unavailable
from storage.exchange import Exchange
from storage.home import Home
from storage.parties import open_database
from storage.reference import Reference

P = ParamSpec("P")
R = TypeVar("R")

_BENIGN = ApplicationErrorCategory.BENIGN

_PATIENCE = 15
BAD_INPUT = "BadInput"
UNAVAILABLE = "Unavailable"
"""The type of an activity's failure when a service gives no answer. Its one detail names the service."""


async def wall_clock() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True)
class Services:
    """What the parties of one process share."""

    home: Home
    reference: Reference
    exchange: Exchange
    client: Client
    loop: asyncio.AbstractEventLoop
    clock: Callable[[], Awaitable[datetime]] = wall_clock
    """For a User's request, which comes from outside any workflow."""
    absent: set[Party] = field(default_factory=set)
    """The parties that have no worker, if this process has the Control Centre to keep watch."""

    def start_workflow(
        self, name: str, job: Value, workflow_id: str, signal: str | None = None, *, replace: bool = False
    ) -> None:
        """From any thread but the loop's. A workflow that is already running is left to run, and gets the signal."""
        start = self.client.start_workflow(
            name,
            job,
            id=workflow_id,
            task_queue=WORKFLOW_TASK_QUEUE,
            start_signal=signal,
            static_summary=SUMMARIES[name],
            id_conflict_policy=WorkflowIDConflictPolicy.TERMINATE_EXISTING
            if replace
            else WorkflowIDConflictPolicy.UNSPECIFIED,
        )
        with suppress(WorkflowAlreadyStartedError):
            asyncio.run_coroutine_threadsafe(asyncio.wait_for(start, _PATIENCE), self.loop).result(2 * _PATIENCE)

    def signal_workflow(self, workflow_id: str, signal: str) -> None:
        """Likewise, if it is running and Temporal answers."""
        sending = self.client.get_workflow_handle(workflow_id).signal(signal)
        with suppress(RPCError, TimeoutError):
            asyncio.run_coroutine_threadsafe(asyncio.wait_for(sending, _PATIENCE), self.loop).result(2 * _PATIENCE)


def stage(method: Callable[P, R]) -> Callable[P, R]:
    """Make a method an activity."""

    @functools.wraps(method)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return method(*args, **kwargs)
        except Unavailable as error:
            # Benign, as the Incident reports it once. The SDK would log a traceback for every retry of every home.
            raise ApplicationError(str(error), error.service, type=UNAVAILABLE, category=_BENIGN) from None

    run.__dict__["is_stage"] = True
    # A timeout must not interrupt a thread between a device's answer and the record of it.
    return activity.defn(run, no_thread_cancel_exception=True)  # type: ignore[call-overload, no-any-return]


def bad_input(message: str, kind: str = BAD_INPUT) -> ApplicationError:
    """Fails the workflow, as no retry can mend what a user gave it."""
    return ApplicationError(message, type=kind, non_retryable=True, category=_BENIGN)


def started() -> datetime:
    """The time, by Temporal's clock, which is the only one."""
    return activity.info().started_time


def task_key() -> str:
    """The same for every attempt at one piece of work, and different for any other."""
    return f"{activity.info().workflow_run_id}/{activity.info().activity_id}"


class Station:
    party: ClassVar[Party]

    def __init__(self, services: Services) -> None:
        self.services = services
        self.reference = services.reference
        self.policy = services.home.settings.policy
        self.keys = services.home.keys(self.party)
        self.database = open_database(services.home, self.party)

    @property
    def activities(self) -> list[Callable[..., Any]]:
        kind = type(self)
        return [getattr(self, name) for name in dir(kind) if hasattr(getattr(kind, name), "is_stage")]

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        return []

    def confirm_keys(self) -> None:
        """Raise InputError at the start, and not in the middle of a home, if the party's keys will not do."""

    def ask(self, operation: Operation[Question, Answer], question: Question, now: datetime) -> Answer:
        return self._caller.call(operation, question, now)

    @functools.cached_property
    def _caller(self) -> Caller:
        return Caller(self.keys.signer(MESSAGE_SIGNERS[self.party]), self.services.home.locate)
