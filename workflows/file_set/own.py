"""The steps of a file set whose files we make. `deadlines.py` starts its timers, and `scf_and_cof.py` sends its
reports.
"""

import asyncio
from collections.abc import Iterable, Mapping
from datetime import datetime

from temporalio import workflow

from activities.common.party import bad_input
from activities.requesting_party.file_sets.files import MigrationFileActivities
from activities.requesting_party.recovery.resume import ResumeActivities
from activities.requesting_party.safeguards.activities import SafeguardActivities
from activities.s1sp.activities import S1sp
from domain import search_attributes as attribute
from domain.checks import FailedCheck
from domain.durations import spell
from domain.groups import DCO_FILE_SET, GROUPS
from domain.identifiers import MigrationHeader
from domain.outcomes import CANCELLED, Failure
from domain.parties import FileType, Party
from domain.recovery import Mode
from domain.steps import STEPS
from schemas.payloads.activities import CommonFileOrder, GroupFileOrder, InboxStatus, Refusal, SetTask, Verdicts
from schemas.payloads.resume import SetEnding, SetQuestion, SetStanding
from schemas.payloads.workflows import FileSetJob, Gate, GateRelease, Stage, StageReport, Tally
from schemas.workflow_types import FILE_SET_IDLE
from workflows.common import released_waiting
from workflows.common.restartable import RestartableWorkflow
from workflows.common.search_attributes import set_search_attributes
from workflows.file_set.deadlines import Deadlines
from workflows.file_set.delivery import FileDelivery, refusal_of
from workflows.file_set.installations import Installations
from workflows.file_set.released_timers import TimersInFileSet
from workflows.file_set.scf_and_cof import ScfAndCof
from workflows.installation.state import BEYOND

RP, S1SP, DCO, CP = Party.REQUESTING_PARTY, Party.S1SP, Party.DCO, Party.COMMISSIONING_PARTY
MCF, MVF, MGF, MEF = FileType.MCF, FileType.MVF, FileType.MGF, FileType.MEF

_CUTTING_OVER = (Stage.CUTTING_OVER, Stage.RETRYING_CUTOVER)
_AT_WORK = (Stage.CHECKING, Stage.CUTTING_OVER, Stage.INSTALLING, Stage.COMMISSIONING, Stage.ROLLING_BACK)
_UNDECIDED = tuple(each for each in Stage if each not in (Stage.ASLEEP, Stage.ENDED))


