"""What the Requesting Party does with a supplier's Migration Authorisation."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import bad_input, started, task_key
from activities.requesting_party.checks.products import ours_to_upgrade
from activities.requesting_party.checks.row_checks import Judge, JudgedRow, KnownHomes
from activities.requesting_party.checks.sites import Draft, distributors, draft
from activities.requesting_party.checks.smso_records import note_devices
from activities.requesting_party.context import (
    MOST_LINES_SHOWN,
    RequestingPartyContext,
    no_retry_of_bad_input,
    pages,
    without_long_numbers,
)
from activities.requesting_party.file_sets import booking
from activities.requesting_party.intake.supplier_files import Opened, kept_copy, opening, supplier_of
from activities.requesting_party.other_suppliers import note_other_suppliers, split_site_notices
from activities.requesting_party.reports.tables import validation_response
from domain.devices import Network
from domain.groups import GroupId
from schemas.payloads.activities import Booking, EarlySubmission
from schemas.payloads.reconciliation import Intake, Taken
from schemas.payloads.workflows import AuthorisationResult, DayJob, FileJob, RefusedRow
from schemas.rpc import calls
from schemas.rpc.smso_records import SmsoHome
from schemas.tabular.tables import read_bytes
from schemas.user_files.authorisation import Row, parse_authorisation
from storage.exchange import EARLY_VALIDATION, Parcel, delivery_of
from storage.tables.requesting_party import AuthorisationRecord, AuthorisedRow, Migration, State

TO_BE_TAKEN_AGAIN = "restored "
"""The prefix of a record's key, if a Reconciliation has put it back and its rows are still to be booked."""


def _refused(line: int, code: str, cause: str) -> RefusedRow:
    return RefusedRow(line=line, reason_code=code, meaning=without_long_numbers(cause).rstrip("."))


def _last_line(session: Session, file: AuthorisationRecord) -> int:
    """Return the last line of the file that has been booked or refused, or 0."""
    return session.scalar(select(func.max(AuthorisedRow.line)).where(AuthorisedRow.authorisation == file.id)) or 0


def _record_of(session: Session, opened: Opened) -> AuthorisationRecord | None:
    """Find an existing record of this file.

    It may be from an earlier attempt at this work, one that a restore lost or, for a signed file, any earlier sending.
    """
    if record := session.scalar(select(AuthorisationRecord).where(AuthorisationRecord.key == task_key())):
        return record
    same = select(AuthorisationRecord).where(
        AuthorisationRecord.name == opened.name, AuthorisationRecord.digest == opened.digest
    )
    if opened.zip_digest is None:
        same = same.where(AuthorisationRecord.key.startswith(TO_BE_TAKEN_AGAIN))
    return session.scalar(same.order_by(AuthorisationRecord.id).limit(1))


