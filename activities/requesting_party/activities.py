"""The Requesting Party's activities on the day. Those that come before it are in the classes that it inherits."""

from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.held_files import held_file, held_since
from activities.common.party import asking_workflow, bad_input, started, task_key
from activities.common.reports import deliver
from activities.requesting_party.checks.cutover import objection
from activities.requesting_party.checks.entries import fit_entries
from activities.requesting_party.checks.sites import distributors
from activities.requesting_party.context import DECOMMISSIONED, pages
from activities.requesting_party.endings import keep_ending
from activities.requesting_party.file_sets import capacity, cutting
from activities.requesting_party.file_sets.external import OutsideFiles
from activities.requesting_party.file_sets.manual_start import OneHome
from activities.requesting_party.file_sets.supporting_data import with_supporting_data
from activities.requesting_party.intake.authorisations import Authorisations
from activities.requesting_party.intake.demands import Demands
from activities.requesting_party.intake.dormant import Dormant
from activities.requesting_party.intake.withdrawals import Withdrawals
from activities.requesting_party.other_suppliers import (
    handover_notices,
    note_other_suppliers,
    without_supplier_certificates,
)
from activities.requesting_party.recovery.activities import Recovering
from activities.requesting_party.recovery.replacing import Replacing
from activities.requesting_party.recovery.restoring import Restoring
from activities.requesting_party.recovery.resume import TakingUp, header_of
from activities.requesting_party.reports.interested_parties import InterestedParties
from activities.requesting_party.reports.tables import REPORTS
from activities.requesting_party.safeguards import admission
from activities.requesting_party.safeguards.day_continuation import Shifts
from domain.causes import Cause
from domain.devices import Network
from domain.explanations import DAY_CANCELLED, TOO_LATE
from domain.groups import GROUPS
from domain.outcomes import Failure, Outcome, Result
from domain.parties import FileType, Party
from domain.reason_codes import reason_code
from domain.recovery import Mode
from schemas import workflow_types
from schemas.migration_files.files import AnyFile, EncryptedFile, GroupFile, ValidationFile
from schemas.payloads.activities import (
    CommonFileOrder,
    Cut,
    CutOrder,
    FailedSteps,
    GroupFileOrder,
    HomeTask,
    Issued,
    Recording,
    ReportTask,
    SetTask,
    StepResult,
)
from schemas.payloads.reconciliation import Described
from schemas.payloads.workflows import DayJob
from schemas.rpc import calls
from security.channel import Refused, Unavailable
from storage.tables.mail import Outgoing
from storage.tables.requesting_party import FileSetRecord, Migration, State

_TURNED_AWAY_AT_ONCE = 1000


def _earlier_common_file(session: Session, number: int) -> Issued | None:
    job = session.scalar(select(FileSetRecord.job).where(FileSetRecord.number == number))
    header = header_of(session, job) if job else None
    if header is None:
        return None
    names = select(Outgoing.name).where(Outgoing.header == str(header)).order_by(Outgoing.id)
    return Issued(header=header, name=session.scalars(names.limit(1)).one())


