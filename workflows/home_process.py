"""The means by which an Installation tells its story: what it knows of its home, retry windows, and gates."""

from collections.abc import Callable
from datetime import datetime

from temporalio import workflow

from domain.checks import FailedCheck
from domain.groups import GROUPS
from domain.incidents import Incident
from domain.outcomes import CANCELLED, Failure, Outcome, Result
from domain.parties import Party
from domain.reason_codes import reason_code
from domain.schedules import RetrySchedule
from schemas.jobs import Gate, InstallationJob, Progress, Stage, Word
from schemas.tasks import Done, HomeTask
from workflows.process import Process

Activity = Callable[..., Done]


class Stopped(Exception):
    """The home can go no further."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class HomeProcess(Process):
    def __init__(self, job: InstallationJob) -> None:
        super().__init__()
        self.job, self.group, self.policy = job, GROUPS[job.group], job.policy
        self.task = HomeTask(home=job.home, group=job.group)
        self.cut_over, self.past_no_return, self.prepay = job.home.cut_over, job.home.past_no_return, False
        self._words = {Gate.VALIDATION: job.validation} if job.validation else {}
        self._held_until: dict[Party, datetime] = {}

    @workflow.signal
    def proceed(self, word: Word) -> None:
        self._words[word.gate] = word

    async def attempt(self, party: Party, activity: Activity, summary: str) -> Done:
        done = await self.call(party, activity, self.task, summary)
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
        first = done.at
        for attempt in range(1, schedule.attempts):
            if done.failure is None or not done.try_again:
                break
            if attempt == 1:
                await self.tell(asleep)
            if first + schedule.offset(attempt) < done.at:  # An outage must not use up the hub's window.
                first = done.at - schedule.offset(attempt - 1)
            summary = f"{name}, attempt {attempt + 1} of {schedule.attempts}"
            if await self.wait_until(first + schedule.offset(attempt), summary, unless):
                break
            done = await self.attempt(party, activity, summary)
        return done

    async def wait_at(self, gate: Gate, stage: Stage) -> None:
        """There is no timer here: a file set's deadlines are its FileSet's."""
        if gate not in self._words and await self.tell(stage):
            await workflow.wait_condition(lambda: gate in self._words or self.cancelled)
            self.heed(None)
            # Too late to cancel. The word will still come, unless the cause was that the FileSet was terminated.
            if gate not in self._words and await self.tell(stage):
                await workflow.wait_condition(lambda: gate in self._words)
        word = self._words.get(gate) or Word(gate=gate, header=self.task.header, failure=CANCELLED)
        self.task = self.task.model_copy(update={"header": word.header})
        self.heed(word.failure)

    async def wait_for_operator(self, failed: FailedCheck, assigned_to: Party) -> bool:
        """Return whether to try again. However often it is resolved, the hold runs from the first refusal."""
        until = self._held_until.setdefault(assigned_to, workflow.now() + self.policy.incident_hold)
        await self.tell(Stage.ASLEEP)
        return await self.hold(self.incident(failed, assigned_to, "is held at"), until, self.must_stop)

    async def tell(self, stage: Stage) -> bool:
        return await self.tell_parent("progress", Progress(chf=self.job.home.chf, stage=stage, prepay=self.prepay))

    def heed(self, failure: Failure | None) -> None:
        """Stop here if there is a failure, or a cancellation that is not too late."""
        if cause := CANCELLED if self.must_stop() else failure:
            raise Stopped(cause)

    def must_stop(self) -> bool:
        return self.cancelled and not self.past_no_return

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
