"""Opening a supplier's file, and knowing whose it is (MAM 7.5)."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from activities.requesting_party.context import RequestingPartyContext, no_retry_of_bad_input
from activities.requesting_party.intake.folders import take_in
from domain.errors import InputError
from schemas.payloads.workflows import FileJob
from schemas.tabular.tables import read_bytes
from security.envelope import PasswordFile, SupplierSignatureError, find_password_file, password_path, unseal
from storage.reference import Lists
from storage.state_folder import StateFolder


@dataclass(frozen=True)
class Opened:
    """A supplier's file that has been read and, if it came as a signed zip, verified and unpacked."""

    name: str
    content: bytes
    sender: str | None
    """The Signifier of the supplier that signed it or, for a plain file, whose folder it came from, if any."""
    zip_digest: str | None = None
    """The digest of the zip, which differs each time that a file is packed. A plain file has none."""

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def confirm_from(self, supplier: str) -> None:
        """Refuse the file if it is known to have come from another supplier than this one."""
        if self.sender not in (None, supplier):
            raise SupplierSignatureError(
                f"{self.name}: it is {supplier}'s, and came from {self.sender}. Send only your own."
            )


def supplier_of(user_id: str, lists: Lists, source: str) -> str:
    """Return the Signifier of the supplier that has this User ID, or raise InputError."""
    user = lists.parties.get(user_id)
    if user is None or user.role != "supplier":
        raise InputError(f"{source}: {user_id} is not a supplier's User ID. Check it against parties.csv.")
    return user.signifier


@contextmanager
def opening(office: RequestingPartyContext, job: FileJob, now: datetime) -> Iterator[Opened]:
    """Open a supplier's file for the length of a `with` block.

    An InputError inside the block fails the workflow, and is told to the sender if we know who that is.
    """
    context = office  # The parameter keeps its released name.
    context.confirm_in_service(now)
    sender = job.folder_of
    with no_retry_of_bad_input():
        try:
            opened = _open(job, context.services.home, context.reference.lists(), now)
            sender = opened.sender
            yield opened
        except InputError as error:
            if sender:
                text = f"Refused on {now:%Y-%m-%d at %H:%M} UTC. Nothing in it was acted on.\n\n{error}\n"
                folder = f"{context.services.home.find(job.file).parent}/"
                context.notify(sender, f"{Path(job.file).stem}_refused.txt", text.replace(folder, "").encode())
            raise


def kept_copy(job: FileJob, home: StateFolder) -> FileJob:
    """Return a job for our own copy of the file, and make that copy if there is none.

    A file that a workflow was given by its path may have changed or gone by the time of a restore.
    """
    if Path(job.file).is_relative_to(home.received.relative_to(home.path)):
        return job
    path = home.find(job.file)
    beside = _password_file(job, home, path) if path.suffix.lower() == ".zip" else None
    return take_in(home, path, beside, job.folder_of)[1]


def _password_file(job: FileJob, home: StateFolder, path: Path) -> Path | None:
    return home.find(job.password_file) if job.password_file else find_password_file(path)


def _open(job: FileJob, home: StateFolder, lists: Lists, now: datetime) -> Opened:
    """Read a plain file where those are allowed, or verify and unpack a signed zip."""
    path = home.find(job.file)
    if path.suffix.lower() != ".zip":
        if not home.takes_plain_files:
            raise InputError(f"{path}: only a signed zip is taken here. Make one with `smets1 authorisation pack`.")
        return Opened(path.name, read_bytes(path), job.folder_of)
    beside = _password_file(job, home, path)
    if beside is None or (given := PasswordFile.parse(read_bytes(beside))) is None:
        raise SupplierSignatureError(
            f"{path}: it has no signed password file. Put {password_path(path).name} beside it."
        )
    sender = supplier_of(given.user_id, lists, str(beside))
    given.confirm_signed_by(lists.officers(sender), now, str(beside))
    if job.folder_of not in (None, sender):
        raise SupplierSignatureError(f"{path}: another supplier signed it. Put only your own files in your folder.")
    return Opened(given.name, unseal(path, given), sender, hashlib.sha256(read_bytes(path)).hexdigest())
