"""Receiving migration files, as the Authenticator of TMAD Table 5.9."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from domain.checks import StepFailed
from domain.groups import GROUPS
from domain.parties import FileType
from schemas.migration_files.files import AnyFile, FileName, OutcomeFile, S1spCommissioningFile
from schemas.tabular.limits import LARGEST_XML
from security.authentication import authenticate_file
from storage.database import Database
from storage.exchange import EARLY_VALIDATION, Exchange, Waiting
from storage.reference import Reference
from storage.tables.mail import Receipt, StoredCounter

_REPLAY_STEPS = {
    FileType.MCF: "5.9.5",
    FileType.MGF: "5.9.6",
    FileType.MEF: "5.9.7",
    FileType.MVF: "5.9.8",
    FileType.SCF: "5.9.9",
    FileType.COF: "5.9.9",
}


@dataclass(frozen=True)
class Arrival:
    """A file that has passed Table 5.9."""

    file: AnyFile
    content: bytes
    delivery: str
    name: str
    now: datetime


def _in_order(waiting: Waiting) -> tuple[int, int, int]:
    """Return the key that sorts waiting files by their type, and then by their counters."""
    name = FileName.parse(waiting.name)
    return (list(FileType).index(name.file_type), name.counter, name.mcf_counter) if name else (-1, 0, 0)


@dataclass(frozen=True, kw_only=True)
class Inbox:
    """A party's incoming files. Each is authenticated once, and gets a receipt that says whether it was refused."""

    mailbox: str
    receives: Collection[FileType]
    admit: Callable[[Session, Arrival], None]
    """The party's own checks and processing. It refuses the file by raising StepFailed."""
    is_s1sp: bool
    replay_window: timedelta
    database: Database
    exchange: Exchange
    reference: Reference

    def collect(self, found_for: str, now: datetime) -> None:
        """Accept or refuse every waiting file, in the order of their counters, whichever file set is asking."""
        with self.database.turn(f"collect {self.mailbox}"):
            for waiting in sorted(self.exchange.waiting(self.mailbox), key=_in_order):
                if self._receive(waiting, found_for, now).failed_step:
                    self.exchange.set_aside(waiting)
                else:
                    self.exchange.remove(waiting)

    def _receive(self, waiting: Waiting, found_for: str, now: datetime) -> Receipt:
        """Authenticate and admit one file, and return its receipt. A delivery that has one is not judged again."""
        with self.database.read() as session:
            if earlier := session.get(Receipt, waiting.delivery):
                return earlier
        claimed = FileName.parse(waiting.name)
        receipt = Receipt(delivery=waiting.delivery, name=waiting.name, found_for=found_for, received_at=now, detail="")
        receipt.mcf_counter = claimed.mcf_counter if claimed else None
        try:
            content = self.exchange.read(waiting, LARGEST_XML + 1)
            file = authenticate_file(content, self.reference.lists().repository, now)
            receipt.header = str(file.header)
            if file.file_type not in self.receives:
                raise StepFailed("5.9.1", f"an {file.file_type} is not for the {self.mailbox}")
            if self.mailbox != EARLY_VALIDATION and claimed != FileName.parse(file.name()):
                raise StepFailed("5.9.1", f"its name is not the one that clause 10.2 gives it, {file.name()}")
            with self.database.write() as session:
                self._refuse_replay(session, file, now)
                self.admit(session, Arrival(file, content, waiting.delivery, waiting.name, now))
                session.add(receipt)
        except StepFailed as failure:
            receipt.failed_step, receipt.detail = failure.check.step, failure.check.detail
            with self.database.write() as session:
                session.add(receipt)
        return receipt

    def _refuse_replay(self, session: Session, file: AnyFile, now: datetime) -> None:
        """Refuse a file whose counter has been seen, or has not risen where it must. Otherwise record the counter."""
        step, counter = _REPLAY_STEPS[file.file_type], file.own_counter
        sender = file.creator if isinstance(file, S1spCommissioningFile | OutcomeFile) else file.requesting_party
        series = f"{self.mailbox} {file.file_type} {sender}"
        if self.is_s1sp and GROUPS[file.group].rising_counters:
            series += " rising"
            last = session.scalar(select(func.max(StoredCounter.value)).where(StoredCounter.series == series))
            if last is not None and counter <= last:
                raise StepFailed(step, f"its {file.file_type}Counter, {counter}, is not greater than the last, {last}")
        elif (seen := session.get(StoredCounter, (series, counter))) and now - seen.created_at < self.replay_window:
            raise StepFailed(step, f"its {file.file_type}Counter, {counter}, has been seen before")
        session.merge(StoredCounter(series=series, value=counter, created_at=now))
