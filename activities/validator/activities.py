"""The validator answers each MCF with an MVF, and passes both on (TMAD 5.10)."""

from collections import Counter
from collections.abc import Iterable

from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.file_party import FilePartyActivities, confirm_one_supplier
from activities.common.inbox import Arrival
from activities.common.party import WorkerContext, started, task_key
from activities.validator.checks import Facts, validate
from domain.checks import FailedCheck, StepFailed
from domain.parties import FileType, Party
from domain.working_days import add_working_days
from schemas.migration_files.files import CommonFile, ReportEntry, ValidationFile
from schemas.payloads.activities import EarlySubmission, Issued
from schemas.payloads.workflows import EarlyValidationResult, EarlyVerdict
from schemas.rpc import calls
from storage.exchange import EARLY_RESULTS, EARLY_VALIDATION
from storage.reference import Lists
from storage.tables.mail import Receipt
from storage.tables.validator import EarlyResult


class Validator(FilePartyActivities):
    """The party that checks each home of an MCF against Table 5.10, as the file is collected."""

    party = Party.VALIDATOR
    receives = (FileType.MCF,)

    def __init__(self, services: WorkerContext, name: str | None = None) -> None:
        super().__init__(services, name)
        self._early_inbox = self.open_inbox(EARLY_VALIDATION, self._admit_early)

    def admit(self, session: Session, arrival: Arrival) -> None:
        """Pass an MCF on to those who need it, and answer it with an MVF."""
        file = arrival.file
        assert isinstance(file, CommonFile)
        s1sp = self.policy.s1sp_for(file.group)
        parties, suppliers = [s1sp, Party.DCO], []
        if file.commissioned_by_dcc:
            parties.append(Party.COMMISSIONING_PARTY)
        else:
            suppliers = _commissioning_suppliers(file, self.reference.lists())
        self.outbox.post(session, f"MCF {arrival.delivery}", file, file.name(), arrival.content, parties, suppliers)
        self._answer(session, arrival, file, (s1sp, Party.DCO, Party.REQUESTING_PARTY))

    @party_activity(name="validate_early", timeout=Timeout.BULK)
    def validate_early(self, submission: EarlySubmission) -> EarlyValidationResult:
        """Validate the MCFs that were submitted early, and return the verdict on each (TMAD 4.2).

        Nobody else hears of the files, so nothing is migrated.
        """
        self._early_inbox.collect(task_key(), started())
        self.outbox.send()
        with self.database.read() as session:
            verdicts = tuple(_early_verdict(session, delivery) for delivery in submission.deliveries)
        return EarlyValidationResult(files=verdicts, refusals=submission.refusals)

    def _admit_early(self, session: Session, arrival: Arrival) -> None:
        """Validate an early MCF, put its MVF in the folder of early results, and store the verdict."""
        assert isinstance(arrival.file, CommonFile)
        confirm_one_supplier(arrival.file, self.reference.lists())
        if not arrival.file.commissioned_by_dcc:
            _commissioning_suppliers(arrival.file, self.reference.lists())
        issued, entries = self._answer(session, arrival, arrival.file, (EARLY_RESULTS,))
        folder = self.services.exchange.folder(EARLY_RESULTS)
        assert folder
        verdict = EarlyVerdict(
            file=arrival.name,
            validation_file=str(folder.relative_to(self.services.home.path) / issued.name),
            passed=sum(not entry.failed for entry in entries),
            failed_steps=Counter(step for entry in entries for step in dict.fromkeys(f.step for f in entry.failed)),
        )
        session.add(EarlyResult(delivery=arrival.delivery, verdict=verdict))

    def _answer(
        self, session: Session, arrival: Arrival, file: CommonFile, mailboxes: Iterable[str]
    ) -> tuple[Issued, tuple[ReportEntry, ...]]:
        """Check each home against Table 5.10, and issue the MVF to these mailboxes. Return it, with its entries."""
        devices = [device for site in file.installations for device in site.devices.values()]
        known = self.ask(calls.IN_INVENTORY, calls.DeviceIds(ids=tuple(device.id for device in devices)), arrival.now)
        facts = Facts(
            group=file.group,
            now=arrival.now,
            no_change_until=add_working_days(arrival.now.date(), self.policy.supplier_change_working_days),
            lists=self.reference.lists(),
            registrations=self.reference.registrations(device.mpxn for device in devices),
            inventory=set(known.ids),
        )
        entries = tuple(ReportEntry.of(site.chf.id, validate(site, facts)) for site in file.installations)

        def make(us: str, counter: int) -> ValidationFile:
            return ValidationFile(
                **dict(file.header), group=file.group, reporting_party=us, counter=counter, installations=entries
            )

        return self.outbox.issue(session, f"MVF {arrival.delivery}", FileType.MVF, make, mailboxes), entries


def _commissioning_suppliers(file: CommonFile, lists: Lists) -> list[str]:
    """Return the suppliers that will commission the MCF's homes, or refuse the file if they are not Affiliates.

    Each is sent the whole MCF and its SCFs, so they must be one supplier or Affiliates (TMAD 5.8(iii), 9.3).
    """
    suppliers = lists.suppliers_of(file.installations)
    if not all(lists.are_affiliates(suppliers[0], other) for other in suppliers[1:]):
        raise StepFailed("5.8", "its ToBeCommissionedByDCC is False, but its suppliers are not Affiliates")
    return suppliers


def _early_verdict(session: Session, delivery: str) -> EarlyVerdict:
    """Return the stored verdict on an early MCF or, if the whole file was refused, the step that refused it."""
    if result := session.get(EarlyResult, delivery):
        return result.verdict
    receipt = session.get_one(Receipt, delivery)
    return EarlyVerdict(file=receipt.name, refused=FailedCheck(step=receipt.failed_step or "", detail=receipt.detail))
