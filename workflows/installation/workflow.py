"""The Installation workflow, which migrates one home: cut over, reach the hub, install, secure, commission.

`_migrate` has the steps in order, and `_roll_back` has the rollback. The class's state and helpers are in `state.py`.
"""

from temporalio import workflow

from activities.commissioning_party.activities import CommissioningParty
from activities.dco.activities import Dco
from activities.requesting_party.installations.cutover import CutoverActivities
from activities.requesting_party.installations.outcomes import OutcomeActivities
from activities.requesting_party.recovery.resume import ResumeActivities
from activities.s1sp.activities import S1sp
from domain.groups import THREE_TRIES
from domain.outcomes import CANCELLED, Failure, Outcome, Result
from domain.parties import Party
from domain.reason_codes import REASONS
from domain.recovery import Mode
from domain.schedules import RetrySchedule
from schemas.payloads.activities import Recording
from schemas.payloads.resume import HomeStanding, KeysStanding, RollbackCause
from schemas.payloads.workflows import Gate, HomeJob, InstallationJob, Stage
from workflows.common.inputs import refusal
from workflows.installation.manual_start import ManualStart
from workflows.installation.state import Activity, InstallationState, Stopped

RP, S1SP, DCO, CP = Party.REQUESTING_PARTY, Party.S1SP, Party.DCO, Party.COMMISSIONING_PARTY

_MOST_DROP_OUTS = 20


