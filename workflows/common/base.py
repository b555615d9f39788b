"""The base class of our workflows, which calls a party, waits, is held by an Incident, and survives cancellation."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError, CancelledError, FailureError

from activities.common.attempts import ATTEMPT_ORDER, is_an_attempt
from activities.common.declaration import DEFECT, UNAVAILABLE, name_of, timeout_of
from activities.common.heartbeat import HEARTBEAT_TIMEOUT
from activities.common.run_ids import ORIGINAL_RUN
from activities.control_centre.activities import ControlCentre
from domain.incidents import OUTAGE_STEPS, SMSO_OUTAGE_STEP, Incident, RecordedIncident
from domain.parties import SMSO_SERVICES, WAN, Party, is_smso, label_of, party_of, task_queue_of
from domain.scopes import Scope
from schemas.payloads.activities import StepResult
from schemas.payloads.attempts import AttemptOrder
from schemas.payloads.workflows import Snapshot, Wait
from schemas.workflow_types import SignalType
from workflows.common.attempts import order_being_sent, report_in, result_in, sending

A = TypeVar("A")
R = TypeVar("R")

_BRIEFLY = RetryPolicy(maximum_attempts=6, maximum_interval=timedelta(seconds=8))
_UNTIL_IT_ENDS = RetryPolicy(
    initial_interval=timedelta(seconds=15), maximum_interval=timedelta(minutes=15), non_retryable_error_types=[DEFECT]
)
_AS_THE_ACTIVITY_SAYS = RetryPolicy(
    non_retryable_error_types=["TemporalTimeout:Heartbeat", "TemporalTimeout:StartToClose"]
)
"""The retry policy of a retry window. Each failure gives its own delay. A timeout is no failed attempt, so it is not
retried.
"""


class BaseWorkflow:
    """The base of every workflow. It calls parties through their outages, and says what it is waiting for."""

    def __init__(self) -> None:
        self.cancelled = False
        """Whether the workflow has been asked to cancel. Only `run_shielded` sets this."""
        self.chf: str | None = None
        """The hub of the one home that the workflow is about, if there is one."""
        self.defect_hold: timedelta | None = None
        """How long the workflow waits for a defect in an activity to be fixed. With None it fails at once."""
        self.was_delayed = False
        self._calls = 0
        self._calling: Counter[str] = Counter()
        self._waits: list[Wait] = []
        self._holds: dict[str, RecordedIncident | None] = {}

    @property
    def is_held(self) -> bool:
        return bool(self._holds)

    def is_waiting_for(self, party: str) -> bool:
        """Return whether a call to this party is in hand."""
        return self._calling[party] > 0

    def activity_headers(self) -> dict[str, object]:
        """Return the headers for the activity that is being started. The interceptor asks, as only it can set them."""
        headers: dict[str, object] = {ORIGINAL_RUN: workflow.info().original_execution_run_id}
        if order := order_being_sent():
            headers[ATTEMPT_ORDER] = order
        return headers

    def counts(self) -> dict[str, int]:
        """Return how many of the workflow's homes are in each state, for the query `progress`."""
        return {}

    def note_delay(self) -> None:
        """Record that an outage, or a defect, is holding a call up."""
        self.was_delayed = True

    def snapshot(self) -> Snapshot:
        """Return the answer to the query `progress`. A subclass may add to it."""
        return Snapshot(waiting=tuple(self._waits), counts=self.counts())

    @workflow.query(name="progress")
    def progress(self) -> Snapshot:
        """Return what the workflow is waiting for, and until when."""
        return self.snapshot()

    @contextmanager
    def waiting(self, what: str, until: datetime | None = None) -> Iterator[None]:
        """Show this wait in the query `progress`, and in the web UI's current details, while the block runs."""
        self._waits.append(wait := Wait(what=what, until=until))
        self._show_waits()
        try:
            yield
        finally:
            self._waits.remove(wait)
        self._show_waits()

    def _show_waits(self) -> None:
        listed = "\n".join(f"- {each}" for each in self._waits)
        workflow.set_current_details(f"Waiting for:\n\n{listed}" if listed else "")

    async def run_shielded(self, work: Coroutine[Any, Any, R]) -> R:
        """Run the work to its end. Cancellation only sets `cancelled`, so it can never cut a key change short."""
        task = asyncio.create_task(work)
        while not task.done():
            try:
                await self._wait_for(task)
            except asyncio.CancelledError:
                if workflow.cancellation_reason() is None:  # The worker is dropping the workflow from its cache.
                    raise
                self.cancelled = True
        await workflow.wait_condition(workflow.all_handlers_finished)
        return task.result()

    async def _wait_for(self, task: asyncio.Task[Any]) -> None:
        await asyncio.shield(task)

    async def call(
        self, party: str, method: Callable[[Any, A], R], argument: A, summary: str, order: AttemptOrder | None = None
    ) -> R:
        """Run one of a party's activities, however long it takes. An outage raises one Incident, and only delays.

        `party` is the party's name, which picks the task queue. There may be several S1SPs, so a call to one gives the
        name that the job or its policy has. `summary` is shown in the web UI.
        """
        result = await self.call_unnoted(party, method, argument, summary, order)
        self.note_result(party, method, summary, result)
        return result

    async def call_unnoted(
        self, party: str, method: Callable[[Any, A], R], argument: A, summary: str, order: AttemptOrder | None = None
    ) -> R:
        """Run an activity as `call` does, but neither log its result nor put it in a timeline. `note_result`
        does that.
        """
        if is_an_attempt(method):
            order = order or AttemptOrder()
        with self.calling(party), self.waiting(summary):
            return await self._call(party, method, argument, summary, order)

    def start_retries(
        self, party: str, method: Callable[[Any, A], R], argument: A, summary: str, order: AttemptOrder
    ) -> workflow.ActivityHandle[R]:
        """Start the activity whose retries are a window's attempts. Cancelling it lets the attempt in hand end."""
        with sending(order):
            return workflow.start_activity_method(
                method,
                argument,
                retry_policy=_AS_THE_ACTIVITY_SAYS,
                cancellation_type=workflow.ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
                **self._new_activity(party, method, summary),
            )

    @contextmanager
    def calling(self, party: str) -> Iterator[None]:
        """Count the workflow as waiting for this party, so that its page can say if the party has no worker."""
        self._calling[party] += 1
        try:
            yield
        finally:
            self._calling[party] -= 1

    def note_result(self, party: str, method: Callable[..., Any], summary: str, result: object) -> None:
        """Log what an activity has returned."""
        failed = result.failure.checks[0] if isinstance(result, StepResult) and result.failure else None
        context = {"chf": self.chf, "party": party, "step": failed.step if failed else name_of(method)}
        workflow.logger.info("%s: %s", summary, failed.detail if failed else "done", extra=context)

    def _new_activity(self, party: str, method: Callable[..., Any], summary: str) -> dict[str, Any]:
        """Return the options for one piece of work. Every attempt at it has the same activity ID, and so can tell a
        repeat.
        """
        self._calls += 1
        return {
            "task_queue": task_queue_of(party),
            "activity_id": str(self._calls),
            "summary": summary,
            "start_to_close_timeout": timeout_of(method),
            "heartbeat_timeout": HEARTBEAT_TIMEOUT,
        }

    async def _call(
        self, party: str, method: Callable[[Any, A], R], argument: A, summary: str, order: AttemptOrder | None
    ) -> R:
        """Run the activity until it returns or refuses, waiting through outages and for the fix of any defect."""
        options = self._new_activity(party, method, summary)

        async def run(retry: RetryPolicy) -> R:
            with sending(order):
                running = workflow.start_activity_method(method, argument, retry_policy=retry, **options)
            try:
                return await running
            except ActivityError as error:
                report = report_in(error)
                if report is None:
                    raise
                return result_in(report, method)  # A failed attempt is red in the web UI, and still a result.

        is_centre = party == Party.CONTROL_CENTRE  # No Incident could be raised for its outage or its defect.
        while True:
            try:
                if is_centre:
                    return await run(_UNTIL_IT_ENDS)
                return await self._outlast_outage(party, run, summary)
            except ActivityError as error:
                cause = error.cause
                if not isinstance(cause, ApplicationError):
                    raise
            if cause.type != DEFECT or is_centre:
                raise cause  # A refusal, whose message is for whoever started the workflow.
            await self._wait_for_fix(party, summary, cause)

    async def _outlast_outage(self, party: str, run: Callable[[RetryPolicy], Awaitable[R]], summary: str) -> R:
        """Retry the activity briefly. If it still fails, raise an Incident for the outage, and retry until it works."""
        try:
            return await run(_BRIEFLY)
        except ActivityError as error:
            if not _is_outage(error):
                raise
            outage = _outage(party, error)
        workflow.logger.warning("%s is delayed. %s", summary, outage.summary, extra={"party": party_of(party)})
        self.note_delay()
        with self.waiting(outage.summary):
            if outage.step == SMSO_OUTAGE_STEP and not workflow.patched("an-smsos-outage-is-an-incident"):
                return await run(_UNTIL_IT_ENDS)
            await self.raise_incident(outage)
            try:
                result = await run(_UNTIL_IT_ENDS)
            except ActivityError as error:
                if not isinstance(error.cause, ApplicationError):
                    raise
                if not workflow.patched("a-refusal-ends-an-outage"):
                    raise FailureError(error.message) from error  # As it was: no caller took it for a refusal.
                await self._close_outage(outage)
                raise
        await self._close_outage(outage)
        return result

    async def _close_outage(self, outage: Incident) -> None:
        await self.call(Party.CONTROL_CENTRE, ControlCentre.close_incident, outage.key, "The outage is over")

    async def _wait_for_fix(self, party: str, summary: str, defect: ApplicationError) -> None:
        """Raise an Incident for a defect, and return when an operator wants another try. Otherwise fail the
        workflow.
        """
        workflow_id, was_cancelled = workflow.info().workflow_id, self.cancelled
        incident = Incident(
            key=f"{workflow_id} {defect.message}",
            step="defect",
            assigned_to=party_of(party),
            summary=f"{workflow_id} met a defect at “{summary}”: {defect.message}. The worker's log has the traceback.",
            chf=self.chf,
        )
        self.note_delay()
        if self.defect_hold is None:
            await self.raise_incident(incident)
        elif await self.hold(incident, workflow.now() + self.defect_hold, lambda: self.cancelled != was_cancelled):
            return
        raise ApplicationError(incident.summary, type=DEFECT, non_retryable=True)

    async def wait_until(self, time: datetime | None, summary: str, unless: Callable[[], bool] = lambda: False) -> bool:
        """Wait on a durable timer until this time, or until `unless` is true. Return True if it was cut short.

        With no time there is no timer, and only `unless` ends the wait.
        """
        if not unless() and (time is None or time > workflow.now()):
            with self.waiting(summary, time), suppress(TimeoutError):
                await workflow.wait_condition(
                    unless, timeout=time - workflow.now() if time else None, timeout_summary=summary
                )
        return unless()

    async def signal_parent(self, signal: SignalType[A], argument: A) -> bool:
        """Signal the parent workflow, and return whether there was one to receive it."""
        arguments = [] if argument is None else [argument]
        if parent := workflow.info().parent:
            with suppress(FailureError):
                await workflow.get_external_workflow_handle(parent.workflow_id).signal(signal.name, args=arguments)
                return True
        return False

    async def raise_incident(self, incident: Incident) -> RecordedIncident:
        """Have the Control Centre record an Incident, and carry on without waiting for an operator."""
        summary = f"Raise an Incident for step {incident.step}"
        return await self.call(Party.CONTROL_CENTRE, ControlCentre.raise_incident, incident, summary)

    async def hold(
        self, incident: Incident, until: datetime | None, unless: Callable[[], bool] = lambda: False
    ) -> bool:
        """Raise an Incident, wait for an operator, and return whether they resolved it in time."""
        key, holds = incident.key, self._holds
        holds[key] = None
        held = incident.model_copy(update={"held_workflow": workflow.info().workflow_id})
        holds[key] = recorded = await self.raise_incident(held)
        await self.wait_until(until, f"An operator to resolve {recorded.id}", lambda: key not in holds or unless())
        return holds.pop(key, None) is None

    @workflow.update(name="resolve_incident")
    async def resolve_incident(self, incident_id: Any) -> None:
        """Resume the work that this Incident holds."""
        await workflow.wait_condition(lambda: all(self._holds.values()))
        key = next((key for key, held in self._holds.items() if held and held.id == incident_id), None)
        if key is None:
            raise ApplicationError(f"{incident_id} does not hold this workflow.")
        await self.call(Party.CONTROL_CENTRE, ControlCentre.close_incident, key, f"Resolve {incident_id}")
        self._holds.pop(key, None)

    @resolve_incident.validator
    def _incident_holds_us(self, incident_id: Any) -> None:
        held = [each.id for each in self._holds.values() if each]
        if incident_id not in held and all(self._holds.values()):
            raise ApplicationError(
                f"{incident_id} does not hold this workflow. It is held by: {', '.join(held) or 'none'}."
            )


