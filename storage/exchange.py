"""How migration files pass between parties: an inbox for each, and a folder for each supplier (TMAD clause 9)."""

import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from storage.files import FileEntry, write_whole
from storage.state_folder import StateFolder, SupplierFolder

EARLY_VALIDATION = "early-validation"
EARLY_RESULTS = "early-validation-results"
"""The mailbox for the results of early validation (TMAD 4.2), whose files go to `EARLY_VALIDATION`.

Any other mailbox that is not a supplier's is named after its party.
"""

_SUPPLIER, _REQUESTING_PARTY = "supplier:", "requesting party:"
_MARK = "~"
_LONGEST_NAME = 200
_DISCARDED = b"It may have held keys, so it was discarded (TMAD Table 5.9, 5.15(b), 5.23).\n"
_MEF_ROOT, _OPENING = b"MigrationGroupEncrypted", 65_536


def delivery_of(key: str) -> str:
    """Return the delivery ID for a key. The same key always gives the same ID."""
    return hashlib.sha256(key.encode()).hexdigest()[:16]


def supplier_mailbox(signifier: str) -> str:
    return _SUPPLIER + signifier


def requesting_party_mailbox(requesting_party_id: str) -> str:
    """Return the name of the mailbox of a Requesting Party that is not ours."""
    return _REQUESTING_PARTY + requesting_party_id


class Parcel(NamedTuple):
    """A file that is to be delivered to a mailbox."""

    delivery: str
    """The delivery's ID, which is the same when a sender repeats itself after a crash.

    A file that comes again under another is a replay.
    """
    name: str
    group: str
    content: bytes


class Waiting(NamedTuple):
    """A file that is waiting in an inbox."""

    delivery: str
    name: str
    path: Path


class Exchange:
    """The mailboxes through which parties send each other migration files."""

    def __init__(self, home: StateFolder) -> None:
        self._root = home.path / "exchange"
        self._home, self._files = home, home.files

    def lock(self, mailbox: str, purpose: str) -> FileLock:
        (self._root / mailbox).mkdir(parents=True, exist_ok=True)
        return FileLock(self._root / mailbox / f".{purpose}.lock", poll_interval=0.005)

    def folder(self, mailbox: str) -> Path | None:
        """Return the folder of a mailbox that people read and no party collects from, or None for any other."""
        if mailbox.startswith(_SUPPLIER):
            return self._home.supplier_folder(mailbox.removeprefix(_SUPPLIER), SupplierFolder.MIGRATION_FILES)
        if mailbox.startswith(_REQUESTING_PARTY):
            return self._home.requesting_party_folder(mailbox.removeprefix(_REQUESTING_PARTY))
        return self._root / mailbox if mailbox == EARLY_RESULTS else None

    def deliver(self, mailbox: str, parcel: Parcel) -> None:
        in_inbox = self._root / mailbox / "inbox" / f"{parcel.delivery}{_MARK}{parcel.name}"
        folder = self.folder(mailbox)
        self._files.write(folder / parcel.name if folder else in_inbox, parcel.content)

    def waiting(self, mailbox: str) -> list[Waiting]:
        """Return the files in a mailbox's inbox, listing it until two listings agree.

        One listing could show a file and miss one that was delivered before it. Two that agree cannot.
        """
        inbox = self._root / mailbox / "inbox"
        before, entries = list[FileEntry](), self._files.entries(inbox)
        while entries != before:
            before, entries = entries, self._files.entries(inbox)
        return list(map(self._identify, entries))

    def read(self, waiting: Waiting, most: int) -> bytes:
        return self._files.read(waiting.path, most)

    def remove(self, waiting: Waiting) -> None:
        self._files.remove(waiting.path)

    def set_aside(self, waiting: Waiting) -> None:
        """Move a refused file to `set-aside`, for its sender to look at.

        One that may hold keys is discarded, and a note is left in its place.
        """
        kept = waiting.path.parent.with_name("set-aside") / f"{waiting.name}.{waiting.delivery}"
        if self._may_hold_keys(waiting):
            self._files.write(kept, _DISCARDED)
            self.remove(waiting)
        else:
            self._files.move(waiting.path, kept)

    def discard_kept_keys(self, mailbox: str) -> None:
        """Overwrite each MEF that is in the mailbox's `set-aside` folder with a note.

        An earlier version, which had no store, set a refused MEF aside whole.
        """
        for path in (self._root / mailbox / "set-aside").glob("MEF_*"):
            if path.stat().st_size != len(_DISCARDED):
                write_whole(path, _DISCARDED)

    def _may_hold_keys(self, waiting: Waiting) -> bool:
        """Return whether a file may be an MEF, by its name or by its root element in any of XML's encodings."""
        opening = self.read(waiting, _OPENING).replace(b"\0", b"")
        return waiting.name.upper().startswith("MEF") or _MEF_ROOT in opening

    @staticmethod
    def _identify(entry: FileEntry) -> Waiting:
        """Return the delivery ID and the name of a file in an inbox.

        A file that someone put there by hand is a new delivery each time.
        """
        name = os.fsencode(entry.path.name)[:_LONGEST_NAME].decode(errors="ignore")
        if ours := re.fullmatch(f"([0-9a-f]{{16}}){_MARK}(.+)", name):
            return Waiting(ours[1], ours[2], entry.path)
        return Waiting(delivery_of(f"{name} {entry.version}"), name, entry.path)
