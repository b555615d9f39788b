"""The faults that a scenario injects into files on their way between parties. No party knows of them."""

import re
import threading
from collections.abc import Collection
from pathlib import Path

from domain.groups import GroupId
from domain.parties import FileType
from sandbox.scenario import RunFaults
from schemas.migration_files.files import FileName
from storage.exchange import Exchange, Parcel, delivery_of
from storage.state_folder import StateFolder


def tampered(content: bytes) -> bytes:
    """Return the file with one digit of its first hub's ID changed, so that it is still valid against the schema."""
    found = re.search(rb"<(?:DeviceID|CHFIdentifier)>(.)", content)
    assert found
    return content[: found.start(1)] + (b"E" if found[1] == b"F" else b"F") + content[found.end(1) :]


class FaultyExchange(Exchange):
    """An exchange that loses, alters or repeats the first file of a type, in each of the `groups`."""

    def __init__(
        self, home: StateFolder, faults: RunFaults, evidence: Path | None, groups: Collection[str] = tuple(GroupId)
    ) -> None:
        super().__init__(home)
        self._faults, self._evidence, self._groups = faults, evidence, groups
        self._first: dict[tuple[str, FileType], str] = {}
        self._lock = threading.Lock()

    def deliver(self, mailbox: str, parcel: Parcel) -> None:
        if self._evidence:
            (self._evidence / parcel.name).write_bytes(parcel.content)
        name, faults = FileName.parse(parcel.name), self._faults
        with self._lock:
            first = name and self._first.setdefault((parcel.group, name.file_type), parcel.name)
        victim = name.file_type if name and first == parcel.name and parcel.group in self._groups else "none"
        if victim is faults.withhold_file:
            return
        if victim is faults.tamper_file:
            parcel = parcel._replace(content=tampered(parcel.content))
        super().deliver(mailbox, parcel)
        if victim is faults.replay_file:
            super().deliver(mailbox, parcel._replace(delivery=delivery_of(parcel.delivery)))