def _is_outage(error: ActivityError) -> bool:
    cause = error.cause
    if isinstance(cause, ApplicationError):
        return not cause.non_retryable and cause.type != DEFECT
    return not (isinstance(cause, CancelledError) and workflow.patched("a-cancellation-is-no-outage"))


def _outage(asked: str, error: ActivityError) -> Incident:
    """Return the Incident for an activity's outage, which blames the service that gave no answer."""
    cause = error.cause
    service = cause.details[0] if isinstance(cause, ApplicationError) and cause.type == UNAVAILABLE else asked
    problem = cause.message if isinstance(cause, FailureError) else error.message
    if is_smso(service):  # The SMSO is no party of the DCC's, so it is for the Control Centre to tell the suppliers.
        who = f"SMSO {SMSO_SERVICES[service]}" if service in SMSO_SERVICES else "SMSO"
        party, step, summary = Party.CONTROL_CENTRE, SMSO_OUTAGE_STEP, f"The {who} does not answer: {problem}"
        scope = Scope(kind="smso", name=SMSO_SERVICES[service]) if service in SMSO_SERVICES else None
        return Incident(key=f"outage {service}", step=step, assigned_to=party, summary=summary, category=2, scope=scope)
    name = asked if service == WAN else service
    party = party_of(name)
    what = "The WAN does not answer" if service == WAN else f"The {label_of(name)} cannot work"
    summary = f"{what}: {problem}"
    return Incident(key=f"outage {name}", step=OUTAGE_STEPS[party], assigned_to=party, summary=summary, category=2)
