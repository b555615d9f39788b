"""Sending migration files: each is numbered once, signed once, and delivered in the order of its number."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from domain.identifiers import MigrationHeader
from domain.parties import FILE_SIGNERS, FileType
from schemas.migration_files.files import AnyFile, OutcomeFile, S1spCommissioningFile
from schemas.payloads.activities import Issued
from security.custody import KeyFolder
from security.signatures import sign
from storage.database import Database
from storage.exchange import Exchange, Parcel, delivery_of, supplier_mailbox
from storage.tables.mail import Outgoing, next_count


@dataclass(frozen=True)
class Outbox:
    """A party's outgoing files. Each is stored in the caller's transaction, and delivered afterwards by `send`."""

    sender: str
    keys: KeyFolder
    database: Database
    exchange: Exchange

    def issue(
        self,
        session: Session,
        key: str,
        file_type: FileType,
        make: Callable[[str, int], AnyFile],
        parties: Iterable[str],
        suppliers: Iterable[str] = (),
        signifier: str = "",
    ) -> Issued:
        """Make a file from our ID and its counter, unless `key` has made one already. `send` then delivers it."""
        outgoing = session.scalar(select(Outgoing).where(Outgoing.key == key))
        if outgoing is None:
            signer = self.keys.signer(FILE_SIGNERS[file_type][1])
            file = make(signer.entity, next_count(session, file_type))
            name = file.name(signifier if isinstance(file, S1spCommissioningFile | OutcomeFile) else None)
            outgoing = self.post(session, key, file, name, sign(file.to_element(), signer), parties, suppliers)
        return Issued(header=MigrationHeader.parse(outgoing.header), name=outgoing.name)

    def post(
        self,
        session: Session,
        key: str,
        file: AnyFile,
        name: str,
        content: bytes,
        parties: Iterable[str],
        suppliers: Iterable[str] = (),
    ) -> Outgoing:
        """Store a signed file for `send` to deliver to these parties, and to each supplier under its own file name."""
        copies = dict.fromkeys(parties, name) | {supplier_mailbox(each): file.name(each) for each in suppliers}
        outgoing = Outgoing(
            key=key, header=str(file.header), name=name, group=file.group, copies=copies, content=content
        )
        session.add(outgoing)
        session.flush()
        return outgoing

    def send(self) -> None:
        """Deliver every stored file that has not been sent, the oldest first."""
        with self.database.turn("send"):
            with self.database.read() as session:
                unsent = session.scalars(select(Outgoing).where(~Outgoing.sent).order_by(Outgoing.id)).all()
            for each in unsent:
                for mailbox, name in each.copies.items():
                    self.exchange.deliver(mailbox, Parcel(delivery_of(each.key), name, each.group, each.content or b""))
                with self.database.write() as session:
                    session.execute(update(Outgoing).where(Outgoing.id == each.id).values(sent=True, content=None))