class OwnFileSet:
    """Takes homes that the Requesting Party has cut from their MCF to their COF. Each step can be taken again."""

    def __init__(self, owner: RestartableWorkflow, job: FileSetJob) -> None:
        self._owner, self._job = owner, job
        self._group, self._policy = GROUPS[job.group], job.policy
        self._s1sp = job.policy.s1sp_for(job.group)
        self._reports = ScfAndCof(owner, job)
        self.homes = Installations(owner, job, self._reports.note_end)
        self._timers = Deadlines(owner, job)
        self._required = {S1SP: self._group.s1sp_file_set, DCO: DCO_FILE_SET}
        self._is_resumed = False
        self._stalled = False
        """Whether the file set is waiting for a file that has been lost or refused."""

    def note(self, report: StageReport) -> None:
        """Take note of a home's new stage, if it is one of this run's homes."""
        if self.homes.is_from_ours(report):
            self.homes.note(report)
            self._reports.note_progress(report)

    async def run(self) -> Tally:
        """Migrate the homes, or what an earlier run has left of them, and return the count of each outcome."""
        job, call = self._job, self._owner.call
        if not workflow.patched("a-file-set-looks-at-its-records"):
            return await self._migrate(None)
        if workflow.info().workflow_id != job.workflow_id:
            raise bad_input(f"A file set has one workflow, and this one's ID must be {job.workflow_id}.")
        asked = SetQuestion(number=job.number, first=job.homes[0])
        standing = await call(RP, ResumeActivities.begin_file_set, asked, "See how the file set stands")
        await self._owner.report_reset(standing.owner)
        if standing.tally:
            return standing.tally
        if standing.taken_up_as:
            await self._resume(standing)
        tally = await self._migrate(standing.header)
        ending = SetEnding(number=job.number, tally=tally)
        await call(RP, ResumeActivities.finish_file_set, ending, "Record that it has finished")
        return tally

    async def _resume(self, standing: SetStanding) -> None:
        """Deliver the files that an earlier run left on their way, and find which homes it has ended and reported."""
        self._is_resumed = True
        if header := standing.header:
            delivery = FileDelivery(self._owner, header, self._s1sp)
            await delivery.collect([RP, Party.VALIDATOR], "send what was left unsent")
            inboxes = await delivery.collect([S1SP, CP], "send what was left unsent")
            await delivery.collect([RP, CP], "authenticate what was left unread")
            reported = await self._owner.call(RP, ResumeActivities.look_at_reports, header, "See what was reported")
            reader = CP if self._job.recovery is Mode.FINISH else S1SP
            if inboxes[reader].accepted and not reported.discarded:  # With no MCF there can be no SCF.
                self._reports.resume(self.homes, header, reported)
        self.homes.resume(standing)

    async def _migrate(self, header: MigrationHeader | None) -> Tally:
        """Issue the MCF, release the homes through their gates, and report them. `header` is that of an earlier run's
        MCF.
        """
        if released_waiting.holds_its_own_timers():
            self._timers = TimersInFileSet(self._owner, self._job)
        for watch in (self._pass_cancellation_on, self._give_up_slot_when_idle, self._list_long_waits):
            self._timers.in_background(watch())
        if self._job.recovery is Mode.BACK:
            return await self._take_back()
        settling = asyncio.create_task(self._settle_canary()) if self._job.has_canary else None
        await self._have_devices_checked()
        header = self._job.outside.header if self._job.outside else header
        delivery = FileDelivery(self._owner, header, self._s1sp) if header else await self._issue_common_file()
        if delivery:
            set_search_attributes({attribute.HEADER: str(delivery.header)})
            await self._let_homes_begin(delivery)
            await self._reports.run(self.homes, delivery)
        if delivery and not self._job.outside:
            await delivery.discard_everywhere(commissioned_by_dcc=self._job.commissioned_by_dcc)
        if settling:
            await settling
        return await self._end()

    async def _have_devices_checked(self) -> None:
        """Start the homes early in group DA, where the checks of Table 16.9 come before the MCF."""
        outside = self._job.outside
        is_needless = self._job.recovery is Mode.FINISH or (outside and outside.failure)
        if self._group.checked_before_mcf and not is_needless:
            self.homes.start(Stage.CHECKING, {})
            await workflow.wait_condition(lambda: not self.homes.any_at(Stage.CHECKING))

    async def _let_homes_begin(self, delivery: FileDelivery) -> None:
        """Take the homes through their first two gates."""
        outside = self._job.outside
        if outside and outside.failure:
            await self._fail_with_outside_set(delivery, outside.failure)
        elif self._job.recovery is Mode.FINISH:
            await self._let_homes_finish(delivery)
        elif self._is_resumed and self.homes.all_ended:
            return
        elif inboxes := await self._validate(delivery):
            await self._complete_file_set(delivery, inboxes)

    async def _end(self) -> Tally:
        await self._timers.cancel()
        return self.homes.tally

    async def _settle_canary(self) -> None:
        """Tell the Requesting Party when the canary's homes have their result.

        Other homes wait for that, so it does not wait for a sleeping hub or a file that has gone astray.
        """
        homes, owner = self.homes, self._owner
        await workflow.wait_condition(lambda: self._stalled or owner.is_held or not homes.any_at(*_UNDECIDED))
        await self._owner.call(RP, SafeguardActivities.settle_canary, self._job.number, "The canary has its result")

    # In a Recovery

    async def _take_back(self) -> Tally:
        """Roll the homes back. That needs no files, as the SCF has reported their failures."""
        self.homes.start(Stage.ROLLING_BACK, {})
        await self._owner.wait_until(None, "Its homes to be rolled back", lambda: self.homes.all_ended)
        return await self._end()

    async def _let_homes_finish(self, delivery: FileDelivery) -> None:
        """Release homes whose hubs are in the inventory. Only the Commissioning Party needs their MCF."""
        homes, failure = self.homes, None
        if MCF not in (await delivery.collect([CP], "authenticate the MCF"))[CP].held:
            failure = Failure.at("6.1", "the Commissioning Party does not hold the new MCF", "MA122")
        task = SetTask(header=delivery.header, homes=tuple(home.chf for home in self._job.homes))
        await self._owner.call(self._s1sp, S1sp.take_new_header, task, "Take the new Migration Header")
        await self._release(Gate.VALIDATION, delivery, dict.fromkeys(homes.at(Stage.VALIDATING), failure))
        await workflow.wait_condition(lambda: not homes.any_at(*_CUTTING_OVER))
        await self._release(Gate.FILE_SET, delivery, dict.fromkeys(homes.at(Stage.CUT_OVER)))

    # MCF and MVF

    async def _issue_common_file(self) -> FileDelivery | None:
        if not (homes := self.homes.at(Stage.VALIDATING)):
            return None
        order = CommonFileOrder(file_set=self._job.number, homes=homes)
        issued = await self._owner.call(RP, MigrationFileActivities.issue_common_file, order, "Issue the MCF")
        return FileDelivery(self._owner, issued.header, self._s1sp)

    async def _validate(self, delivery: FileDelivery) -> dict[Party, InboxStatus] | None:
        """Have the MCF validated, and release the homes to be cut over. Return each party's inbox, or None on failure.

        No home is cut over until every party that will need the MCF and the MVF has authenticated them.
        """
        deadline = workflow.now() + self._policy.validation_window
        needs = {RP: {MVF}, S1SP: {MCF, MVF}, DCO: {MCF, MVF}}
        if self._job.commissioned_by_dcc:
            needs[CP] = {MCF}
        inboxes = await delivery.collect([Party.VALIDATOR], "validate the MCF (Tables 5.9, 5.10)")
        inboxes |= await delivery.collect(needs, "authenticate the MCF and MVF")
        if any(files - inboxes[party].held.keys() for party, files in needs.items()):
            failure = await self._wait_out_validation(delivery, inboxes, deadline)
            await self._release(Gate.VALIDATION, delivery, dict.fromkeys(self.homes.at(Stage.VALIDATING), failure))
            return None
        await self._release(Gate.VALIDATION, delivery, await self._read_validation_file(delivery))
        return inboxes

    async def _fail_with_outside_set(self, delivery: FileDelivery, failure: Failure) -> None:
        """Fail each home with its external file set's failure. If that has expired, a home that the MVF fails keeps its
        own.
        """
        failures: dict[str, Failure | None] = dict.fromkeys(self.homes.at(Stage.VALIDATING), failure)
        if failure.checks[0].step == "5.24" and workflow.patched("an-expired-set-keeps-its-mvf"):
            failures |= {chf: own for chf, own in (await self._read_validation_file(delivery)).items() if own}
        await self._release(Gate.VALIDATION, delivery, failures)

    async def _read_validation_file(self, delivery: FileDelivery) -> dict[str, Failure | None]:
        task = SetTask(header=delivery.header, homes=self.homes.at(Stage.VALIDATING))
        failed = (await self._owner.call(RP, MigrationFileActivities.read_validation_file, task, "Read the MVF")).homes
        verdicts = Verdicts(homes={chf: tuple(map(_failed_validation, steps)) for chf, steps in failed.items()})
        absent = FailedCheck(step="5.12(b)", detail="the MVF does not mention the home")
        return _failures(self.homes.at(Stage.VALIDATING), verdicts, absent, "MA113")

    async def _wait_out_validation(
        self, delivery: FileDelivery, inboxes: Mapping[Party, InboxStatus], deadline: datetime
    ) -> Failure:
        """Wait after an MCF or MVF is refused or lost, and return the failure that its homes then get.

        A refused one is replaced by a new MCF, once its Incident is resolved (MEHRS 2.4.3, 2.4.5).
        """
        self._stalled = True
        window = spell(self._policy.validation_window)
        held_until = max(deadline, self._job.authorised_until or deadline)
        if refusal := _refusal_of_mcf_or_mvf(inboxes):
            if await self._owner.hold(delivery.refused(refusal), held_until, lambda: self._owner.cancelled):
                failed = FailedCheck(step=refusal.step, detail=refusal.detail)
                return Failure(checks=(failed,), reason_code="MA116", resubmit=True, resolved=not self._job.outside)
        elif not await self._owner.wait_until(deadline, f"{window} for the MVF", lambda: self._owner.cancelled):
            lost = MVF if inboxes[Party.VALIDATOR].accepted else MCF
            await self._owner.raise_incident(delivery.missing(lost, "5.12(a)", f"The {lost} of {delivery.header}"))
        detail = f"the MCF and its MVF were not authenticated within {window}"
        return CANCELLED if self._owner.cancelled else Failure.at("5.12(a)", detail, "MA116", resubmit=False)

    # MGF and MEF

    async def _complete_file_set(self, delivery: FileDelivery, inboxes: Mapping[Party, InboxStatus]) -> None:
        """Start the 24 hours, wait for the cutovers, and send the MGF and the MEF. Then release the homes, or fail
        them.
        """
        homes, timers = self.homes, self._timers
        waiting = [] if self._job.outside else [each for each in (S1SP, DCO) if self._lacking([each], inboxes)]
        for party in waiting:
            timers.start_completion(delivery, party, inboxes[party].held[MVF])
        self._start_keeping_timers(delivery, inboxes, dco_is_waiting=DCO in waiting)
        await self._owner.wait_until(
            None, "Its homes to be cut over", lambda: timers.has_expired or not homes.any_at(*_CUTTING_OVER)
        )
        missing = await self._send_group_files(delivery, self._lacking(waiting, inboxes), waiting)
        if timers.has_expired:
            await self._end_expired_set(delivery, missing or [MEF])
        elif cut_over := homes.at(Stage.CUT_OVER):
            await self._validate_file_set(delivery, cut_over)

    def _start_keeping_timers(
        self, delivery: FileDelivery, inboxes: Mapping[Party, InboxStatus], *, dco_is_waiting: bool
    ) -> None:
        """Start the timers on how long the DCO keeps the MEF, and the Commissioning Party the MCF."""
        if not dco_is_waiting and MEF in inboxes[DCO].held:
            self._timers.start_custody(delivery, inboxes[DCO].held[MEF])
        if self._job.commissioned_by_dcc:
            self._reports.mcf_kept_until = inboxes[CP].held[MCF] + self._policy.commissioning_retention
            self._timers.start_commissioning(delivery, self._reports.mcf_kept_until)

    async def _send_group_files(
        self, delivery: FileDelivery, missing: list[FileType], waiting: list[Party]
    ) -> list[FileType]:
        """Send the files until the waiting parties have them, or it is too late. Return those that are missing."""
        while missing and not self._is_over():
            cut_over = self.homes.at(Stage.CUT_OVER)
            names = {each: await self._issue_group_file(delivery, each, cut_over) for each in missing}
            inboxes = await delivery.collect(waiting, f"authenticate the {' and '.join(missing)}")
            if not self._timers.has_expired:
                waiting = self._stop_timers_of_the_complete(delivery, waiting, inboxes)
            missing = [each for each in missing if each in self._lacking(waiting, inboxes)]
            if missing:
                await self._wait_to_issue_again(delivery, [names[each] for each in missing], inboxes)
        return missing

    def _stop_timers_of_the_complete(
        self, delivery: FileDelivery, waiting: list[Party], inboxes: Mapping[Party, InboxStatus]
    ) -> list[Party]:
        """Stop the 24 hours of each party that now has all of its files. Return those that are still waiting."""
        complete = [each for each in waiting if self._required[each] <= inboxes[each].held.keys()]
        for party in complete:
            self._timers.stop_completion(party)
            if party is DCO:
                self._timers.start_custody(delivery, inboxes[DCO].held[MEF])
        return [each for each in waiting if each not in complete]

    def _lacking(self, parties: Iterable[Party], inboxes: Mapping[Party, InboxStatus]) -> list[FileType]:
        lacking = {each for party in parties for each in self._required[party] - inboxes[party].held.keys()}
        return [each for each in (MGF, MEF) if each in lacking]

    async def _validate_file_set(self, delivery: FileDelivery, cut_over: tuple[str, ...]) -> None:
        task = SetTask(header=delivery.header, homes=cut_over)
        summary = "Validate the file set (Table 5.25)"
        verdicts = await self._owner.call(self._s1sp, S1sp.validate_file_set, task, summary)
        absent = FailedCheck(step="5.12(f)", detail="it was cut over, but the file set does not ask for it")
        await self._release(Gate.FILE_SET, delivery, _failures(cut_over, verdicts, absent, "MA115", resubmit=True))

    async def _issue_group_file(self, delivery: FileDelivery, file_type: FileType, homes: tuple[str, ...]) -> str:
        order = GroupFileOrder(header=delivery.header, group=self._job.group, file_type=file_type, homes=homes)
        issued = await self._owner.call(RP, MigrationFileActivities.issue_group_file, order, f"Issue the {file_type}")
        return issued.name

    async def _wait_to_issue_again(
        self, delivery: FileDelivery, names: list[str], inboxes: Mapping[Party, InboxStatus]
    ) -> None:
        """Wait until the refused files' Incidents are resolved, so that they can be made again (MEHRS 2.5.7).

        A lost file raises no Incident, so then this waits for the 24 hours to end.
        """
        self._stalled = True
        refusals = [refusal_of(name, inboxes) for name in names]
        holds = (self._owner.hold(delivery.refused(each), None, self._is_over) for each in refusals if each)
        if not (all(await asyncio.gather(*holds)) and all(refusals)):
            await workflow.wait_condition(self._is_over)

    async def _end_expired_set(self, delivery: FileDelivery, missing: list[FileType]) -> None:
        """Raise an Incident, and fail every home, as the file set was not complete within 24 hours (TMAD 5.24)."""
        what = f"The {' and '.join(missing)} of {delivery.header}"
        await self._owner.raise_incident(delivery.missing(missing[0], "5.24", what).model_copy(update={"category": 4}))
        detail = f"the file set was not complete within {spell(self._policy.file_set_window)}"
        failure = Failure.at("5.24", detail, "MA115", resubmit=True)
        waiting = self.homes.at(Stage.CUT_OVER, *_CUTTING_OVER)
        await self._release(Gate.FILE_SET, delivery, dict.fromkeys(waiting, failure))

    def _is_over(self) -> bool:
        return self._timers.has_expired or not self.homes.any_at(Stage.CUT_OVER)

    # Helpers

    async def _release(self, gate: Gate, delivery: FileDelivery, failures: Mapping[str, Failure | None]) -> None:
        """Let each of these homes through a gate, or fail it there. The first gate starts the Installations."""
        if self._owner.cancelled and not self.homes.started and not self._is_resumed:
            # Or they would be cut over before the cancellation reached them.
            failures = {home.chf: failures[home.chf] if home.past_no_return else CANCELLED for home in self._job.homes}
        releases = {
            chf: GateRelease(gate=gate, header=delivery.header, failure=failure) for chf, failure in failures.items()
        }
        stage = BEYOND[gate]
        if self.homes.started:
            await self.homes.release(releases, stage)
        else:
            self.homes.start(stage, releases)

    async def _pass_cancellation_on(self) -> None:
        """Cancel the homes if the file set is cancelled. It carries on itself, for any past the point of no return."""
        await workflow.wait_condition(lambda: self._owner.cancelled)
        self.homes.cancel()

    async def _give_up_slot_when_idle(self) -> None:
        """Tell the parent when no home is being worked on, so that it can start another file set."""

        def is_idle() -> bool:
            waits = self._owner.is_held or self.homes.any_at(Stage.ASLEEP, Stage.RETRYING_CUTOVER)
            return self._stalled or (waits and not self.homes.any_at(*_AT_WORK))

        await workflow.wait_condition(is_idle)
        await self._owner.signal_parent(FILE_SET_IDLE, self._job.number)

    async def _list_long_waits(self) -> None:
        """Have the homes list their waits at gates once the file set has been held up, as those may then be long."""
        homes, owner = self.homes, self._owner

        def is_held_up() -> bool:
            is_retrying = homes.any_at(Stage.RETRYING_CUTOVER) and not homes.any_at(Stage.CUTTING_OVER)
            is_stuck = self._stalled or owner.is_held or owner.was_delayed
            return is_retrying or is_stuck or self._reports.wait_for_sleepers

        await workflow.wait_condition(is_held_up)
        await homes.keep_waits_listed()


def _refusal_of_mcf_or_mvf(inboxes: Mapping[Party, InboxStatus]) -> Refusal | None:
    for inbox in inboxes.values():
        for each in inbox.refusals:
            if each.file_type in (MCF, MVF) and (refusal := refusal_of(each.name, inboxes)):
                return refusal
    return None


def _failed_validation(step: str) -> FailedCheck:
    return FailedCheck(step=step, detail=STEPS[step][0] if step in STEPS else "")


def _failures(
    homes: tuple[str, ...], verdicts: Verdicts, if_absent: FailedCheck, reason_code: str, *, resubmit: bool = False
) -> dict[str, Failure | None]:
    failed = {chf: verdicts.homes.get(chf, (if_absent,)) for chf in homes}
    return {
        chf: Failure(checks=checks, reason_code=reason_code, resubmit=resubmit) if checks else None
        for chf, checks in failed.items()
    }