class RequestingParty(
    Authorisations,
    Demands,
    Dormant,
    OneHome,
    OutsideFiles,
    Recovering,
    Replacing,
    Restoring,
    Shifts,
    InterestedParties,
    TakingUp,
    Withdrawals,
):
    """Books homes, cuts them into file sets, has each cut over, and records how it ends."""

    @party_activity(name="open_migration_day", timeout=Timeout.BULK)
    def open_migration_day(self, day: DayJob) -> None:
        self.services.start_workflow(
            workflow_types.MIGRATION_DAY, day, day.workflow_id, signal=workflow_types.HOMES_BOOKED
        )

    @party_activity(name="cut_file_sets", timeout=Timeout.BULK)
    def cut_file_sets(self, order: CutOrder) -> Cut:
        # A day keeps its policy, but the files go to the S1SP that each party's settings now give.
        policy = order.day.policy.model_copy(update={"s1sp_of": self.policy.s1sp_of})
        day = order.day.model_copy(update={"policy": policy})
        if self.is_decommissioned(started()):
            self._refuse_all(day, "MA101", f"{TOO_LATE}.")
        self._review(day, started())
        with self.database.write() as session:
            jobs = [
                job
                for job in session.scalars(select(FileSetRecord.job).where(FileSetRecord.cut_by == task_key()))
                if job
            ]
            while len(jobs) < order.most:
                job = cutting.cut_one(session, day, task_key(), started(), asking_workflow())
                if job is None:
                    break
                jobs.append(job)
            held_until = cutting.end_expired_holds(session, day, started()) if len(jobs) < order.most else None
            is_left = session.scalar(cutting.of_day(day, State.BOOKED, State.READY).limit(1)) is not None
            ended = cutting.of_day(day, State.ENDED).where(Migration.file_set.is_(None))
            return Cut(
                file_sets=tuple(jobs),
                refused=session.scalar(select(func.count()).select_from(ended.subquery())) or 0,
                more=is_left and held_until is None,
                held_until=held_until,
                overflow=capacity.overflow(session, day),
            )

    @party_activity(name="withdraw_bookings", timeout=Timeout.BULK)
    def withdraw_bookings(self, day: DayJob) -> None:
        self._refuse_all(day, "MA999", f"{DAY_CANCELLED}.")

    def _refuse_all(self, day: DayJob, code: str, note: str) -> None:
        with self.database.write() as session:
            for each in admission.one_by_one(session, cutting.of_day(day, State.BOOKED, State.READY)):
                if not (each.cut_over and each.resubmissions):
                    cutting.refuse(each, reason_code(code, each.group), started(), note)

    @party_activity(name="issue_common_file", timeout=Timeout.BULK)
    def issue_common_file(self, order: CommonFileOrder) -> Issued:
        """A file set has one MCF, whichever run asks for it."""
        with self.database.write() as session:
            issued = _earlier_common_file(session, order.file_set) or self._new_common_file(session, order)
        self.outbox.send()
        return issued

    def _new_common_file(self, session: Session, order: CommonFileOrder) -> Issued:
        members = select(Migration).where(Migration.file_set == order.file_set, Migration.chf.in_(order.homes))
        homes = session.scalars(members.order_by(Migration.id)).all()
        if not homes:
            raise bad_input(f"The Requesting Party has cut no file set {order.file_set}. Start an Authorisation.")
        sites, first = [each.site for each in homes if each.site], homes[0]
        # Step 5.10.4 would refuse a hub that is in the inventory, and its home has passed Table 5.10 before.
        mailbox = Party.COMMISSIONING_PARTY if first.recovery is Mode.FINISH else Party.VALIDATOR
        issued = self.issue_mcf(session, task_key(), first.group, first.commissioned_by_dcc, sites, mailbox)
        for each in homes:
            each.headers = (*each.headers, str(issued.header))
        self.journal.add(Described(sites=tuple(sites)), str(issued.header))
        return issued

    @party_activity(name="read_validation_file", timeout=Timeout.BULK)
    def read_validation_file(self, task: SetTask) -> FailedSteps:
        with self.database.read() as session:
            file = held_file(session, task.header, ValidationFile, set(task.homes))
        entries = file.installations if file else ()
        return FailedSteps(
            homes={entry.chf: tuple(dict.fromkeys(each.step for each in entry.failed)) for entry in entries}
        )

    @party_activity(name="deliver_report", timeout=Timeout.BULK)
    def deliver_report(self, task: ReportTask) -> int:
        return deliver(self, REPORTS[task.name], task)

    @retried_if(lambda done: done.reason_to_retry)
    @party_activity(name="cut_over", timeout=Timeout.BULK)
    def cut_over(self, task: HomeTask) -> StepResult:
        assert task.header
        now, chf = started(), task.home.chf
        with self.database.read() as session:
            migration = session.get_one(Migration, task.home.migration)
            validated_at = held_since(session, task.header).get(FileType.MVF)
            brake = admission.brake_on(session, migration)
        if not migration.is_running_as(task.home):
            return StepResult(at=now, failure=Failure.at("5.12", "this attempt has outlived its Installation", "MA999"))
        if (home := self.describe([chf], now, migration.smso).get(chf)) is None:
            return StepResult(at=now, failure=Failure.at("5.12", "the SMSO no longer has the home", "MA102"))
        is_anothers = not (migration.consents or migration.recovery)
        if is_anothers and migration.cut_over and home.network is not Network.DCC:
            # It has had none of the checks that come before a cutover, and its own Requesting Party may have moved it.
            detail = "the SMSO's records leave in doubt whose network the hub is on"
            return StepResult(at=now, failure=Failure.at("5.12", detail, "MA999"))
        if not home.shows_network:
            service = self.services.home.settings.smso_service(migration.smso)
            raise Unavailable(service, f"its record of {chf} does not say whose network the hub is on")
        if home.network is Network.DCC and not migration.cut_over:
            return StepResult(
                at=now
            )  # An earlier attempt moved it and did not live to say so. No check may now disown it.
        if not migration.cut_over and self.is_decommissioned(now):
            return StepResult(at=now, failure=Failure.at("5.12", DECOMMISSIONED, "MA101", cause=Cause.DECOMMISSIONED))
        if failure := objection(migration, home, validated_at, self.policy, now):
            return StepResult(at=now, failure=failure)
        if brake:  # It waits in its day, or the homes that are cut over already would wait with it for their MEF.
            is_ours = bool(migration.consents) and not migration.recovery
            return StepResult(at=now, failure=brake.model_copy(update={"resubmit": is_ours, "resolved": is_ours}))
        group = GROUPS[task.group]
        try:
            if home.network is not Network.DCC and (part := self._have_moved(migration, now)):
                code = group.configuration_failed if part == "hub configuration" else group.cutover_failed
                failure = Failure.at("5.12(e)", f"the SMSO could not change the {part}", code)
        except Refused as refusal:
            failure = Failure.at("5.12(e)", str(refusal), group.cutover_failed)
        self.strand_if_moved_too_late(task.home)
        return StepResult(at=now, failure=failure, try_again=True)

    def _have_moved(self, migration: Migration, now: datetime) -> str | None:
        """Return what the SMSO could not change."""
        return self.ask_smso(migration.smso, calls.CUT_OVER, calls.Hub(chf=migration.chf), now).failed

    @party_activity(name="issue_group_file", timeout=Timeout.BULK)
    def issue_group_file(self, order: GroupFileOrder) -> Issued:
        """The MGF or the MEF. What is in the MEF is encrypted by the SMSO, and we cannot read it (TMAD 11.1)."""
        common, s1sp = {**dict(order.header), "group": order.group}, self.policy.s1sp_for(order.group)
        asked = {smso: calls.DeviceIds(ids=tuple(chfs)) for smso, chfs in self.by_smso(order.homes).items()}
        file: AnyFile
        if order.file_type is FileType.MGF:
            hubs = (self.ask_smso(smso, calls.GROUP_ENTRIES, ids, started()) for smso, ids in asked.items())
            entries = fit_entries([entry for each in hubs for entry in each.entries], set(order.homes))
            file, parties = GroupFile(**common, counter=0, installations=entries), [s1sp]
        else:
            keys = (self.ask_smso(smso, calls.ENCRYPTED_ENTRIES, ids, started()) for smso, ids in asked.items())
            secrets = fit_entries([entry for each in keys for entry in each.entries], set(order.homes))
            file, parties = EncryptedFile(**common, counter=0, installations=secrets), [s1sp, Party.DCO]
        with self.database.write() as session:
            issued = self.outbox.issue(
                session,
                task_key(),
                order.file_type,
                lambda _, count: file.model_copy(update={"counter": count}),
                parties,
            )
        self.outbox.send()
        return issued

    @party_activity(name="lock_out_smso", timeout=Timeout.BULK)
    def lock_out_smso(self, task: HomeTask) -> None:
        """Post Migration Configuration (TMAD 14.14)."""
        [smso] = self.by_smso([task.home.chf], task.home.smso or None)
        self.ask_smso(smso, calls.LOCK_OUT, calls.Hub(chf=task.home.chf), started())

    @party_activity(name="record_outcome", timeout=Timeout.BULK)
    def record_outcome(self, recording: Recording) -> Outcome | None:
        """Return the outcome if we had more to add to it."""
        # Failures take turns, or several at once would each be one too few to trip the breaker.
        may_trip = recording.outcome.cut_over and recording.outcome.result not in (Result.COMMISSIONED, Result.MIGRATED)
        with self.database.write(None if may_trip else recording.home.chf) as session:
            migration = session.get_one(Migration, recording.home.migration)
            outcome = with_supporting_data(session, migration, recording)
            if migration.is_running_as(recording.home):
                migration.timeline += recording.timeline
                self._record(session, migration, outcome, hub_asleep=recording.hub_asleep)
        if outcome.failed:
            self.start_breakers()
        if outcome.result is Result.COMMISSIONED:
            for supplier, text in handover_notices(migration):
                self.notify(supplier, f"Handover_Needed_{migration.chf}.txt", text.encode())
        return None if outcome == recording.outcome else outcome

    def _record(self, session: Session, migration: Migration, outcome: Outcome, *, hub_asleep: bool) -> None:
        now = started()
        note_other_suppliers([(migration, None)], self.reference, now.date())
        if outcome.result is Result.RESUBMITTED:
            keep_ending(session, migration, outcome, now)
        if outcome.result is Result.COMMISSIONED and migration.site:
            migration.awaiting_handover = without_supplier_certificates(migration.site)
        if outcome.result in (Result.COMMISSIONED, Result.MIGRATED):
            self.note_trial(session, migration, None)
        elif outcome.cut_over and migration.stopped_by is None:  # Otherwise its rollback has been counted.
            failure = Failure(checks=outcome.failed, reason_code="MA115", hub_asleep=hub_asleep)
            self.note_trial(session, migration, failure)
        cutting.record(migration, outcome, now)

    def _review(self, day: DayJob, now: datetime) -> None:
        """Until no home is waiting. Each that fails a check makes room for another."""
        while True:
            with self.database.read() as session:
                chosen = capacity.choose(session, day)
            if chosen is None:
                return
            if not chosen:
                with self.database.write() as session:
                    capacity.turn_away(session, day, now, _TURNED_AWAY_AT_ONCE)
            for page in pages(chosen):
                waiting = cutting.of_day(day, State.BOOKED).where(Migration.id.in_(page))
                with self.database.read() as session:
                    chfs = session.scalars(waiting.with_only_columns(Migration.chf)).all()
                homes = self.records_for_the_day(chfs, now, day.smso)
                networks, lists = distributors(self.reference, homes.values(), now.date()), self.reference.lists()
                with self.database.write() as session:
                    self._follow_suppliers(migrations := session.scalars(waiting).all(), now)
                    note_other_suppliers(
                        [(each, homes.get(each.chf)) for each in migrations], self.reference, now.date()
                    )
                    for each in migrations:
                        cutting.review(each, homes.get(each.chf), networks.get(each.chf), lists, day, now)
                    self.tell_of_devices_left_out(migrations, homes)
