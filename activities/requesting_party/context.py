"""The context that all the Requesting Party's activities use: the SMSOs, the suppliers' folders and the outbox."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from activities.common.file_party import FilePartyActivities
from activities.common.inbox import Arrival
from activities.common.party import BAD_INPUT, bad_input
from domain.errors import InputError
from domain.groups import GroupId
from domain.identifiers import MigrationHeader
from domain.parties import MESSAGE_SIGNERS, FileType, Party
from domain.pieces import pieces
from schemas import workflow_types
from schemas.migration_files.files import CommonFile, OutcomeFile, S1spCommissioningFile, ValidationFile
from schemas.migration_files.installation import Smets1Installation
from schemas.payloads.activities import Issued
from schemas.payloads.resume import Reported
from schemas.payloads.workflows import DayJob
from schemas.rpc import calls
from security.envelope import SupplierSignatureError
from storage.exchange import requesting_party_mailbox
from storage.state_folder import SupplierFolder
from storage.tables.requesting_party import ExternalFileSetRecord, Migration, ReportedHomes

T = TypeVar("T")
DECOMMISSIONED = "the Requesting Party's decommissioning date has passed"
ALREADY_TAKEN = "was taken before, and is not acted on twice. To send its rows again, pack the file again."
BAD_SIGNATURE = "BadSignature"
MOST_LINES_SHOWN = 500
"""The most refused rows that a workflow's result shows of one file. The supplier's folder gets them all."""
_PAGE = 1000
_MOST_PROBLEMS_SHOWN = 20


def pages(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """Split items into pages small enough for one call to an SMSO, and for a transaction that keeps nobody waiting."""
    return pieces(items, _PAGE)


def without_long_numbers(text: str) -> str:
    """Mask the long numbers in a text that is to go into a history, as one may be an MPAN or an MPRN."""
    return re.sub(r"\d(?:[ .,-]?\d){4,}", "…", text)


@contextmanager
def no_retry_of_bad_input() -> Iterator[None]:
    """Turn an InputError into a failure that Temporal does not retry.

    The message goes into a history, so it is cut to its first problems, and long numbers in a row's problem are masked.
    """
    try:
        yield
    except InputError as error:
        lines = str(error).splitlines()
        more = [f"And {len(lines) - _MOST_PROBLEMS_SHOWN} more."] if len(lines) > _MOST_PROBLEMS_SHOWN else []
        shown = (
            re.sub(r"(?<=, line )(\d+)(.*)", lambda at: at[1] + without_long_numbers(at[2]), each) for each in lines
        )
        message = "\n".join([*islice(shown, _MOST_PROBLEMS_SHOWN), *more])
        raise bad_input(message, BAD_SIGNATURE if isinstance(error, SupplierSignatureError) else BAD_INPUT) from None


def _reported_in(file: S1spCommissioningFile | OutcomeFile) -> Reported:
    """Return the hubs that an SCF or a COF reports on."""
    if isinstance(file, OutcomeFile):
        return Reported(in_outcome_file=tuple(each.chf for each in file.installations))
    return Reported(
        installed=tuple(each.chf for each in file.installations if not each.failed),
        failed=tuple(each.chf for each in file.installations if each.failed),
    )


class RequestingPartyContext(FilePartyActivities):
    """The Requesting Party's database, files and calls, which each of its classes of activities is given.

    It also takes in the MVF, the SCF and the COF.
    """

    party = Party.REQUESTING_PARTY
    receives = (FileType.MVF, FileType.SCF, FileType.COF)

    @property
    def own_id(self) -> str:
        """The ID under which this Requesting Party signs."""
        return self.keys.signer(MESSAGE_SIGNERS[self.party]).entity

    def admit(self, session: Session, arrival: Arrival) -> None:
        """Hold an MVF, or record which homes an SCF or a COF reports on.

        A file of another Requesting Party's set is also passed on to that party, as it came (TMAD 5.10(d), 5.28, 6.4).
        The MVF of a set that was handed in waits for `pass_on_validation_file`.
        """
        outside = session.get(ExternalFileSetRecord, str(arrival.file.header))
        if outside and isinstance(arrival.file, ValidationFile):
            outside.validation_file = arrival.content
        elif outside or arrival.file.requesting_party != self.own_id:
            mailbox = requesting_party_mailbox(arrival.file.requesting_party)
            self.outbox.post(session, f"on {arrival.delivery}", arrival.file, arrival.name, arrival.content, [mailbox])
        if isinstance(arrival.file, ValidationFile):
            self.hold(session, arrival)
        elif isinstance(arrival.file, S1spCommissioningFile | OutcomeFile):
            homes = _reported_in(arrival.file)
            session.add(ReportedHomes(header=str(arrival.file.header), delivery=arrival.delivery, homes=homes))

    def discard(self, session: Session, header: MigrationHeader, now: datetime) -> None:
        """Discard a file set's files, and the record of the homes that they reported on."""
        super().discard(session, header, now)
        session.execute(delete(ReportedHomes).where(ReportedHomes.header == str(header)))

    def open_day(self, day: DayJob) -> None:
        """Tell a MigrationDay that it has homes, and start it if it is not running."""
        self.services.start_workflow(workflow_types.MIGRATION_DAY, day, day.workflow_id, workflow_types.HOMES_BOOKED)

    def is_decommissioned(self, now: datetime) -> bool:
        return self.services.home.settings.is_decommissioned(now)

    def confirm_in_service(self, now: datetime) -> None:
        """Refuse to start any work once the decommissioning date has passed (TMAD 7.6)."""
        if self.is_decommissioned(now):
            raise bad_input(f"Nothing more is migrated, as {DECOMMISSIONED}.")

    def by_smso(self, chfs: Sequence[str], smso: str | None = None) -> dict[str, list[str]]:
        """Group hubs by their SMSO. Unless one is given, a hub's SMSO is the one with which it was last booked."""
        if smso is not None:
            return {smso: list(chfs)}
        booked: dict[str, str] = {}
        with self.database.read() as session:
            for page in pages(chfs):
                tries = select(Migration.chf, Migration.smso).where(Migration.chf.in_(page)).order_by(Migration.id)
                booked |= dict(session.execute(tries).all())
        hubs = defaultdict(list)
        for chf in chfs:
            hubs[booked.get(chf, "")].append(chf)
        return hubs

    def describe(self, chfs: Sequence[str], now: datetime, smso: str | None = None) -> dict[str, calls.SmsoHome]:
        """Fetch the SMSOs' records of these hubs' homes, by hub. No SMSO is asked about another's homes."""
        homes: dict[str, calls.SmsoHome] = {}
        for name, its_own in self.by_smso(chfs, smso).items():
            homes |= self._describe_at(name, its_own, now)
        return homes

    def _describe_at(self, smso: str, chfs: Sequence[str], now: datetime) -> dict[str, calls.SmsoHome]:
        questions = (calls.DeviceIds(ids=tuple(page)) for page in pages(chfs))
        answers = (self.ask_smso(smso, calls.DESCRIBE_HOMES, each, now) for each in questions)
        homes = (home for answer in answers for home in answer.homes)
        # A record whose `chf` is wrong must not take the place of the home whose hub that is.
        in_order, asked = sorted(homes, key=lambda home: home.is_identified), set(chfs)
        return {home.chf: home for home in in_order if home.chf in asked}

    def notify(self, supplier: str, name: str, content: bytes) -> None:
        """Write a file to a supplier's inbox."""
        home = self.services.home
        home.files.write(home.supplier_folder(supplier, SupplierFolder.INBOX) / name, content)

    def notify_of_repeat(self, supplier: str, name: str) -> None:
        """Tell a supplier that the file of this name was taken before, and is not acted on again."""
        self.notify(supplier, f"{Path(name).stem}_already_taken.txt", f"{name} {ALREADY_TAKEN}\n".encode())

    def issue_mcf(
        self, session: Session, key: str, group: GroupId, by_dcc: bool, sites: list[Smets1Installation], mailbox: str
    ) -> Issued:
        """Put an MCF of these homes in the outbox for one mailbox, unless `key` has issued one already."""

        def make(us: str, counter: int) -> CommonFile:
            return CommonFile(
                requesting_party=us,
                mcf_counter=counter,
                group=group,
                commissioned_by_dcc=by_dcc,
                installations=tuple(sites),
            )

        return self.outbox.issue(session, key, FileType.MCF, make, [mailbox])
