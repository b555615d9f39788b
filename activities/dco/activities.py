"""The DCO's custody of each MEF (TMAD 5.15 to 5.21)."""

from datetime import datetime
from functools import partial
from typing import Any, cast

from sqlalchemy import bindparam, delete, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.file_party import FilePartyActivities, confirm_structure, held_file, held_since
from activities.common.held_files import forget_content
from activities.common.inbox import Arrival
from activities.common.party import started
from activities.dco.activation import authorise_activation
from activities.dco.key_service import KeyService
from activities.dco.viability import first_failed_step
from domain.causes import Cause
from domain.checks import StepFailed
from domain.durations import spell
from domain.groups import DCO_FILE_SET, GROUPS
from domain.identifiers import MigrationHeader
from domain.parties import FileType, Party
from schemas.migration_files.credentials import MasterKeyInformation
from schemas.migration_files.files import CommonFile, EncryptedFile, ValidationFile
from schemas.payloads.activities import CustodyCheck, HomeTask
from schemas.rpc import calls
from security.channel import Handler, Refused
from security.encryption import DecryptionError
from storage.reference import DCO_TRANSPORT
from storage.tables.dco import Custody, MefDetails
from storage.tables.mail import ClosedSet

_IN_USE = select(MefDetails.keys).where(
    MefDetails.header == bindparam("set"), MefDetails.chf == bindparam("hub"), MefDetails.used
)
_FORGET_OTHER_SETS = delete(MefDetails).where(MefDetails.chf == bindparam("hub"), MefDetails.header != bindparam("set"))
_USED, _DELETED, _COMMISSIONED, _DESTROYED = range(4)
"""The places of one home's entries in the journal."""


