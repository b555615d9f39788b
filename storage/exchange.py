"""How migration files pass between parties: an inbox for each, and a folder for each supplier (TMAD clause 9)."""

import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from storage.home import Home, SupplierFolder, write_whole

EARLY_VALIDATION = "early-validation"
EARLY_RESULTS = "early-validation-results"
"""The mailboxes of TMAD 4.2. Any other that is not a supplier's is named after its party."""

_SUPPLIER = "supplier:"
_MARK = "~"
_LONGEST_NAME = 200


def delivery_of(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:16]


def supplier_mailbox(signifier: str) -> str:
    return _SUPPLIER + signifier


class Parcel(NamedTuple):
    delivery: str
    """The same when a sender repeats itself after a crash. A file that comes again under another is a replay."""
    name: str
    group: str
    content: bytes


class Waiting(NamedTuple):
    delivery: str
    name: str
    path: Path


class Exchange:
    def __init__(self, home: Home) -> None:
        self._root = home.path / "exchange"
        self._home = home

    def lock(self, mailbox: str, purpose: str) -> FileLock:
        (self._root / mailbox).mkdir(parents=True, exist_ok=True)
        return FileLock(self._root / mailbox / f".{purpose}.lock", poll_interval=0.005)

    def folder(self, mailbox: str) -> Path | None:
        """Of a mailbox that people read, and no party collects from."""
        if mailbox.startswith(_SUPPLIER):
            return self._home.supplier_folder(mailbox.removeprefix(_SUPPLIER), SupplierFolder.MIGRATION_FILES)
        return self._root / mailbox if mailbox == EARLY_RESULTS else None

    def deliver(self, mailbox: str, parcel: Parcel) -> None:
        if folder := self.folder(mailbox):
            write_whole(folder / parcel.name, parcel.content)
            return
        with self.lock(mailbox, "inbox"):
            write_whole(self._root / mailbox / "inbox" / f"{parcel.delivery}{_MARK}{parcel.name}", parcel.content)

    def waiting(self, mailbox: str) -> list[Waiting]:
        """Under the lock, or a listing could show a file and miss one that was delivered before it."""
        with self.lock(mailbox, "inbox"):
            paths = [path for path in (self._root / mailbox / "inbox").glob("[!.]*") if path.is_file()]
        return [self._identify(path) for path in paths]

    def set_aside(self, waiting: Waiting) -> None:
        folder = waiting.path.parent.with_name("set-aside")
        folder.mkdir(exist_ok=True)
        waiting.path.replace(folder / f"{waiting.name}.{waiting.delivery}")

    @staticmethod
    def _identify(path: Path) -> Waiting:
        """A file that someone put there by hand is a new delivery each time."""
        name = os.fsencode(path.name)[:_LONGEST_NAME].decode(errors="ignore")
        if ours := re.fullmatch(f"([0-9a-f]{{16}}){_MARK}(.+)", name):
            return Waiting(ours[1], ours[2], path)
        status = path.stat()
        return Waiting(delivery_of(f"{name} {status.st_ino} {status.st_ctime_ns}"), name, path)
