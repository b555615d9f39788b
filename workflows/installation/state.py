"""The state of an Installation, and the helpers with which it makes attempts and waits for its FileSet."""

import asyncio
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.common.declaration import name_of
from activities.control_centre.activities import ControlCentre
from activities.requesting_party.intake.withdrawals import WithdrawalActivities
from activities.requesting_party.safeguards.activities import SafeguardActivities
from activities.s1sp.activities import S1sp
from domain.checks import FailedCheck
from domain.groups import GROUPS
from domain.incidents import Incident
from domain.outcomes import CANCELLED, STUCK, Failure, Outcome, Result
from domain.parties import Party
from domain.reason_codes import reason_code
from domain.schedules import RetrySchedule
from schemas.payloads.activities import Enrolling, HomeTask, StepResult
from schemas.payloads.attempts import Position
from schemas.payloads.safeguards import Setback
from schemas.payloads.workflows import (
    ContinuationState,
    Gate,
    GateRelease,
    InstallationJob,
    Restart,
    RestartableJob,
    Snapshot,
    Stage,
    StageReport,
    WithdrawalJob,
    WithdrawalResult,
)
from schemas.workflow_types import HOME_MOVED
from workflows.common import released_waiting
from workflows.common.attempts import Attempt
from workflows.common.restartable import RestartableWorkflow
from workflows.common.retry_window import RetryWindow
from workflows.installation.released_retries import HomeRetries
from workflows.installation.visibility import InstallationVisibility

Activity = Callable[..., StepResult]
_FULL_HISTORY = 8000
"""The number of events at which a run continues as new. Temporal warns at 10,240."""
_ENROLLING: Mapping[Activity, Enrolling] = {
    S1sp.test_wan: Enrolling.WAN_TEST,
    S1sp.install_devices: Enrolling.INSTALL,
    S1sp.secure_devices: Enrolling.SECURE,
    S1sp.commission_hub: Enrolling.COMMISSION_HUB,
}
_WITHDRAWN = Failure.at("4.23", "it was withdrawn", "MA531")
_GATES = {
    Gate.VALIDATION: "Its FileSet to have the MVF",
    Gate.FILE_SET: "Its FileSet to have the MGF and the MEF, within 24 hours of the MVF",
    Gate.COMMISSIONING_FILE: "Its FileSet to send the SCF, within the hour",
}
GATE_AT = dict(zip((Stage.VALIDATING, Stage.CUT_OVER, Stage.INSTALLED), Gate, strict=True))
"""The gate at which a home waits, for each stage that is such a wait."""
BEYOND = dict(zip(Gate, (Stage.CUTTING_OVER, Stage.INSTALLING, Stage.COMMISSIONING), strict=True))
"""The stage that a home enters when it passes each gate."""


