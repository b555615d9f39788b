"""What every party has: its own database and keys, its activities, and the calls that it answers."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, ClassVar, TypeVar

from temporalio import activity
from temporalio.api.enums.v1 import EventType
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory, WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from activities.common.declaration import is_activity
from activities.common.run_ids import original_run
from activities.common.starting import start_workflow
from devices.drivers.lines import Lines
from domain.parties import MESSAGE_SIGNERS, Party
from schemas.rpc.calls import Answer, Operation, Question
from schemas.workflow_types import Input, SignalType, WorkflowType
from security.channel import Caller, Handler
from storage.exchange import Exchange
from storage.journal import Journal
from storage.parties import open_database
from storage.reference import Reference
from storage.state_folder import StateFolder

R = TypeVar("R")

_BENIGN = ApplicationErrorCategory.BENIGN

_NO_LONGER_WANTED = (
    EventType.EVENT_TYPE_WORKFLOW_EXECUTION_CANCEL_REQUESTED,
    EventType.EVENT_TYPE_WORKFLOW_EXECUTION_TERMINATED,
    EventType.EVENT_TYPE_WORKFLOW_EXECUTION_FAILED,
    EventType.EVENT_TYPE_WORKFLOW_EXECUTION_CONTINUED_AS_NEW,
)
_PATIENCE = 15
BAD_INPUT = "BadInput"


Clock = Callable[[], Awaitable[datetime]]


async def wall_clock() -> datetime:
    return datetime.now(UTC)


async def status_of(client: Client, workflow_id: str) -> WorkflowExecutionStatus | None:
    """Return the status of a workflow's latest run, or None if Temporal has none or has forgotten it."""
    try:
        return (await client.get_workflow_handle(workflow_id).describe()).status
    except RPCError as error:
        if error.status is RPCStatusCode.NOT_FOUND:
            return None
        raise


@dataclass(frozen=True)
class WorkerContext:
    """The things that all the parties of one process share."""

    home: StateFolder
    """The state folder."""
    reference: Reference
    exchange: Exchange
    client: Client
    loop: asyncio.AbstractEventLoop
    clock: Clock = wall_clock
    """The clock for what comes from outside any workflow, such as a User's request or a supplier's file."""
    absent: set[str] = field(default_factory=set)
    """The parties that have no worker, if this process has the Control Centre to keep watch."""

    def wait_for(self, request: Coroutine[Any, Any, R]) -> R:
        """Make a request of Temporal, from any thread but the loop's."""
        return asyncio.run_coroutine_threadsafe(asyncio.wait_for(request, _PATIENCE), self.loop).result(2 * _PATIENCE)

    def start_workflow(
        self,
        name: WorkflowType[Input],
        job: Input,
        workflow_id: str,
        signal: SignalType[None] | None = None,
        *,
        replace: bool = False,
    ) -> None:
        """Start a workflow. One that is already running gets the signal, and runs on unless `replace` is set."""
        policy = WorkflowIDConflictPolicy.TERMINATE_EXISTING if replace else WorkflowIDConflictPolicy.UNSPECIFIED
        start = start_workflow(self.client, name, job, workflow_id, signal=signal, id_conflict_policy=policy)
        with suppress(WorkflowAlreadyStartedError):
            self.wait_for(start)

    def signal_workflow(self, workflow_id: str, signal: SignalType[None]) -> None:
        """Signal a workflow, if it is running and Temporal answers."""
        sending = self.client.get_workflow_handle(workflow_id).signal(str(signal))
        with suppress(RPCError, TimeoutError):
            self.wait_for(sending)


def bad_input(message: str, kind: str = BAD_INPUT) -> ApplicationError:
    """Make an error that fails the workflow at once, as no retry can fix what a user gave it."""
    return ApplicationError(message, type=kind, non_retryable=True, category=_BENIGN)


def started() -> datetime:
    """Return when this attempt at the activity started, by Temporal's clock. Activities use no other clock."""
    return activity.info().started_time


def task_key() -> str:
    """Return a key for the work that the running activity does, by which a retry finds what it has already done.

    It is the same for every attempt at one piece of work, even after a reset, and different for any other.
    """
    return f"{original_run()}/{activity.info().activity_id}"


def is_still_wanted(services: WorkerContext) -> bool:
    """Return whether the run that asked for this activity is still going, and has not been cancelled.

    If Temporal does not say, the answer is no.
    """
    handle = services.client.get_workflow_handle(asking_workflow(), run_id=activity.info().workflow_run_id)
    try:
        history = services.wait_for(handle.fetch_history())  # Not every server's description shows a cancellation.
    except (RPCError, TimeoutError):
        return False
    return not any(each.event_type in _NO_LONGER_WANTED for each in history.events)


def asking_workflow() -> str:
    """Return the ID of the workflow that asked for the running activity."""
    return activity.info().workflow_id or ""


def _activities_of(group: object) -> list[Callable[..., Any]]:
    """Return the object's methods that are activities. It looks at the class, so that no property is run."""
    kind = type(group)
    return [getattr(group, name) for name in dir(kind) if is_activity(getattr(kind, name))]


class PartyActivities:
    """The base of every party. It opens the party's database, keys and journal, and lists its activities."""

    party: ClassVar[Party]

    def __init__(self, services: WorkerContext, name: str | None = None) -> None:
        self.services = services
        self.name = name or self.party
        """The name of this instance of the party. It differs from the party's only where there are several S1SPs."""
        self.reference = services.reference
        self.policy = services.home.settings.policy
        self.keys = services.home.keys(self.name)
        self.journal = Journal(services.home, self.name)
        self.lines = Lines(services.home.settings.hubs_at_once)
        """The lines to hubs. Only an S1SP and the DSP use them."""
        self.database = open_database(services.home, self.name)

    @property
    def activity_groups(self) -> Sequence[object]:
        """The objects whose methods are this party's activities. A small party has them all itself."""
        return [self]

    @property
    def activities(self) -> list[Callable[..., Any]]:
        """Every activity of this party, bound to its object, as a Temporal worker takes them."""
        return [each for group in self.activity_groups for each in _activities_of(group)]

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        """The calls from other parties that this party answers."""
        return []

    def confirm_keys(self) -> None:
        """Raise InputError at the start, and not in the middle of a home, if the party's keys will not do."""

    def ask(self, operation: Operation[Question, Answer], question: Question, now: datetime) -> Answer:
        """Make a signed call to another service, and return its answer. It may raise Refused or Unavailable."""
        return self._caller.call(operation, question, now)

    def ask_smso(self, smso: str, operation: Operation[Question, Answer], question: Question, now: datetime) -> Answer:
        """Make a signed call to the service of one SMSO, and return its answer."""
        return self.ask(operation.at(self.services.home.settings.smso_service(smso)), question, now)

    @functools.cached_property
    def _caller(self) -> Caller:
        home, signer = self.services.home, functools.partial(self.keys.signer, MESSAGE_SIGNERS[self.party])
        return Caller(signer, home.locate, home.settings.tls)