class AuthorisationActivities:
    """The activities that check a supplier's Migration Authorisation, to book its homes or only to validate them."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="book_authorisation", timeout=Timeout.BULK)
    def book_authorisation(self, job: FileJob) -> Booking:
        """Check each row of an authorisation, book the homes that pass, and send the supplier its response.

        It stores a page at a time, so after a crash it goes on from the last page that was stored.
        """
        now = started()
        with opening(self.context, job, now) as opened:
            with self.context.database.read() as session:
                record = _record_of(session, opened)
                done = _last_line(session, record) if record else 0
            judge = self._judge(opened, record.received_at if record else now)
            self._add_to_journal(job, opened, judge)
        if record and record.key != task_key() and all(row.line <= done for row in judge.file.rows):
            self.context.notify_of_repeat(record.supplier, opened.name)
            rows = len(judge.file.rows)
            result = AuthorisationResult(rows=rows, booked=0, refusals=(), migration_days=(), already_taken=True)
            return Booking(result=result, days=())
        with self.context.database.write() as session:
            record = _record_of(session, opened) or AuthorisationRecord(
                key=task_key(),
                name=opened.name,
                digest=opened.digest,
                supplier=judge.supplier,
                smso=judge.file.smso,
                received_at=now,
            )
            record.key = task_key()  # If another workflow left it half booked, this one finishes it.
            session.add(record)
        if record.digest != opened.digest:
            raise bad_input(f"{opened.name} changed while it was being booked, after line {done}. Submit it again.")
        for judged in self._judged(judge, [row for row in judge.file.rows if row.line > done], now):
            homes = [row.home for row in judged if row.home and not row.refusal]
            self._upgrade_dormant_meters(record.smso, homes, now)
            with self.context.database.write() as session:
                note_devices(session, homes, record.smso)
                if _last_line(session, record) < judged[0].consent.row.line:  # Or another attempt has done these.
                    booking.book(session, record, judged, now)
                    self._note_other_suppliers(session, judged, now)
        with self.context.database.read() as session:
            response = validation_response(session, AuthorisationRecord.id == record.id).as_workbook()
            self.context.notify(record.supplier, f"{Path(record.name).stem}_response_{record.id}.xlsx", response)
            for supplier, sheet in split_site_notices(session, record).items():
                self.context.notify(supplier, f"Split_Sites_{record.smso}_{record.id}.xlsx", sheet.as_workbook())
            return self._sum_up(session, record, len(judge.file.rows))

    @party_activity(name="submit_for_early_validation", timeout=Timeout.BULK)
    def submit_for_early_validation(self, job: FileJob) -> EarlySubmission:
        """Pass on an MCF as it is, or make MCFs from an authorisation without booking it (TMAD 4.2)."""
        path, now, lists = self.context.services.home.find(job.file), started(), self.context.reference.lists()
        self.context.confirm_in_service(now)
        if path.suffix.lower() == ".xml":
            with no_retry_of_bad_input():
                parcel = Parcel(delivery_of(task_key()), path.name[-100:], "", read_bytes(path))
            self.context.services.exchange.deliver(EARLY_VALIDATION, parcel)
            return EarlySubmission(deliveries=(parcel.delivery,))
        with opening(self.context, job, now) as opened:
            judge = self._judge(opened, now)
        drafts: dict[tuple[GroupId, str], dict[str, Draft]] = defaultdict(dict)
        refusals = []
        for page in self._judged(judge, judge.file.rows, now):
            networks = distributors(self.context.reference, (row.home for row in page if row.home), now.date())
            for row in page:
                if row.refusal:
                    refusals.append(_refused(row.consent.row.line, *row.refusal))
                elif row.home:
                    drafted = draft(row.home, [row.consent], lists, networks.get(row.home.chf))
                    drafts[row.home.group, drafted.kind][row.home.chf] = drafted
        keys = [f"{task_key()} {kind}" for _, kind in drafts]
        with self.context.database.write() as session:
            for key, ((group, _), alike) in zip(keys, drafts.items(), strict=True):
                by_dcc = any(each.commissioned_by_dcc for each in alike.values())
                sites = [each.site for each in alike.values()]
                self.context.issue_mcf(session, key, group, by_dcc, sites, EARLY_VALIDATION)
        self.context.outbox.send()
        return EarlySubmission(deliveries=tuple(map(delivery_of, keys)), refusals=tuple(refusals[:MOST_LINES_SHOWN]))

    def _add_to_journal(self, job: FileJob, opened: Opened, judge: Judge) -> None:
        """Note the file in the journal, if one is kept, so that it can be booked again after a restore."""
        if self.context.journal.is_kept:
            kept = kept_copy(job, self.context.services.home)
            taken = Taken(name=opened.name, supplier=judge.supplier, smso=judge.file.smso, received_at=judge.received)
            self.context.journal.add(
                Intake(job=kept, digest=opened.digest, rows=len(judge.file.rows), taken=taken), kept.file, 1
            )

    def _upgrade_dormant_meters(self, smso: str, homes: list[SmsoHome], now: datetime) -> None:
        """Have the SMSO upgrade the Dormant meter's devices in each mixed home that needs it (TMAD 4.26).

        No notice is given, as only a home with no Active meter is owed one (4.29).
        """
        alike = defaultdict(list)
        for home in homes:
            if home.needs_upgrade and home.network is Network.SMSO and (kinds := ours_to_upgrade(home)):
                alike[kinds].append(home.chf)
        for kinds, chfs in alike.items():
            self.context.ask_smso(smso, calls.UPGRADE, calls.Upgrade(ids=tuple(chfs), only=kinds), now)

    def _note_other_suppliers(self, session: Session, rows: Sequence[JudgedRow], now: datetime) -> None:
        """Record the other supplier of each booked dual-fuel home whose row names only one meter."""
        for_one_meter = (each for each in rows if not (each.consent.row.mpan and each.consent.row.mprn))
        homes = {each.home.chf: each.home for each in for_one_meter if each.home and each.home.has_gas}
        booked = select(Migration).where(Migration.claim.in_(homes), Migration.state == State.BOOKED)
        pairs = [(each, homes[each.chf]) for each in session.scalars(booked)]
        note_other_suppliers(pairs, self.context.reference, now.date())

    def _judge(self, opened: Opened, received: datetime) -> Judge:
        """Read the file, confirm that it is its sender's, and return the checker of its rows."""
        reading, lists = parse_authorisation(opened.content, opened.name), self.context.reference.lists()
        unreadable = reading.set_bad_rows_apart()
        file = reading.whole(opened.name)
        opened.confirm_from(supplier := supplier_of(file.user_id, lists, opened.name))
        return Judge(file, supplier, lists, self.context.policy, received, unreadable)

    def _judged(self, judge: Judge, rows: Sequence[Row], now: datetime) -> Iterator[list[JudgedRow]]:
        """Check the rows against the SMSO's records, and yield them a page at a time."""
        for page in pages(rows):
            points = tuple(mpxn for row in page for mpxn in (row.mpan, row.mprn) if mpxn)
            asked = calls.SupplyPoints(smso=judge.file.smso, mpxns=points)
            known = KnownHomes(self.context.ask_smso(asked.smso, calls.FIND_HOMES, asked, now))
            yield [judge(row, known) for row in page]

    def _sum_up(self, session: Session, file: AuthorisationRecord, rows: int) -> Booking:
        """Return the file's result, and the days on which it has booked homes."""
        ours, day = AuthorisedRow.authorisation == file.id, AuthorisedRow.day
        booked = session.execute(select(day, func.count()).where(ours).group_by(day).order_by(day)).all()
        days = tuple(DayJob(smso=file.smso, day=each, policy=self.context.policy) for each, _ in booked if each)
        refused = select(AuthorisedRow).where(ours, day.is_(None)).order_by(AuthorisedRow.line).limit(MOST_LINES_SHOWN)
        result = AuthorisationResult(
            rows=rows,
            booked=sum(count for each, count in booked if each),
            refusals=tuple(_refused(each.line, each.reason_code or "", each.note) for each in session.scalars(refused)),
            migration_days=tuple(each.workflow_id for each in days),
        )
        return Booking(result=result, days=days)