class Dco(FilePartyActivities):
    """The party that has custody of each MEF's master keys, and uses them when an S1SP asks."""

    party = Party.DCO
    receives = DCO_FILE_SET

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        """The calls from an S1SP that the DCO answers."""
        service = KeyService(self._use, self.keys, self.reference, self.policy.sua_lifetime)
        return [
            Handler(calls.PROCESS_MASTER_KEY, service.process_master_key),
            Handler(calls.WRAP_KEY, service.wrap_key),
            Handler(calls.NEW_MASTER_KEY, service.new_master_key),
            Handler(calls.NEW_ASSOCIATION_KEYS, service.new_association_keys),
            Handler(calls.AUTHORISE_ROTATION, service.authorise_rotation),
            Handler(calls.RESEAL_PACKAGE, service.reseal_package),
            Handler(calls.AUTHORISE_ACTIVATION, partial(authorise_activation, self)),
            Handler(calls.HUB_COMMISSIONED, self._hub_commissioned),
        ]

    def confirm_keys(self) -> None:
        """Refuse to start if the storage key cannot be loaded."""
        _ = self.keys.vault

    def admit(self, session: Session, arrival: Arrival) -> None:
        """Check an MEF that has arrived (TMAD 5.15), hold any file, and take custody once its set is whole."""
        if isinstance(arrival.file, EncryptedFile):
            confirm_structure(arrival.file)
            self._confirm_decryption(arrival.file)
            self._confirm_key_is_in_date(arrival.file, arrival.now)
        if self.hold(session, arrival, DCO_FILE_SET):
            self._take_custody(session, arrival.file.header)

    def discard(self, session: Session, header: MigrationHeader, now: datetime) -> None:
        """Discard a file set, the details in it that were never used, and the record of its custody."""
        self._discard_unused(session, header, now)
        session.execute(delete(Custody).where(Custody.header == str(header)))

    def _discard_unused(self, session: Session, header: MigrationHeader, now: datetime) -> None:
        """Discard all that the S1SP has not asked for (TMAD 5.17). The Custody stays, to tell a late request why."""
        super().discard(session, header, now)
        session.execute(delete(MefDetails).where(MefDetails.header == str(header), ~MefDetails.used))

    @party_activity(name="discard_if_unused", timeout=Timeout.BULK)
    def discard_if_unused(self, header: MigrationHeader) -> CustodyCheck:
        """Discard the MEF, unless the S1SP has used some of it (TMAD 5.16)."""
        with self.database.write() as session:
            custody = session.get(Custody, str(header))
            if custody and custody.first_used_at:
                return CustodyCheck(first_used_at=custody.first_used_at)
            self._discard_unused(session, header, started())
        return CustodyCheck(first_used_at=None)

    @party_activity(name="discard_unused_details", timeout=Timeout.BULK)
    def discard_unused_details(self, header: MigrationHeader) -> None:
        """Discard the details of the homes that the S1SP has never asked for (TMAD 5.17)."""
        with self.database.write() as session:
            self._discard_unused(session, header, started())

    @party_activity(name="delete_keys", timeout=Timeout.CALLS)
    def delete_keys(self, task: HomeTask) -> None:
        """Delete a failed home's details, except any under which it was commissioned (TMAD 12.10.1 and 15.10.1)."""
        unneeded = delete(MefDetails).where(MefDetails.chf == task.home.chf, ~MefDetails.commissioned)
        with self.database.write(task.home.chf) as session:
            for header in session.scalars(unneeded.returning(MefDetails.header)).all():
                self.journal.add_row(MefDetails(header=header, chf=task.home.chf), _DELETED)

    @party_activity(name="destroy_keys", timeout=Timeout.CALLS)
    def destroy_keys(self, chf: str) -> None:
        """Delete all the details of a home whose devices have been replaced, even if it was commissioned."""
        with self.database.write(chf) as session:
            for header in session.scalars(
                delete(MefDetails).where(MefDetails.chf == chf).returning(MefDetails.header)
            ).all():
                self.journal.add_row(MefDetails(header=header, chf=chf, commissioned=True), _DESTROYED)

    def _confirm_decryption(self, file: EncryptedFile) -> None:
        for entry in file.installations:
            try:
                if entry.for_dco:
                    self.keys.decrypter.confirm_addressed_to_us(entry.for_dco.key_identifier)
                for encrypted in filter(None, [each.encrypted_key for each in entry.master_keys + entry.sua_keys]):
                    self.keys.master_keys.receive(encrypted)
            except DecryptionError as error:
                raise StepFailed("5.15(a)", f"the MasterKeyInformation of {entry.chf}: {error}") from error

    def _confirm_key_is_in_date(self, file: EncryptedFile, now: datetime) -> None:
        used = {entry.for_dco.key_identifier for entry in file.installations if entry.for_dco}
        if problem := self.reference.lists().transport_keys(DCO_TRANSPORT).misuse(used, file.group, now.date()):
            raise StepFailed("5.15(a)", problem)

    def _take_custody(self, session: Session, header: MigrationHeader) -> None:
        """Store each viable home's keys, or the step that it fails, and forget the MEF's own content."""
        common, validation = held_file(session, header, CommonFile), held_file(session, header, ValidationFile)
        encrypted = held_file(session, header, EncryptedFile)
        if not (common and validation and encrypted):
            return
        sites, passed, group = common.by_chf, validation.passed, GROUPS[common.group]
        session.add(Custody(header=str(header), authenticated_at=held_since(session, header)[FileType.MEF]))
        for entry in encrypted.installations:
            failed = first_failed_step(entry, sites.get(entry.chf), passed, group)
            keys = None if failed else entry.for_dco
            session.add(MefDetails(header=str(header), chf=entry.chf, keys=keys, not_viable=failed))
        # A home's keys now stand in one place, so that deleting them there deletes them.
        forget_content(session, header, FileType.MEF)

    def _use(self, request: calls.DcoRequest, now: datetime) -> MasterKeyInformation:
        """Return a home's master keys for a request, or raise Refused. Only a home's first use is written down."""
        for (keys,) in self.database.rows(_IN_USE, set=str(request.header), hub=request.chf):
            if keys:
                return cast(MasterKeyInformation, keys)
        return self._use_first(request, now)

    def _use_first(self, request: calls.DcoRequest, now: datetime) -> MasterKeyInformation:
        """Return a home's master keys and record their use, if it is viable and its MEF is not too old."""
        with self.database.write(request.chf) as session:
            details = session.get(MefDetails, (str(request.header), request.chf))
            if details is None:
                raise self._refusal_for_no_details(session, str(request.header))
            if details.keys is None:
                problem = f"this is not a DCO Viable Installation: it failed step {details.not_viable}"
                raise Refused(f"{problem} ({Cause.NOT_VIABLE})")
            if not details.used:
                self._start_use(session.get_one(Custody, details.header), now)
                details.used = True
                self.journal.add_row(details, _USED)
            return details.keys

    def _start_use(self, custody: Custody, now: datetime) -> None:
        """Record an MEF's first use, and refuse one that is too old.

        The age is checked here too, so that a timer that fires late extends nothing.
        """
        if custody.first_used_at is None and now - custody.authenticated_at >= self.policy.dco_unused_window:
            raise self._refusal_for_age(custody)
        custody.first_used_at = custody.first_used_at or now
        if now - custody.first_used_at >= self.policy.dco_retention:
            raise self._refusal_for_age(custody)

    def _refusal_for_no_details(self, session: Session, header: str) -> Refused:
        custody = session.get(Custody, header)
        if custody and session.get(ClosedSet, header):
            return self._refusal_for_age(custody)
        return Refused(f"the DCO holds no details for this home from this file set ({Cause.NOT_IN_CUSTODY})")

    def _refusal_for_age(self, custody: Custody) -> Refused:
        """Say which timer has run out. The S1SP takes the cause from the clause at the end."""
        if custody.first_used_at is None:
            return Refused(f"the DCO's MEF went unused for {spell(self.policy.dco_unused_window)} ({Cause.MEF_UNUSED})")
        return Refused(f"the DCO's MEF was first used {spell(self.policy.dco_retention)} ago ({Cause.DETAILS_UNUSED})")

    def _hub_commissioned(self, request: calls.DcoRequest, now: datetime) -> calls.Nothing:
        """Record that a home is commissioned, so that its details outlast their file set (TMAD 5.20(b))."""
        with self.database.write(request.chf) as session:
            if details := session.get(MefDetails, (str(request.header), request.chf)):
                details.used = details.commissioned = True
                self.journal.add_row(details, _COMMISSIONED)
                session.connection().execute(_FORGET_OTHER_SETS, {"hub": request.chf, "set": details.header})
        return calls.Nothing()
