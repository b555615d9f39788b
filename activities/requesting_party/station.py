"""The Requesting Party's activities."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import islice
from pathlib import Path

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.file_station import FileStation, held_file, held_since
from activities.inbox import Arrival
from activities.requesting_party import booking, cutting
from activities.requesting_party.cutover import objection
from activities.requesting_party.sites import Draft, draft
from activities.station import bad_input, stage, started, task_key
from domain.devices import Network
from domain.errors import InputError
from domain.groups import GROUPS, GroupId
from domain.identifiers import MigrationHeader
from domain.outcomes import Failure
from domain.parties import FileType, Party
from domain.reason_codes import reason_code
from schemas import calls
from schemas.authorisation import AuthorisationFile, read_authorisation
from schemas.files import AnyFile, CommonFile, EncryptedFile, GroupFile, ValidationFile
from schemas.installation import Installation
from schemas.jobs import DayJob, FileJob
from schemas.tables import read_bytes
from schemas.tasks import (
    Booking,
    CommonFileOrder,
    Cut,
    CutOrder,
    Done,
    EarlySubmission,
    GroupFileOrder,
    HomeTask,
    Issued,
    Recording,
    Verdicts,
)
from security.channel import Refused
from storage.exchange import EARLY_VALIDATION, Parcel, delivery_of
from storage.tables.requesting_party import Authorisation, FileSet, Migration, State

_MOST_PROBLEMS_SHOWN = 20


def _without_long_numbers(problem: re.Match[str]) -> str:
    return problem[1] + re.sub(r"\d(?:[ .,-]?\d){4,}", "…", problem[2])


@contextmanager
def _no_retry_of_bad_input() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        lines = str(error).splitlines()
        more = [f"And {len(lines) - _MOST_PROBLEMS_SHOWN} more."] if len(lines) > _MOST_PROBLEMS_SHOWN else []
        # The message goes into the history, and a long number in it may be an MPAN or an MPRN.
        shown = (re.sub(r"(?<=, line )(\d+, [^:]*: )(.*)", _without_long_numbers, line) for line in lines)
        message = "\n".join([*islice(shown, _MOST_PROBLEMS_SHOWN), *more])
        raise bad_input(message) from None


class RequestingParty(FileStation):
    party = Party.REQUESTING_PARTY
    receives = (FileType.MVF, FileType.SCF, FileType.COF)

    def admit(self, session: Session, arrival: Arrival) -> None:
        if isinstance(arrival.file, ValidationFile):
            self.hold(session, arrival)

    @stage
    def book_authorisation(self, job: FileJob) -> Booking:
        earlier = select(Authorisation.booking).where(Authorisation.key == task_key())
        with self.database.read() as session:
            if booked := session.scalar(earlier):
                return booked
        path = self.services.home.find(job.file)
        file, rows = self._judge(path)
        with self.database.write() as session:
            return session.scalar(earlier) or booking.book(
                session, task_key(), path.name, file, rows, self.policy, started()
            )

    @stage
    def open_migration_day(self, day: DayJob) -> None:
        self.services.start_workflow("MigrationDay", day, day.workflow_id, signal="homes_booked")

    @stage
    def submit_for_early_validation(self, job: FileJob) -> EarlySubmission:
        """Pass on an MCF as it is, or make MCFs from an authorisation without booking it (TMAD 4.2)."""
        path = self.services.home.find(job.file)
        if path.suffix.lower() == ".xml":
            with _no_retry_of_bad_input():
                parcel = Parcel(delivery_of(task_key()), path.name[-100:], "", read_bytes(path))
            self.services.exchange.deliver(EARLY_VALIDATION, parcel)
            return EarlySubmission(deliveries=(parcel.delivery,))
        _, rows = self._judge(path)
        drafts: dict[tuple[GroupId, str], dict[str, Draft]] = defaultdict(dict)
        for row in rows:
            if row.home and not row.reason_code:
                drafted = draft(row.home, [row.consent], self.reference.lists())
                drafts[row.home.group, drafted.kind][row.home.chf] = drafted
        keys = [f"{task_key()} {kind}" for _, kind in drafts]
        with self.database.write() as session:
            for key, ((group, _), alike) in zip(keys, drafts.items(), strict=True):
                by_dcc = any(each.commissioned_by_dcc for each in alike.values())
                self._issue_mcf(session, key, group, by_dcc, [each.site for each in alike.values()], EARLY_VALIDATION)
        self.outbox.send()
        refusals = [booking.refused_row(row.consent, row.reason_code) for row in rows if row.reason_code]
        return EarlySubmission(
            deliveries=tuple(map(delivery_of, keys)), refusals=tuple(refusals[: booking.MOST_REFUSALS_SHOWN])
        )

    @stage
    def cut_file_sets(self, order: CutOrder) -> Cut:
        day, now, lists = order.day, started(), self.reference.lists()
        with self.database.read() as session:
            asked = set(session.scalars(cutting.of_day(day, State.BOOKED).with_only_columns(Migration.chf)))
        homes = self._describe(sorted(asked), now) if asked else {}
        with self.database.write() as session:
            for migration in session.scalars(cutting.of_day(day, State.BOOKED)).all():
                if migration.chf in asked:
                    cutting.review(migration, homes, lists, day, now)
            jobs = [job for job in session.scalars(select(FileSet.job).where(FileSet.cut_by == task_key())) if job]
            while len(jobs) < order.most and (job := cutting.cut_one(session, day, task_key())):
                jobs.append(job)
            ended = cutting.of_day(day, State.ENDED).where(Migration.file_set.is_(None))
            return Cut(
                file_sets=tuple(jobs),
                refused=session.scalar(select(func.count()).select_from(ended.subquery())) or 0,
                more=session.scalar(cutting.of_day(day, State.BOOKED, State.READY).limit(1)) is not None,
            )

    @stage
    def withdraw_bookings(self, day: DayJob) -> None:
        with self.database.write() as session:
            for each in session.scalars(cutting.of_day(day, State.BOOKED, State.READY)).all():
                if not (each.cut_over and each.resubmissions):
                    cutting.refuse(each, reason_code("MA999", each.group), started(), "Its MigrationDay was cancelled.")

    @stage
    def issue_common_file(self, order: CommonFileOrder) -> Issued:
        members = select(Migration).where(Migration.file_set == order.file_set, Migration.chf.in_(order.homes))
        with self.database.write() as session:
            homes = session.scalars(members.order_by(Migration.id)).all()
            if not homes:
                message = f"The Requesting Party has cut no file set {order.file_set}. Start an Authorisation."
                raise bad_input(message)
            sites, first = [each.site for each in homes if each.site], homes[0]
            issued = self._issue_mcf(
                session, task_key(), first.group, first.commissioned_by_dcc, sites, Party.VALIDATOR
            )
            for each in homes:
                each.headers = tuple(dict.fromkeys((*each.headers, str(issued.header))))
        self.outbox.send()
        return issued

    @stage
    def read_validation_file(self, header: MigrationHeader) -> Verdicts:
        with self.database.read() as session:
            file = held_file(session, header, ValidationFile)
        entries = file.installations if file else ()
        return Verdicts(homes={entry.chf: tuple(each.check for each in entry.failed) for entry in entries})

    @stage
    def cut_over(self, task: HomeTask) -> Done:
        assert task.header
        now, chf = started(), task.home.chf
        with self.database.read() as session:
            migration = session.get_one(Migration, task.home.migration)
            validated_at = held_since(session, task.header).get(FileType.MVF)
        if (home := self._describe([chf], now).get(chf)) is None:
            return Done(at=now, failure=Failure.at("5.12", "the SMSO no longer has the home", "MA102"))
        if home.network is Network.DCC and not migration.cut_over:
            return Done(at=now)  # An earlier attempt moved it and did not live to say so. No check may now disown it.
        if failure := objection(migration, home, validated_at, self.policy, now):
            return Done(at=now, failure=failure)
        try:
            if home.network is not Network.DCC:
                self.ask(calls.CUT_OVER, calls.Hub(chf=chf), now)
        except Refused as refusal:
            failure = Failure.at("5.12(e)", str(refusal), GROUPS[task.group].cutover_failed)
        return Done(at=now, failure=failure, try_again=True)

    @stage
    def issue_group_file(self, order: GroupFileOrder) -> Issued:
        """The MGF or the MEF. What is in the MEF is encrypted by the SMSO, and we cannot read it (TMAD 11.1)."""
        asked, common = calls.DeviceIds(ids=order.homes), {**dict(order.header), "group": order.group}
        file: AnyFile
        if order.file_type is FileType.MGF:
            entries = self.ask(calls.GROUP_ENTRIES, asked, started()).entries
            file, parties = GroupFile(**common, counter=0, installations=entries), [Party.S1SP]
        else:
            secrets = self.ask(calls.ENCRYPTED_ENTRIES, asked, started()).entries
            file, parties = EncryptedFile(**common, counter=0, installations=secrets), [Party.S1SP, Party.DCO]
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

    @stage
    def lock_out_smso(self, task: HomeTask) -> None:
        """Post Migration Configuration (TMAD 14.14)."""
        self.ask(calls.LOCK_OUT, calls.Hub(chf=task.home.chf), started())

    @stage
    def record_outcome(self, recording: Recording) -> None:
        with self.database.write() as session:
            migration = session.get_one(Migration, recording.home.migration)
            if migration.state is State.RUNNING and migration.resubmissions == recording.home.resubmissions:
                cutting.record(migration, recording.outcome, started())

    def _judge(self, path: Path) -> tuple[AuthorisationFile, list[booking.JudgedRow]]:
        now = started()
        with _no_retry_of_bad_input():
            file = read_authorisation(read_bytes(path), str(path))
            rows = booking.judge(
                file, str(path), self.reference.lists(), lambda at: self.ask(calls.FIND_HOMES, at, now), now.date()
            )
            return file, list(rows)

    def _describe(self, chfs: Sequence[str], now: datetime) -> dict[str, calls.SmsoHome]:
        found = self.ask(calls.DESCRIBE_HOMES, calls.DeviceIds(ids=tuple(chfs)), now)
        return {home.chf: home for home in found.homes}

    def _issue_mcf(
        self, session: Session, key: str, group: GroupId, by_dcc: bool, sites: list[Installation], mailbox: str
    ) -> Issued:
        def make(us: str, counter: int) -> CommonFile:
            return CommonFile(
                requesting_party=us,
                mcf_counter=counter,
                group=group,
                commissioned_by_dcc=by_dcc,
                installations=tuple(sites),
            )

        return self.outbox.issue(session, key, FileType.MCF, make, [mailbox])
