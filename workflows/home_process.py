"""The means by which an Installation tells its story: what it knows of its home, retry windows, and gates."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.control_centre.station import ControlCentre
from activities.requesting_party.station import RequestingParty
from domain import search_attributes as by
from domain.checks import FailedCheck
from domain.explanations import cause_of
from domain.groups import GROUPS
from domain.incidents import Incident, RecordedIncident
from domain.outcomes import CANCELLED, STUCK, Failure, Moment, Outcome, Result
from domain.parties import Party
from domain.reason_codes import reason_code
from domain.schedules import RetrySchedule
from schemas.brakes import Setback
from schemas.jobs import (
    Gate,
    InstallationJob,
    Progress,
    RestartableJob,
    Snapshot,
    Stage,
    WithdrawalJob,
    WithdrawalResult,
    Word,
)
from schemas.tasks import Commissioned, Done, HomeTask
from workflows.labels import label
from workflows.restartable import Restartable

A = TypeVar("A")
R = TypeVar("R")
Activity = Callable[..., Done]
_WITHDRAWN = Failure.at("4.23", "it was withdrawn", "MA531")
_GATES = {
    Gate.VALIDATION: "Its FileSet to have the MVF",
    Gate.FILE_SET: "Its FileSet to have the MGF and the MEF, within 24 hours of the MVF",
    Gate.COMMISSIONING_FILE: "Its FileSet to send the SCF, within the hour",
}
GATE_AT = dict(zip((Stage.VALIDATING, Stage.CUT_OVER, Stage.INSTALLED), Gate, strict=True))
BEYOND = dict(zip(Gate, (Stage.CUTTING_OVER, Stage.INSTALLING, Stage.COMMISSIONING), strict=True))


def _in_words(result: object) -> str:
    match result:
        case Done(failure=Failure(checks=(failed, *_))) | Commissioned(stopped_by=FailedCheck() as failed):
            return f"Failed step {failed.step}: {failed.detail}"
        case Commissioned(refused_handovers=refused) if refused:
            return "; ".join(f"Failed step {each.step}: {each.detail}" for each in refused)
        case RecordedIncident():
            return result.id
    return "Done"


class Stopped(Exception):
    """The home can go no further."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class HomeProcess(Restartable):
    """What an Installation knows of its home, and how it retries, waits for its FileSet, and shows its progress."""

    def __init__(self, given: RestartableJob, job: InstallationJob) -> None:
        super().__init__(given, job.policy)
        self.chf = job.home.chf
        self.s1sp = job.policy.s1sp_for(job.group)
        self.job, self.group, self.policy = job, GROUPS[job.group], job.policy
        self.task = HomeTask(home=job.home, group=job.group)
        self.cut_over, self.past_no_return, self.prepay = job.home.cut_over, job.home.past_no_return, False
        self._words = {Gate.VALIDATION: job.validation} if job.validation else {}
        self._held_until: dict[Party, datetime] = {}
        self.stage, self.timeline = Stage.CUTTING_OVER if job.validation else Stage.CHECKING, list[Moment]()
        self._last_called: list[object] = [None, None]
        self._is_between_attempts = self._is_wanted_now = self._withdrawn = False
        self._last_attempt: Done | None = None

    def snapshot(self) -> Snapshot:
        return super().snapshot().model_copy(update={"stage": self.stage, "timeline": tuple(self.timeline)})

    @workflow.update
    async def retry_now(self) -> str:
        """Make one more attempt at once. Those of the schedule keep their times."""
        before, self._is_wanted_now = self._last_attempt, True
        await workflow.wait_condition(lambda: self._last_attempt is not before or self.must_stop())
        failure = self._last_attempt and self._last_attempt.failure
        return f"It failed again: {failure.checks[0].detail}." if failure else "It worked, and the migration goes on."

    @retry_now.validator
    def _has_something_to_retry(self) -> None:
        if not self._is_between_attempts:
            raise ApplicationError(f"It is not waiting to try again. Its stage is: {self.stage}.")

    @workflow.update
    async def withdraw(self) -> WithdrawalResult:
        """Before cutover (TMAD 4.23)."""
        job = WithdrawalJob(homes=(self.job.home.chf,))
        result = await self.call(Party.REQUESTING_PARTY, RequestingParty.withdraw_homes, job, "Withdraw it (4.23)")
        self._withdrawn = self.job.home.chf in result.withdrawn
        return result

    @withdraw.validator
    def _is_not_cut_over(self) -> None:
        if self.cut_over or self.stage in (Stage.ROLLING_BACK, Stage.ENDED):
            raise ApplicationError("It has been cut over. To have it rolled back, cancel the workflow.")

    async def call(self, party: Party, method: Callable[[Any, A], R], argument: A, summary: str) -> R:
        """Of a run of attempts, the timeline keeps the first and the latest."""
        result = await super().call(party, method, argument, summary)
        if self._last_called == [method, method]:
            self.timeline.pop()
        self._last_called = [self._last_called[1], method]
        self.timeline.append(Moment(at=workflow.now(), what=summary, result=_in_words(result)))
        return result

    def enter(self, stage: Stage) -> None:
        self.stage = stage
        label({by.STAGE: stage, by.HEADER: str(self.task.header or "")})

    @workflow.signal
    def proceed(self, word: Word) -> None:
        """From its FileSet. Not for people."""
        self._words[word.gate] = word

    async def attempt(self, party: Party, activity: Activity, summary: str) -> Done:
        done = await self.call(party, activity, self.task, summary)
        self._last_attempt, self._is_wanted_now = done, False
        self.prepay |= done.prepay
        self.past_no_return |= done.past_no_return
        return done

    async def keep_trying(
        self,
        party: Party,
        activity: Activity,
        name: str,
        schedule: RetrySchedule,
        asleep: Stage = Stage.ASLEEP,
        unless: Callable[[], bool] = lambda: False,
    ) -> Done:
        """Make each attempt of the schedule at its time, counted from the first, until one gets an answer."""
        done = await self.attempt(party, activity, name)
        first, attempt, awake = done.at, 1, self.stage
        while done.failure and done.try_again and attempt < schedule.attempts:
            if self.stage is awake:
                await self.tell(asleep)
            if first + schedule.offset(attempt) < done.at:  # An outage must not use up the hub's window.
                first = done.at - schedule.offset(attempt - 1)
            summary, self._is_between_attempts = f"{name}, {schedule.place(attempt)}", True
            early = await self.wait_until(
                first + schedule.offset(attempt), summary, lambda: unless() or self._is_wanted_now
            )
            self._is_between_attempts = False
            if unless():
                break
            done = await self.attempt(party, activity, f"{name}, at an operator's request" if early else summary)
            attempt += not early
        self.enter(awake)
        return done

    async def wait_at(self, gate: Gate, stage: Stage) -> None:
        """There is no timer here: a file set's deadlines are its FileSet's."""
        if gate not in self._words and await self._ask_for_word(stage):
            await self.wait_until(None, _GATES[gate], lambda: gate in self._words or self.cancelled or self.must_stop())
            self.heed(None)
            if gate not in self._words and await self._ask_for_word(stage):  # It is too late to cancel.
                await self.wait_until(None, _GATES[gate], lambda: gate in self._words)
        word = self._words.get(gate) or Word(gate=gate, header=self.task.header, failure=CANCELLED)
        self.task = self.task.model_copy(update={"header": word.header})
        self.heed(word.failure)
        self.enter(BEYOND[gate])

    async def _ask_for_word(self, stage: Stage) -> bool:
        """Return whether to wait. If the FileSet has been terminated, a new run of it will take the home up."""
        return await self.tell(stage) or workflow.patched("a-home-waits-to-be-taken-up")

    async def wait_for_operator(
        self, failed: FailedCheck, assigned_to: Party, to_report: tuple[FailedCheck, ...] = ()
    ) -> bool:
        """Return whether to try again. However often it is resolved, the hold runs from the first refusal."""
        until = self._held_until.setdefault(assigned_to, workflow.now() + self.policy.incident_hold)
        if workflow.patched("a-hold-counts-for-the-breaker"):
            home, failure = self.job.home, Failure(checks=(failed,), reason_code="MA115")
            setback = Setback(chf=home.chf, migration=home.migration, failure=failure)
            await self.call(Party.REQUESTING_PARTY, RequestingParty.note_setback, setback, "Record why it is held")
        await self.tell(Stage.ASLEEP, to_report)
        return await self.hold(self.incident(failed, assigned_to, "is held at"), until, self.must_stop)

    async def tell(self, stage: Stage, to_report: tuple[FailedCheck, ...] = ()) -> bool:
        """`to_report` is a failure for the SCF, which must not wait for the home to end (TMAD 5.28)."""
        self.enter(stage)
        progress = Progress(
            chf=self.job.home.chf,
            stage=stage,
            prepay=self.prepay,
            failed=to_report,
            restarted=self.restart is not None,
            file_set_run=self.job.file_set_run,
        )
        return await self.tell_parent("home_moved", progress)

    def heed(self, failure: Failure | None) -> None:
        """Stop here if there is a failure, or a cancellation that is not too late."""
        if self.must_stop():
            raise Stopped(CANCELLED if self.cancelled else _WITHDRAWN)
        if failure:
            raise Stopped(failure)

    def must_stop(self) -> bool:
        return (self.cancelled or self._withdrawn) and not self.past_no_return

    def incident(self, failed: FailedCheck, assigned_to: Party, state: str) -> Incident:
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
        """A home that had been stuck may get out by a Recovery, or by being authorised again."""
        home, is_out = self.job.home, outcome.result not in (*STUCK, Result.RESUBMITTED)
        if is_out and (home.cut_over or home.recovery) and workflow.patched("a-home-closes-its-dead-end"):
            summary = "Close the Incidents of its earlier tries"
            await self.call(Party.CONTROL_CENTRE, ControlCentre.close_dead_ends, (home.chf,), summary)

    def show(self, outcome: Outcome) -> None:
        """In the web UI, and in the metrics."""
        self.stage, header = Stage.ENDED, self.task.header
        ending = {by.OUTCOME: outcome.result, by.REASON_CODE: outcome.reason_code, by.FAILED_STEP: outcome.failed_steps}
        label({by.STAGE: self.stage, by.HEADER: str(header or ""), **ending})
        cause = cause_of(outcome)
        why = f" Step {cause.code}: {cause.meaning}.\n\n**{cause.who}:** {cause.action}." if cause else ""
        workflow.set_current_details(f"**{outcome.result.capitalize()}.**{why}")
        counter = workflow.metric_meter().create_counter("smets1_outcomes", "Installations that have ended")
        counter.add(1, {"group": str(self.job.group), "outcome": str(outcome.result)})

    def outcome(self, result: Result, failure: Failure | None = None) -> Outcome:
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