class Stopped(Exception):
    """Raised when a home can go no further, so that its workflow compensates."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class InstallationState(RestartableWorkflow):
    """What an Installation knows of its home, and how it makes its attempts and waits for its FileSet."""

    def __init__(self, given: RestartableJob, job: InstallationJob) -> None:
        """Set the state up from `job`. `given` is the run's own input, with which it would begin again after
        a reset.
        """
        super().__init__(given, job.policy)
        self.chf = job.home.chf
        self.s1sp = job.policy.s1sp_for(job.group)
        """The name of the S1SP that serves the home's group."""
        self.job, self.policy = job, job.policy
        self.group = GROUPS[job.group]
        self.task = HomeTask(home=job.home, group=job.group)
        self.cut_over, self.past_no_return = job.home.cut_over, job.home.past_no_return
        self.prepay = False
        self._releases = {Gate.VALIDATION: job.validation} if job.validation else {}
        self._held_until: dict[Party, datetime] = {}
        self.visibility = InstallationVisibility(job)
        self._carried = job.carried
        self.cancelled |= job.carried is not None and job.carried.cancelled
        self._done_ahead: dict[Enrolling, StepResult] = {}
        self._last_reported: Stage | None = None
        self._withdrawn = False
        self._window: RetryWindow[StepResult] | HomeRetries | None = None

    def snapshot(self) -> Snapshot:
        return (
            super()
            .snapshot()
            .model_copy(update={"stage": self.visibility.stage, "timeline": tuple(self.visibility.timeline)})
        )

    @workflow.update(name="retry_now")
    async def retry_now(self) -> str:
        """Make one more attempt at once. Those of the schedule keep their times."""
        assert self._window
        failure = (await self._window.attempt_now()).failure
        return f"It failed again: {failure.checks[0].detail}." if failure else "It worked, and the migration goes on."

    @retry_now.validator
    def _has_something_to_retry(self) -> None:
        if not (self._window and self._window.is_open):
            raise ApplicationError(f"It is not waiting to try again. Its stage is: {self.visibility.stage}.")

    @workflow.update(name="withdraw")
    async def withdraw(self) -> WithdrawalResult:
        """Withdraw the home, if it has not been cut over (TMAD 4.23)."""
        job = WithdrawalJob(homes=(self.job.home.chf,))
        result = await self.call(Party.REQUESTING_PARTY, WithdrawalActivities.withdraw_homes, job, "Withdraw it (4.23)")
        self._withdrawn = self.job.home.chf in result.withdrawn
        return result

    @withdraw.validator
    def _is_not_cut_over(self) -> None:
        if self.cut_over or self.visibility.stage in (Stage.ROLLING_BACK, Stage.ENDED):
            raise ApplicationError("It has been cut over. To have it rolled back, cancel the workflow.")

    def note_result(self, party: str, method: Callable[..., Any], summary: str, result: object) -> None:
        """Log an activity's result, add it to the timeline, and keep what it shows of the home."""
        super().note_result(party, method, summary, result)
        self.visibility.note(method, summary, result)
        if isinstance(result, StepResult):
            for each in (result, *result.then.values()):
                self.prepay |= each.prepay
                self.past_no_return |= each.past_no_return

    async def restore_timeline(self) -> None:
        """Begin the timeline with what the earlier runs did, as a run records its own only when it ends."""
        if workflow.patched("a-home-keeps-its-earlier-timeline"):
            read, summary = ControlCentre.read_earlier_timeline, "Read the earlier runs' timeline"
            self.visibility.begin_with(await self.call_unnoted(Party.CONTROL_CENTRE, read, self.job.home, summary))

    def enter(self, stage: Stage) -> None:
        """Move the home to this stage, without telling its FileSet."""
        self.visibility.enter(stage, self.task.header)

    def note_delay(self) -> None:
        super().note_delay()
        self.visibility.linger()

    @workflow.signal(name="linger")
    def linger(self, stage: Stage) -> None:
        """Show this stage in the list of workflows, as the wait at it will be long. Only the FileSet sends this."""
        if stage is self.visibility.stage:
            self.visibility.linger()

    @workflow.signal(name="proceed")
    def proceed(self, release: GateRelease) -> None:
        """Let the home through a gate, or fail it there. Only the FileSet sends this."""
        self._releases[release.gate] = release

    # Attempts

    async def attempt(self, party: str, activity: Activity, summary: str) -> StepResult:
        """Make one attempt at one stage, unless the activity of the stage before has gone on and made it already."""
        stage = _ENROLLING.get(activity)
        done = self._done_ahead.pop(stage, None) if stage else None
        if done is None:
            done = await self._call_and_go_on(party, activity, summary, self._stages_after(stage))
        self.note_result(party, activity, summary, done)
        return done

    def _stages_after(self, stage: Enrolling | None) -> tuple[Enrolling, ...]:
        """Return the S1SP's later stages, which the same activity may go on to if this one succeeds."""
        if stage is None or self.must_stop():
            return ()
        return tuple(Enrolling)[tuple(Enrolling).index(stage) + 1 :]

    async def _call_and_go_on(
        self, party: str, activity: Activity, name: str, then: tuple[Enrolling, ...]
    ) -> StepResult:
        summary = f"{name}. Then: {', '.join(then)}" if then else name
        done = await self.call_unnoted(party, activity, self.task.model_copy(update={"then": then}), summary)
        self._done_ahead = dict(done.then)
        return done

    async def keep_trying(
        self,
        party: str,
        activity: Activity,
        name: str,
        schedule: RetrySchedule,
        *,
        asleep: Stage = Stage.ASLEEP,
        unless: Callable[[], bool] = lambda: False,
        is_waited_out: bool = False,
    ) -> StepResult:
        """Make each attempt of the schedule at its time, counted from the first, until one gets an answer.

        Meanwhile the home is at the stage `asleep`. `RetryWindow` explains the other two options.
        """
        done = await self.attempt(party, activity, name)
        position = self._position_after(activity, schedule, done)
        if done.reason_to_retry is None:
            return done
        attempt = Attempt(party, activity, self.task, name)
        before_retrying = partial(self._continue_if_history_is_full, activity)
        if released_waiting.has_a_timer_for_each_attempt():
            self._window = released = HomeRetries(self, attempt, position, done)
            return await released.run(asleep, unless, is_waited_out, before_retrying)

        awake = self.visibility.stage
        self._window = window = RetryWindow(self, attempt, position, done, unless=unless, is_waited_out=is_waited_out)
        telling = asyncio.create_task(self.report_stage(asleep))
        done = await window.run(before_retrying)
        await telling
        self.enter(awake)
        # If two attempts crossed and one of them worked, a hub has moved, whatever the other found.
        return next((each for each in window.answers if each.failure is None), done)

    def _position_after(self, activity: Activity, schedule: RetrySchedule, done: StepResult) -> Position:
        """Return where the schedule stands after this run's first attempt. An earlier run may have begun it."""
        if self._carried is None or self._carried.activity != name_of(activity):
            return Position(schedule=schedule, first_at=done.at, made=1)
        carried, self._carried = self._carried, None
        return Position(schedule=schedule, first_at=carried.first_attempt_at, made=carried.attempts_made)

    def _continue_if_history_is_full(self, activity: Activity, position: Position) -> None:
        """Continue as new, if outages have interrupted so many attempts that the history is nearly full."""
        is_full = workflow.info().get_current_history_length() > _FULL_HISTORY
        if self.job.is_brief and is_full and workflow.all_handlers_finished():
            carried = ContinuationState(
                activity=name_of(activity),
                first_attempt_at=position.first_at,
                attempts_made=position.made,
                cancelled=self.cancelled,
                timeline=tuple(self.visibility.timeline),
            )
            workflow.continue_as_new(self.job.model_copy(update={"restart": Restart.LOST, "carried": carried}))

    # Its FileSet

    async def wait_at(self, gate: Gate, stage: Stage) -> None:
        """Wait at a gate until the FileSet releases the home. Raise Stopped if it fails the home.

        There is no timer here, as a file set's deadlines are its FileSet's.
        """
        if gate not in self._releases:
            await self._wait_for_release(gate, stage)
        release = self._releases.get(gate) or GateRelease(gate=gate, header=self.task.header, failure=CANCELLED)
        self.task = self.task.model_copy(update={"header": release.header})
        self.stop_if_failed(release.failure)
        self.enter(BEYOND[gate])

    async def _wait_for_release(self, gate: Gate, stage: Stage) -> None:
        if not await self._ask_for_release(stage):
            return
        await self.wait_until(None, _GATES[gate], lambda: gate in self._releases or self.cancelled or self.must_stop())
        self.stop_if_failed(None)
        if gate not in self._releases and await self._ask_for_release(stage):  # It is too late to cancel.
            await self.wait_until(None, _GATES[gate], lambda: gate in self._releases)

    async def _ask_for_release(self, stage: Stage) -> bool:
        """Tell the FileSet that the home is at a gate, and return whether to wait for its answer.

        If the FileSet has been terminated, a new run of it will resume the home.
        """
        return await self.report_stage(stage) or workflow.patched("a-home-waits-to-be-taken-up")

    async def wait_for_operator(
        self, failed: FailedCheck, assigned_to: Party, to_report: tuple[FailedCheck, ...] = ()
    ) -> bool:
        """Hold the home under an Incident, and return whether an operator resolved it in time.

        However often it is resolved, the hold is counted from the first refusal.
        """
        until = self._held_until.setdefault(assigned_to, workflow.now() + self.policy.incident_hold)
        if workflow.patched("a-hold-counts-for-the-breaker"):
            home, failure = self.job.home, Failure(checks=(failed,), reason_code="MA115")
            setback = Setback(chf=home.chf, migration=home.migration, failure=failure)
            await self.call(Party.REQUESTING_PARTY, SafeguardActivities.note_setback, setback, "Record why it is held")
        await self.report_stage(Stage.ASLEEP, to_report)
        return await self.hold(self.incident(failed, assigned_to, "is held at"), until, self.must_stop)

    async def report_stage(self, stage: Stage, to_report: tuple[FailedCheck, ...] = ()) -> bool:
        """Enter this stage and signal it to the FileSet. Return False if there is no FileSet to receive it.

        `to_report` is a failure for the SCF, which must not wait for the home to end (TMAD 5.28).
        """
        self.enter(stage)
        is_old_news = self.job.is_brief and stage is Stage.ASLEEP and stage is self._last_reported and not to_report
        self._last_reported = stage
        if is_old_news:  # A hub that keeps dropping out must not fill its FileSet's history.
            return True
        report = StageReport(
            chf=self.job.home.chf,
            stage=stage,
            prepay=self.prepay,
            failed=to_report,
            restarted=self.restart is not None,
            file_set_run=self.job.file_set_run,
        )
        return await self.signal_parent(HOME_MOVED, report)

    # Endings

    def stop_if_failed(self, failure: Failure | None) -> None:
        """Raise Stopped if there is a failure, or a cancellation or withdrawal that is not too late."""
        if self.must_stop():
            raise Stopped(CANCELLED if self.cancelled else _WITHDRAWN)
        if failure:
            raise Stopped(failure)

    def must_stop(self) -> bool:
        """Return whether the home has been cancelled or withdrawn, and can still be rolled back."""
        return (self.cancelled or self._withdrawn) and not self.past_no_return

    def incident(self, failed: FailedCheck, assigned_to: Party, state: str) -> Incident:
        """Return an Incident about this home and a failed step. `state` is a phrase such as "is held at"."""
        chf, header = self.job.home.chf, self.task.header
        return Incident(
            key=f"{chf} {header} {state} {failed.step}",
            step=failed.step,
            assigned_to=assigned_to,
            summary=f"{chf} {state} step {failed.step}: {failed.detail}",
            chf=chf,
            header=str(header) if header else None,
        )

    async def close_dead_end(self, outcome: Outcome) -> None:
        """Close the Incidents of a home that had been stuck, if a Recovery or a new authorisation has got it out."""
        home, is_out = self.job.home, outcome.result not in (*STUCK, Result.RESUBMITTED)
        if is_out and (home.cut_over or home.recovery) and workflow.patched("a-home-closes-its-dead-end"):
            summary = "Close the Incidents of its earlier tries"
            await self.call(Party.CONTROL_CENTRE, ControlCentre.close_dead_ends, (home.chf,), summary)

    def outcome(self, result: Result, failure: Failure | None = None) -> Outcome:
        """Return this result as the home's outcome, with what the workflow knows of the home."""
        return Outcome(
            chf=self.job.home.chf,
            result=result,
            reason_code=reason_code(failure.reason_code, self.job.group) if failure else None,
            failed=failure.checks if failure else (),
            prepay=self.prepay,
            cut_over=self.cut_over,
            past_no_return=self.past_no_return,
            note="Not cancelled: it was past the point of no return." if self.cancelled and self.past_no_return else "",
        )
