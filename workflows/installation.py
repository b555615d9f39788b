"""One home's whole story: cut over, reach the hub, install, secure, commission. Or roll back."""

from collections.abc import Callable

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.commissioning_party.station import CommissioningParty
from activities.dco.station import Dco
from activities.requesting_party.station import RequestingParty
from activities.s1sp.station import S1sp
from domain.checks import FailedCheck
from domain.durations import spell
from domain.groups import GROUPS, THREE_TRIES
from domain.incidents import Incident
from domain.outcomes import CANCELLED, Failure, Outcome, Result
from domain.parties import Party
from domain.reason_codes import reason_code
from domain.schedules import RetrySchedule
from schemas.jobs import Gate, InstallationJob, Progress, Stage, Word
from schemas.tasks import Done, HomeTask, Recording
from workflows.process import Process


class Stopped(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


@workflow.defn
class Installation(Process):
    @workflow.init
    def __init__(self, job: InstallationJob) -> None:
        super().__init__()
        self._job, self._group, self._policy = job, GROUPS[job.group], job.policy
        self._task = HomeTask(home=job.home, group=job.group)
        self._words = {Gate.VALIDATION: job.validation} if job.validation else {}
        self._cut_over, self._past_no_return = job.home.cut_over, job.home.past_no_return
        self._prepay = self._hub_commissioned = False

    @workflow.run
    async def run(self, job: InstallationJob) -> Outcome:
        if workflow.info().parent is None:
            raise ApplicationError("An Installation is started by its FileSet. Start an Authorisation.")
        return await self.see_through(self._migrate())

    @workflow.signal
    def proceed(self, word: Word) -> None:
        self._words[word.gate] = word

    async def _migrate(self) -> Outcome:
        try:
            await self._wait_for_validation()
            await self._cut_over_to_dcc()
            await self._wait_at(Gate.FILE_SET, Stage.CUT_OVER)
            await self._reach_hub()
            await self._install_and_secure()
            await self._commission_hub()
        except Stopped as stop:
            outcome = await self._recover(stop.failure)
        else:
            outcome = await self._commission_devices()
        recording = Recording(home=self._job.home, outcome=outcome)
        await self.call(Party.REQUESTING_PARTY, RequestingParty.record_outcome, recording, f"Record: {outcome.result}")
        return outcome

    # The way forward

    async def _wait_for_validation(self) -> None:
        if self._group.checked_before_mcf:
            self._heed(await self._s1sp(S1sp.check_devices, "Check the devices before the MCF (Table 16.9)"))
        await self._wait_at(Gate.VALIDATION, Stage.VALIDATING)

    async def _cut_over_to_dcc(self) -> None:
        name = "Confirm that it is still cut over" if self._cut_over else "Cut over"
        schedule = self._policy.cutover_schedule(self._job.group)
        done = await self._keep_trying(
            Party.REQUESTING_PARTY, RequestingParty.cut_over, name, schedule, Stage.RETRYING_CUTOVER
        )
        self._cut_over |= done.failure is None
        self._heed(done)

    async def _reach_hub(self) -> None:
        if schedule := self._policy.wan_test_schedule(self._job.group):
            first = workflow.now()
            done = await self._keep_trying(Party.S1SP, S1sp.test_wan, "WAN test", schedule, Stage.ASLEEP)
            if done.failure:
                window = schedule.offset(schedule.attempts)
                ends = max(first + window, done.at + window - schedule.offset(schedule.attempts - 1))
                await self.wait_until(ends, f"The {spell(window)} WAN test runs out", self._must_stop)
            self._heed(done)

    async def _install_and_secure(self) -> None:
        if not self._group.checked_before_mcf:
            self._heed(await self._s1sp(S1sp.install_devices, "Install: prove every key"))
        self._heed(await self._s1sp(S1sp.secure_devices, "Secure: change the keys"))

    async def _commission_hub(self) -> None:
        """A refusal holds the home for an operator, and each resolution tries again (MEHRS 2.6.7)."""
        until = workflow.now() + self._policy.incident_hold
        while failure := (await self._s1sp(S1sp.commission_hub, "Commission the CHF")).failure:
            await self._tell(Stage.ASLEEP)
            if not await self.hold(self._incident(failure.checks[0], Party.S1SP), until, self._must_stop):
                self._stop_if_cancelled()
                raise Stopped(failure)
        self._hub_commissioned = True

    async def _commission_devices(self) -> Outcome:
        by_dcc = self._job.commissioned_by_dcc
        try:
            await self._wait_at(Gate.COMMISSIONING_FILE, Stage.INSTALLED)
        except Stopped as stop:
            outcome = self._outcome(Result.PART_COMMISSIONED if by_dcc else Result.MIGRATED, stop.failure)
        else:
            outcome = await self._send_commissioning_requests() if by_dcc else self._outcome(Result.MIGRATED)
        if self._group.smso_locked_out_afterwards:
            await self.call(
                Party.REQUESTING_PARTY, RequestingParty.lock_out_smso, self._task, "Lock the SMSO out (14.14)"
            )
        return outcome

    async def _send_commissioning_requests(self) -> Outcome:
        """Any refusal but a handover's holds the rest for an operator (TMAD 8.6)."""
        party, until = Party.COMMISSIONING_PARTY, workflow.now() + self._policy.incident_hold
        while True:
            sent = await self.call(party, CommissioningParty.commission_devices, self._task, "Commission (Table 6.3)")
            if sent.stopped_by is None:
                return self._outcome(Result.COMMISSIONED).model_copy(update={"failed": sent.refused_handovers})
            await self._tell(Stage.ASLEEP)
            if not await self.hold(self._incident(sent.stopped_by, party), until):
                failure = Failure(checks=(*sent.refused_handovers, sent.stopped_by), reason_code="MA122")
                return self._outcome(Result.PART_COMMISSIONED, failure)

    # The way back

    async def _recover(self, failure: Failure) -> Outcome:
        may_resubmit = self._job.home.resubmissions < self._policy.resubmissions
        wants_new_mcf = failure.resubmit and may_resubmit and not self.cancelled
        if not self._cut_over:
            return self._outcome(Result.RESUBMITTED if wants_new_mcf else Result.NOT_STARTED, failure)
        if wants_new_mcf and self._group.resubmits:
            return self._outcome(Result.RESUBMITTED, failure)
        if not self._past_no_return and (outcome := await self._roll_back(failure)):
            return outcome
        if may_resubmit and self._group.resubmits:
            return self._outcome(Result.RESUBMITTED, failure)  # TMAD 5.8A
        return await self._strand(failure, failure.checks[-1:])

    async def _roll_back(self, failure: Failure) -> Outcome | None:
        """First what needs the DCC's network, then the SIM, and the keys last. None if there is no way back."""
        failed: tuple[FailedCheck, ...] = ()
        if self._group.undo_step:
            restored = await self._compensate(S1sp.restore_devices, "Rollback: restore the devices")
            if self._past_no_return:
                return None
            failed += restored.failure.checks if restored.failure else ()
        handed_back = await self._compensate(S1sp.hand_back, "Rollback: hand the hub back to the SMSO")
        failed += handed_back.failure.checks if handed_back.failure else ()
        self._cut_over = handed_back.failure is not None
        if failed:
            code = "MA121" if reason_code("MA121", self._job.group) == "MA121" else failure.reason_code
            return await self._strand(Failure(checks=failure.checks + failed, reason_code=code), failed)
        await self.call(Party.DCO, Dco.delete_keys, self._task, "Rollback: the DCO deletes its keys")
        await self.call(Party.S1SP, S1sp.delete_keys, self._task, "Rollback: the S1SP deletes its keys")
        return self._outcome(Result.ROLLED_BACK, failure)

    async def _strand(self, failure: Failure, causes: tuple[FailedCheck, ...]) -> Outcome:
        """Every key is kept, for whoever recovers the home."""
        for cause in causes:
            await self.raise_incident(self._incident(cause, Party.S1SP, "is stranded at"))
        return self._outcome(Result.STRANDED, failure)

    async def _compensate(self, method: Callable[[S1sp, HomeTask], Done], name: str) -> Done:
        done = await self._keep_trying(Party.S1SP, method, name, THREE_TRIES, None)
        self._past_no_return |= done.past_no_return
        return done

    # The means

    async def _keep_trying(
        self, party: Party, method: Callable[..., Done], name: str, schedule: RetrySchedule, asleep: Stage | None
    ) -> Done:
        """Time each attempt from the first. `asleep` is None in a rollback, which nothing stops."""
        done = await self.call(party, method, self._task, name)
        first = done.at
        for attempt in range(1, schedule.attempts):
            if done.failure is None or not done.try_again:
                break
            if asleep and attempt == 1:
                await self._tell(asleep)
            if first + schedule.offset(attempt) < done.at:  # An outage must not use up the hub's window.
                first = done.at - schedule.offset(attempt - 1)
            summary = f"{name}, attempt {attempt + 1} of {schedule.attempts}"
            if await self.wait_until(
                first + schedule.offset(attempt), summary, lambda: bool(asleep) and self._must_stop()
            ):
                break
            done = await self.call(party, method, self._task, summary)
        return done

    async def _wait_at(self, gate: Gate, stage: Stage) -> None:
        """There is no timer here: a file set's deadlines are its FileSet's."""
        if gate not in self._words and await self._tell(stage):
            await workflow.wait_condition(lambda: gate in self._words or self.cancelled)
            self._stop_if_cancelled()
            # Too late to cancel. The word will still come, unless the cause was that the FileSet was terminated.
            if gate not in self._words and await self._tell(stage):
                await workflow.wait_condition(lambda: gate in self._words)
        word = self._words.get(gate) or Word(gate=gate, header=self._task.header, failure=CANCELLED)
        self._task = self._task.model_copy(update={"header": word.header})
        if word.failure:
            raise Stopped(word.failure)
        self._stop_if_cancelled()

    async def _s1sp(self, method: Callable[[S1sp, HomeTask], Done], summary: str) -> Done:
        done = await self.call(Party.S1SP, method, self._task, summary)
        self._prepay |= done.prepay
        self._past_no_return |= done.past_no_return
        return done

    async def _tell(self, stage: Stage) -> bool:
        return await self.tell_parent("progress", Progress(chf=self._job.home.chf, stage=stage, prepay=self._prepay))

    def _heed(self, done: Done) -> None:
        self._stop_if_cancelled()
        if done.failure:
            raise Stopped(done.failure)

    def _must_stop(self) -> bool:
        return self.cancelled and not (self._past_no_return or self._hub_commissioned)

    def _stop_if_cancelled(self) -> None:
        if self._must_stop():
            raise Stopped(CANCELLED)

    def _incident(self, failed: FailedCheck, assigned_to: Party, state: str = "is held at") -> Incident:
        chf, header = self._job.home.chf, self._task.header
        return Incident(
            key=f"{chf} {header} {state} {failed.step}",
            step=failed.step,
            assigned_to=assigned_to,
            summary=f"{chf} {state} step {failed.step}: {failed.detail}",
            chf=chf,
            header=str(header) if header else None,
        )

    def _outcome(self, result: Result, failure: Failure | None = None) -> Outcome:
        too_late = self.cancelled and not self._must_stop()
        return Outcome(
            chf=self._job.home.chf,
            result=result,
            reason_code=reason_code(failure.reason_code, self._job.group) if failure else None,
            failed=failure.checks if failure else (),
            prepay=self._prepay,
            cut_over=self._cut_over,
            past_no_return=self._past_no_return,
            note="Not cancelled: it was past the point of no return." if too_late else "",
        )