@workflow.defn(name="Installation")
class Installation(InstallationState):
    """Migrates one home, and completes with its outcome. Cancelling it rolls the home back."""

    @workflow.init
    def __init__(self, job: InstallationJob | HomeJob) -> None:
        if isinstance(job, InstallationJob):
            super().__init__(job, job)
        else:
            super().__init__(job, InstallationJob.standing_in_for(job.chf))
        self._wan_test = self.policy.wan_test_schedule(self.job.group)
        self._hub_given_up = self._is_handed_back = self._hub_was_asleep = False
        self._keys = KeysStanding()

    @workflow.run
    async def run(self, job: InstallationJob | HomeJob) -> Outcome:
        """Migrate the home. A FileSet gives an InstallationJob, and an operator gives a HomeJob."""
        if isinstance(job, HomeJob):
            return await self.run_shielded(ManualStart(self, job.chf).run())
        if workflow.info().parent is None:
            raise refusal("only a FileSet may give it a home's whole job")
        return await self.run_shielded(self._resume() if self.restart else self._migrate())

    async def _migrate(self) -> Outcome:
        """Take the home through each step. If one fails, compensate. Then record the outcome."""
        if self.job.home.recovery is Mode.BACK:
            return await self._record(await self._go_back())
        if self.job.home.recovery is Mode.FINISH:
            return await self._record(await self._finish())
        try:
            await self._wait_for_validation()
            await self._cut_over()
            await self.wait_at(Gate.FILE_SET, Stage.CUT_OVER)
            await self._reach_hub()
            await self._install_and_secure()
            await self._commission_hub()
        except Stopped as stop:
            outcome = await self._recover(stop.failure)
        else:
            outcome = await self._commission_devices()
        return await self._record(outcome)

    async def _record(self, outcome: Outcome) -> Outcome:
        """Have the Requesting Party record the outcome, and return it with anything that it adds."""
        await self.close_dead_end(outcome)
        timeline = tuple(self.visibility.timeline)
        recording = Recording(home=self.job.home, outcome=outcome, timeline=timeline, hub_asleep=self._hub_was_asleep)
        fuller = await self.call(RP, OutcomeActivities.record_outcome, recording, f"Record: {outcome.result}")
        self.visibility.end(fuller or outcome, self.task.header)
        return fuller or outcome

    # After a termination or a reset

    async def _resume(self) -> Outcome:
        """Go on the way that the home was going under an earlier run, unless it has ended. Every step can be
        repeated.
        """
        standing = await self._look_at_records()
        await self.report_reset(standing.file_set)
        if standing.outcome is None:
            await self.wait_until(workflow.now() + self.policy.take_up_after, "The earlier run's last step to end")
            self._keys = await self.call(self.s1sp, S1sp.look_at_keys, self.task, "See what the S1SP holds")
            standing = await self._look_at_records()
        if standing.outcome:
            self.visibility.end(standing.outcome, self.task.header)
            return standing.outcome
        await self.restore_timeline()
        self.cut_over = standing.cut_over
        self.past_no_return |= self._keys.past_no_return
        self.prepay |= self._keys.prepay
        if standing.stopped_by is None or self.past_no_return or self.job.home.recovery is Mode.BACK:
            return await self._migrate()
        self._is_handed_back, self.cut_over = not standing.cut_over, True
        return await self._record(await self._recover(standing.stopped_by))

    async def _look_at_records(self) -> HomeStanding:
        standing = await self.call(RP, ResumeActivities.look_at_home, self.job.home, "See how the home stands")
        self.task = self.task.model_copy(update={"header": standing.header})
        return standing

    # In a Recovery

    async def _go_back(self) -> Outcome:
        """Roll a stuck home back, if its devices show that the SMSO would be in control again."""
        standing = await self._look_at_records()
        assert standing.stopped_by
        self._is_handed_back, self.cut_over = not standing.cut_over, True
        if not self._is_handed_back:
            confirmed = await self.attempt(
                self.s1sp, S1sp.confirm_way_back, "Confirm that the SMSO would be in control"
            )
            if confirmed.failure:
                return await self._strand(standing.stopped_by.and_then(confirmed.failure))
        self.past_no_return = False
        return await self._recover(standing.stopped_by)

    async def _finish(self) -> Outcome:
        """Commission the rest of a home whose hub is already in the inventory."""
        try:
            await self.wait_at(Gate.VALIDATION, Stage.VALIDATING)
            await self.wait_at(Gate.FILE_SET, Stage.CUT_OVER)
            await self._commission_hub()
        except Stopped as stop:
            return self.outcome(Result.PART_COMMISSIONED, stop.failure)
        return await self._commission_devices()

    # The way forward

    async def _wait_for_validation(self) -> None:
        """Wait for the FileSet to have the MVF. In group DA, first check the devices (Table 16.9)."""
        if self.restart:
            self.stop_if_failed(None)
        if self.group.checked_before_mcf and not self.cut_over:
            self.stop_if_failed(
                (await self.attempt(self.s1sp, S1sp.check_devices, "Check the devices (Table 16.9)")).failure
            )
        await self.wait_at(Gate.VALIDATION, Stage.VALIDATING)

    async def _cut_over(self) -> None:
        """Have the SMSO move the hub to the DCC's network (TMAD 5.12), retrying on the group's schedule."""
        if self._keys.viable and self.cut_over:
            return
        if self.job.home.recovery and self.cut_over and self.group.cutover_replaces_certificate:
            released = await self.attempt(self.s1sp, S1sp.release_closed_hub, "Hand the hub back if it is closed to us")
            self.cut_over = not released.handed_back
            self.stop_if_failed(released.failure)
        name = "Confirm the earlier cutover" if self.cut_over else "Cut over"
        schedule = self.policy.cutover_schedule(self.job.group)
        done = await self.keep_trying(
            RP, CutoverActivities.cut_over, name, schedule, asleep=Stage.RETRYING_CUTOVER, unless=self.must_stop
        )
        self.cut_over |= done.failure is None
        self.stop_if_failed(done.failure)

    async def _reach_hub(self) -> None:
        """Make the WAN test, in the groups that have one."""
        if self._wan_test and not self._keys.hub_added:
            self.stop_if_failed(await self._wait_for_hub(self._wan_test, "WAN test"))

    async def _wait_for_hub(self, schedule: RetrySchedule, name: str) -> Failure | None:
        """Try the hub for 48 hours, or 192 in groups EA and EB (MEHRS 3.1, 3.5). Return any failure."""
        done = await self.keep_trying(
            self.s1sp, S1sp.test_wan, name, schedule, unless=self.must_stop, is_waited_out=True
        )
        if done.failure:
            self._hub_given_up = not self.must_stop()
        return done.failure

    async def _install_and_secure(self) -> None:
        """Have the S1SP prove each of the devices' keys, and then change them."""
        if self._keys.hub_added:
            return
        if not self.group.checked_before_mcf:
            await self._work_on_devices(S1sp.install_devices, "Install: prove every key")
        await self._work_on_devices(S1sp.secure_devices, "Secure: change the keys")

    async def _work_on_devices(self, activity: Activity, name: str) -> None:
        """Run one of the S1SP's stages. If the hub drops out, wait for it as in the WAN test, and resume at
        that step.
        """
        failure = (await self.attempt(self.s1sp, activity, name)).failure
        for _ in range(_MOST_DROP_OUTS):
            if not (failure and failure.hub_asleep and self._wan_test):
                break
            if await self._wait_for_hub(self._wan_test, f"Wait for the hub, at step {failure.checks[0].step}"):
                break
            failure = (await self.attempt(self.s1sp, activity, f"{name}, resumed")).failure
        self.stop_if_failed(failure)

    async def _commission_hub(self) -> None:
        """Have the hub added to the inventory. A refusal holds the home for an operator (MEHRS 2.6.7)."""
        while failure := (await self.attempt(self.s1sp, S1sp.commission_hub, "Commission the CHF")).failure:
            if not await self.wait_for_operator(failure.checks[0], S1SP):
                self.stop_if_failed(failure)

    async def _commission_devices(self) -> Outcome:
        """Wait for the SCF, and then have the other devices commissioned, unless the supplier is to do that."""
        by_dcc = self.job.commissioned_by_dcc
        try:
            await self.wait_at(Gate.COMMISSIONING_FILE, Stage.INSTALLED)
        except Stopped as stop:
            outcome = self.outcome(Result.PART_COMMISSIONED if by_dcc else Result.MIGRATED, stop.failure)
        else:
            outcome = await self._send_commissioning_requests() if by_dcc else self.outcome(Result.MIGRATED)
        if self.group.smso_locked_out_afterwards:
            await self.call(RP, CutoverActivities.lock_out_smso, self.task, "Lock the SMSO out (14.14)")
        return outcome

    async def _send_commissioning_requests(self) -> Outcome:
        """Send the requests of Table 6.3. Any refusal but a handover's holds the rest for an operator (TMAD 8.6)."""
        while True:
            sent = await self.call(CP, CommissioningParty.commission_devices, self.task, "Commission (Table 6.3)")
            if sent.stopped_by is None:
                return self.outcome(Result.COMMISSIONED).model_copy(update={"failed": sent.refused_handovers})
            if not await self.wait_for_operator(sent.stopped_by, S1SP if sent.by_s1sp else CP):
                failure = Failure(checks=(*sent.refused_handovers, sent.stopped_by), reason_code="MA122")
                return self.outcome(Result.PART_COMMISSIONED, failure)

    # The way back

    async def _recover(self, failure: Failure) -> Outcome:
        """Choose what becomes of a home that has failed: it is not started, resubmitted, rolled back or stranded."""
        self._hub_was_asleep = failure.hub_asleep
        may_resubmit = self.job.home.resubmissions - self.job.home.deferrals < self.policy.resubmissions
        if not self.cut_over:
            wants_new_mcf = failure.resubmit and (may_resubmit or failure.resolved) and not self.cancelled
            return self.outcome(Result.RESUBMITTED if wants_new_mcf else Result.NOT_STARTED, failure)
        if failure.resubmit and may_resubmit and self.group.resubmits:
            await self._wait_for_its_data_to_be_fixed(failure)
            if not self.cancelled:
                return self.outcome(Result.RESUBMITTED, failure)
        if not self.past_no_return and (outcome := await self._roll_back(failure)):
            return outcome
        if may_resubmit and self.group.resubmits:
            return self.outcome(Result.RESUBMITTED, failure)  # TMAD 5.8A
        return await self._strand(failure)

    async def _wait_for_its_data_to_be_fixed(self, failure: Failure) -> None:
        """Hold a home that has failed Table 5.25, as a new MCF with the same data would only fail again
        (MEHRS 2.5.9).
        """
        failed = failure.checks[0]
        if failed.step.startswith("5.25.") and not self.cancelled and workflow.patched("table-5-25-waits"):
            await self.wait_for_operator(failed, RP, to_report=failure.checks)

    async def _roll_back(self, failure: Failure) -> Outcome | None:
        """Undo the migration, and return the outcome, or None if the home proves to be past the point of no return.

        The devices are restored first, as that needs the DCC's network. Then the SIM goes back, and the keys are
        deleted last.
        """
        await self.report_stage(Stage.ROLLING_BACK, to_report=failure.checks)
        if workflow.patched("a-rollback-is-on-record"):
            stop = RollbackCause(home=self.job.home, failure=failure)
            await self.call(RP, ResumeActivities.note_rollback, stop, "Record why it is being rolled back")
        cause = f"Rollback after {failure.checks[0].step}" if failure.checks else "Rollback"
        steps = [(S1sp.hand_back, f"{cause}: hand the hub back to the SMSO", THREE_TRIES)]
        if self.group.undo_step:
            patience = THREE_TRIES if self._hub_given_up or self._wan_test is None else self._wan_test
            steps.insert(0, (S1sp.restore_devices, f"{cause}: restore the devices", patience))
        for activity, name, schedule in [] if self._is_handed_back else steps:
            done = await self.keep_trying(self.s1sp, activity, name, schedule)
            if self.past_no_return:
                return None
            if done.failure:  # A hub that is not restored stays on our network, where we can still hope to reach it.
                code = "MA121" if self.job.group in REASONS["MA121"].groups else failure.reason_code
                return await self._strand(failure.and_then(done.failure).model_copy(update={"reason_code": code}))
        self.cut_over = False
        await self.call(DCO, Dco.delete_keys, self.task, f"{cause}: the DCO deletes its keys")
        if kept := (await self.attempt(self.s1sp, S1sp.delete_keys, f"{cause}: the S1SP deletes its keys")).failure:
            await self.raise_incident(self.incident(kept.checks[0], S1SP, "is in doubt at"))
        return self.outcome(Result.ROLLED_BACK, failure)

    async def _strand(self, failure: Failure) -> Outcome:
        """Raise an Incident for a home that can go neither forward nor back. Every key is kept, for whoever recovers
        it.
        """
        await self.raise_incident(self.incident((failure.checks or CANCELLED.checks)[-1], S1SP, "is stranded at"))
        return self.outcome(Result.STRANDED, failure)
