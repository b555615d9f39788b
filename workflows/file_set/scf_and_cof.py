"""The SCFs and COFs of a file set: sent when nothing is outstanding, and always within the hour (TMAD 5.28, 6.4)."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import timedelta

from temporalio import workflow

from activities.commissioning_party.activities import CommissioningParty
from activities.requesting_party.safeguards.day_continuation import DayContinuationActivities
from activities.s1sp.activities import S1sp
from domain.checks import FailedCheck
from domain.durations import spell
from domain.identifiers import MigrationHeader
from domain.outcomes import Failure, Outcome, Result
from domain.parties import FILE_SIGNERS, FileType, Party
from schemas.payloads.activities import Issued, ReportLine, ReportOrder, Resubmissions
from schemas.payloads.resume import Reported
from schemas.payloads.workflows import FileSetJob, Gate, GateRelease, Stage, StageReport
from schemas.workflow_types import HOMES_BOOKED
from workflows.common.base import BaseWorkflow
from workflows.file_set.delivery import FileDelivery, refusal_of
from workflows.file_set.installations import Installations

_GATHERING = timedelta(minutes=1)


class ScfAndCof:
    """Knows which file each home is owed, and sends them in batches."""

    def __init__(self, owner: BaseWorkflow, job: FileSetJob) -> None:
        self._owner, self._job = owner, job
        self._due: dict[FileType, list[ReportLine]] = {FileType.SCF: [], FileType.COF: []}
        self._owed: dict[str, FileType | None] = {}
        """The file that each home's ending will go in."""
        self._reported_early: dict[str, tuple[FailedCheck, ...]] = {}
        """The failures of homes that had not ended when they became due for an SCF."""
        self._resubmitted = self._resubmitted_quietly = False
        self._telling: list[asyncio.Task[None]] = []
        self.wait_for_sleepers = False
        """Whether the prompt reports have been sent, so that homes are now gathered for most of an hour."""
        self.mcf_kept_until = workflow.now() + job.policy.commissioning_retention

    def resume(self, homes: Installations, header: MigrationHeader, reported: Reported) -> None:
        """Work out which file each home is still owed after an earlier run, so that none is left out or
        reported twice.
        """
        self._owed = {home.chf: FileType.SCF for home in self._job.homes}
        self._owed |= dict.fromkeys(reported.installed, FileType.COF if self._job.commissioned_by_dcc else None)
        self._owed |= dict.fromkeys((*reported.failed, *reported.in_outcome_file))
        for chf in reported.installed:
            homes.remember(chf, GateRelease(gate=Gate.COMMISSIONING_FILE, header=header))

    def note_progress(self, report: StageReport) -> None:
        """Queue a home for the next SCF if it has been installed, or has a failure to report."""
        if report.stage is Stage.CUT_OVER:
            self._owed.setdefault(report.chf, FileType.SCF)
        elif report.stage is Stage.INSTALLED and self._owed.get(report.chf) is FileType.SCF:
            self._owed[report.chf] = None
            self._due[FileType.SCF].append(ReportLine(chf=report.chf, prepay=report.prepay))
        elif report.failed and self._owed.get(report.chf) is FileType.SCF:
            self._owed[report.chf] = None
            self._reported_early[report.chf] = report.failed
            self._due[FileType.SCF].append(ReportLine(chf=report.chf, failed=report.failed, prepay=report.prepay))

    def note_end(self, outcome: Outcome) -> None:
        """Queue a home that has ended for the file that it is owed, if any."""
        file_type, is_resubmitted = self._owed.pop(outcome.chf, None), outcome.result is Result.RESUBMITTED
        if reported := self._reported_early.pop(outcome.chf, None):
            self._resubmitted_quietly |= is_resubmitted
            self._note_failed_rollback(outcome, reported)
            return
        self._resubmitted |= is_resubmitted
        if file_type is FileType.SCF and outcome.failed and outcome.result is not Result.NOT_STARTED:
            self._due[file_type].append(ReportLine(chf=outcome.chf, failed=outcome.failed, prepay=outcome.prepay))
        elif file_type is FileType.COF and outcome.result is not Result.STRANDED:
            self._due[file_type].append(ReportLine(chf=outcome.chf, failed=outcome.failed))

    def _note_failed_rollback(self, outcome: Outcome, reported: tuple[FailedCheck, ...]) -> None:
        """Report a rollback's failed steps: with the first failure if that has not gone yet, or else after it (MEHRS
        2.6.6).
        """
        if len(outcome.failed) > len(reported):
            due = self._due[FileType.SCF]
            due[:] = [line for line in due if line.chf != outcome.chf]
            due.append(ReportLine(chf=outcome.chf, failed=outcome.failed, prepay=outcome.prepay))

    async def run(self, homes: Installations, delivery: FileDelivery) -> None:
        """Send SCFs and COFs until every home has ended and been reported."""

        async def send_scf(lines: tuple[ReportLine, ...]) -> None:
            if self._resubmitted:
                self._resubmitted = False
                await self._tell_of_resubmissions()
            installed = [line.chf for line in lines if not line.failed]
            failure = await self._deliver(delivery, FileType.SCF, lines, needed_to_commission=bool(installed))
            if self._job.commissioned_by_dcc and not failure:
                self._owed |= dict.fromkeys(installed, FileType.COF)
            release = GateRelease(gate=Gate.COMMISSIONING_FILE, header=delivery.header, failure=failure)
            await homes.release(dict.fromkeys(installed, release), Stage.COMMISSIONING)

        async def send_cof(lines: tuple[ReportLine, ...]) -> None:
            await self._deliver(delivery, FileType.COF, lines)

        telling = asyncio.create_task(self._tell_of_quiet_resubmissions())
        await asyncio.gather(
            self._batch(homes, FileType.SCF, send_scf, Stage.INSTALLING, Stage.ROLLING_BACK),
            self._batch(homes, FileType.COF, send_cof, Stage.INSTALLING, Stage.INSTALLED, Stage.COMMISSIONING),
        )
        telling.cancel()
        for each in self._telling:
            await each

    async def _tell_of_quiet_resubmissions(self) -> None:
        """Tell the day of homes that are resubmitted with no SCF to follow, so that it need not wait for
        sleeping hubs.
        """
        while True:
            await workflow.wait_condition(lambda: self._resubmitted_quietly)
            await workflow.sleep(_GATHERING, summary="For more homes to be resubmitted")
            self._resubmitted_quietly = False
            await self._tell_of_resubmissions()

    async def _tell_of_resubmissions(self) -> None:
        if workflow.patched("resubmissions-go-to-the-last-shift"):
            self._telling.append(asyncio.create_task(self._tell_last_shift()))
        else:
            await self._owner.signal_parent(HOMES_BOOKED, None)

    async def _tell_last_shift(self) -> None:
        """Tell the day's last MigrationDay of resubmitted homes, which may not be this file set's parent.

        A parent that has handed its day over could only pass the signal on, and its history would grow each time.
        """
        given, summary = Resubmissions(file_set=self._job.number, policy=self._job.policy), "Look for a later shift"
        if not await self._owner.call(
            Party.REQUESTING_PARTY, DayContinuationActivities.tell_later_shift, given, summary
        ):
            await self._owner.signal_parent(HOMES_BOOKED, None)

    async def _batch(
        self,
        homes: Installations,
        file_type: FileType,
        send: Callable[[tuple[ReportLine, ...]], Awaitable[None]],
        *busy: Stage,
    ) -> None:
        """Gather homes until none is at a `busy` stage or the time is up, send their file, and repeat.

        Each file is sent in the background, so that one that an Incident holds does not hold up the next.
        """
        due, longest, awaited = self._due[file_type], self._job.policy.report_after, set(busy)
        sending: list[asyncio.Future[None]] = []
        while True:
            await self._owner.wait_until(
                None, f"Outcomes for the next {file_type}", lambda: bool(due) or homes.all_ended
            )
            if not due:
                break
            # A file for each hub that wakes would take a full set's history past 10,000 events.
            if len(sending) == self._job.policy.prompt_reports and workflow.patched("sleepers-share-reports"):
                awaited.add(Stage.ASLEEP)
                self.wait_for_sleepers = True
            summary = f"At most {spell(longest)} for more homes to join the {file_type}"
            await self._owner.wait_until(workflow.now() + longest, summary, lambda: not homes.any_at(*awaited))
            sending.append(asyncio.ensure_future(send(tuple(due))))
            due.clear()
        await asyncio.gather(*sending)

    async def _deliver(
        self,
        delivery: FileDelivery,
        file_type: FileType,
        lines: tuple[ReportLine, ...],
        *,
        needed_to_commission: bool = False,
    ) -> Failure | None:
        """Issue an SCF or a COF and have it authenticated. Return the failure if it never is.

        A file that is lost or refused raises an Incident, and is made again when that is resolved (MEHRS 2.7.2).
        """
        is_scf = file_type is FileType.SCF
        until = self.mcf_kept_until if is_scf else workflow.now() + self._job.policy.incident_hold
        issue: Callable[..., Issued] = (
            S1sp.issue_commissioning_file if is_scf else CommissioningParty.issue_outcome_file
        )
        issuer = delivery.name_of(FILE_SIGNERS[file_type][0])
        receivers = [Party.REQUESTING_PARTY]
        if is_scf and self._job.commissioned_by_dcc:
            receivers.append(Party.COMMISSIONING_PARTY)
        order = ReportOrder(header=delivery.header, group=self._job.group, lines=lines)
        while True:
            issued = await self._owner.call(issuer, issue, order, f"Issue the {file_type}")
            inboxes = await delivery.collect(receivers, f"authenticate the {file_type}", (issued.name, *issued.others))
            # Whoever acts on the file is last. If they have it, the homes need not wait for the others.
            accepted = inboxes[receivers[-1] if needed_to_commission else receivers[0]].accepted
            name = next((each for each in issued.others if each not in accepted), issued.name)
            refusal = refusal_of(name, inboxes)
            incident = (
                delivery.refused(refusal) if refusal else delivery.missing(file_type, "5.28" if is_scf else "6.4", name)
            )
            if name in accepted:
                if not refusal and not all(name in inbox.accepted for inbox in inboxes.values()):
                    await self._owner.raise_incident(incident)
                return None
            if not await self._owner.hold(incident, until):
                return Failure.at(incident.step, incident.summary, "MA532")
