"""A party that sends and receives migration files, and holds them by Migration Header."""

from collections.abc import Callable, Collection
from datetime import datetime
from typing import ClassVar

from sqlalchemy import ColumnElement, and_, or_, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.held_files import discard_files, keep_file
from activities.common.held_files import held_file as held_file
from activities.common.held_files import held_since as held_since
from activities.common.inbox import Arrival, Inbox
from activities.common.outbox import Outbox
from activities.common.party import PartyActivities, WorkerContext, started
from domain.checks import StepFailed
from domain.groups import GROUPS, Family
from domain.identifiers import MigrationHeader
from domain.parties import FILE_SIGNERS, FileType, Party
from schemas.migration_files.files import CommonFile, EncryptedFile, FileName
from schemas.payloads.activities import InboxQuestion, InboxStatus, Refusal
from storage.reference import Lists
from storage.tables.mail import ClosedSet, Receipt


def _is_of_set(receipt: Receipt, header: MigrationHeader) -> bool:
    """Return whether a received file belongs to this file set.

    Each Requesting Party has its own counters, so an MCFCounter alone does not say whose a refused file is.
    """
    name = FileName.parse(receipt.name)
    if name is None or name.mcf_counter != header.mcf_counter:
        return False
    if receipt.header:
        return receipt.header == str(header)
    names_its_requesting_party = FILE_SIGNERS[name.file_type][0] is Party.REQUESTING_PARTY
    return not names_its_requesting_party or f"_{header.requesting_party}_" in receipt.name


def _is_wanted(asked: InboxQuestion, of_set: ColumnElement[bool]) -> ColumnElement[bool]:
    """Return the SQL condition that leaves out the SCFs and COFs that the question does not name.

    Whatever has been refused is still wanted, with any file of its name that was accepted.
    """
    is_report = or_(Receipt.name.startswith(FileType.SCF), Receipt.name.startswith(FileType.COF))
    refused = select(Receipt.name).where(of_set, Receipt.failed_step.is_not(None)).correlate(None)
    return or_(~is_report, Receipt.name.in_(asked.reports), Receipt.name.in_(refused))


def confirm_structure(file: EncryptedFile) -> None:
    """Refuse an MEF that lacks a part that its group needs, or has one that its group may not.

    This is Additional File Structure Validation (TMAD 12.15, 15.3, 16.16).
    """
    group, entries = GROUPS[file.group], file.installations
    parts = {
        "EncryptedS1SPGroupInformation": any(entry.for_s1sp for entry in entries),
        "EncryptedMasterKey": any(entry.master_keys for entry in entries),
        "SUAKeyDetails": any(entry.sua_keys for entry in entries),
    }
    for name, present in parts.items():
        required = (name == "SUAKeyDetails") == (group.family is Family.SUA)
        if present != required:
            raise StepFailed(group.file_structure_step, f"it must {'' if required else 'not '}include {name}")


def confirm_one_supplier(file: CommonFile, lists: Lists) -> None:
    """Refuse an MCF that names several Supplier Parties, in a group that allows only one (step 5.9.10)."""
    parties = {party for site in file.installations for party in lists.supplier_parties(site)}
    if GROUPS[file.group].one_supplier_to_a_file and len(parties) > 1:
        raise StepFailed("5.9.10", "its Supplier Certificate IDs are not all of one Supplier Party")


class FilePartyActivities(PartyActivities):
    """The base of a party that authenticates the files that come to it, and holds each set until it is discarded."""

    receives: ClassVar[Collection[FileType]]
    """The types of file that this party accepts."""

    def __init__(self, services: WorkerContext, name: str | None = None) -> None:
        super().__init__(services, name)
        self.inbox = self.open_inbox(self.name, self.admit)
        services.exchange.discard_kept_keys(self.name)
        self.outbox = Outbox(self.name, self.keys, self.database, services.exchange)

    def open_inbox(self, mailbox: str, admit: Callable[[Session, Arrival], None]) -> Inbox:
        """Return an inbox that reads this mailbox, and gives each authentic file to `admit`."""
        return Inbox(
            mailbox=mailbox,
            receives=self.receives,
            admit=admit,
            is_s1sp=self.party is Party.S1SP,
            replay_window=self.policy.replay_window,
            database=self.database,
            exchange=self.services.exchange,
            reference=self.reference,
        )

    @party_activity(name="collect_files", timeout=Timeout.BULK)
    def collect_files(self, header: InboxQuestion | MigrationHeader) -> InboxStatus:
        """Take in all the files that are waiting, send any answers, and return how this file set's files stand."""
        self.inbox.collect(str(header), started())
        self.outbox.send()
        ours = and_(
            Receipt.mcf_counter == header.mcf_counter, or_(Receipt.header.is_(None), Receipt.header == str(header))
        )
        of_set = or_(ours, Receipt.found_for == str(header))
        query = select(Receipt).where(of_set)
        if isinstance(header, InboxQuestion):
            query = query.where(_is_wanted(header, of_set))
        with self.database.read() as session:
            receipts = session.scalars(query).all()
            receipts = [each for each in receipts if each.found_for == str(header) or _is_of_set(each, header)]
            return InboxStatus(
                held=held_since(session, header),
                accepted=tuple(r.name for r in receipts if not r.failed_step and r.header == str(header)),
                refusals=tuple(self._refusal(each, header) for each in receipts if each.failed_step),
            )

    @party_activity(name="discard_file_set", timeout=Timeout.BULK)
    def discard_file_set(self, header: MigrationHeader) -> None:
        """Discard the files that this party holds of a set, and hold no more of them."""
        with self.database.write() as session:
            self.discard(session, header, started())

    def admit(self, session: Session, arrival: Arrival) -> None:
        """Act on a file that has passed Table 5.9, by holding it. A party overrides this to add its own checks."""
        self.hold(session, arrival)

    def hold(self, session: Session, arrival: Arrival, required: Collection[FileType] = ()) -> bool:
        """Keep a file, and say whether it is the one that completes the required file set (TMAD 5.18, 5.24)."""
        file, header = arrival.file, arrival.file.header
        held = held_since(session, header)
        if required and held.keys() >= set(required):
            return False
        if required and arrival.now - held.get(FileType.MVF, arrival.now) >= self.policy.file_set_window:
            self.discard(session, header, arrival.now)
        if session.get(ClosedSet, str(header)):
            return False
        since = held.get(FileType.MVF, arrival.now) if file.file_type is FileType.MVF else arrival.now
        keep_file(session, file, since)
        return {*held, file.file_type} >= set(required)

    def discard(self, session: Session, header: MigrationHeader, now: datetime) -> None:
        """Delete a set's files, and record that the set is closed."""
        discard_files(session, header)
        session.merge(ClosedSet(header=str(header), closed_at=now))

    def _refusal(self, receipt: Receipt, header: MigrationHeader) -> Refusal:
        name = FileName.parse(receipt.name)
        return Refusal(
            delivery=receipt.delivery,
            name=receipt.name,
            file_type=name.file_type if name and _is_of_set(receipt, header) else None,
            by=self.party,
            step=receipt.failed_step or "",
            detail=receipt.detail,
        )
