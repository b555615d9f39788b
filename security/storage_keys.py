"""Storage keys that are in files, or in a variable."""

import os
import re
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from domain.errors import InputError
from security.key_files import NEXT, move_key, read_key, write_key
from security.vault import FIRST, StorageKeys

STORAGE_KEY = "storage.key"
_RETIRED = b"-"


def storage_name(number: int) -> str:
    return "storage" if number == FIRST else f"storage-{number}"


def number_in(name: str) -> int | None:
    """Return the number of the storage key that has this name, or None if it is no storage key's name."""
    found = re.fullmatch("storage(?:-([1-9][0-9]{0,3}))?", name)
    return int(found[1] or FIRST) if found else None


class StorageFiles:
    """A party's storage keys, read from its key folder or from the environment.

    `variable` may hold the keys, or with `_FILE` after its name, the path of a file that does.
    """

    def __init__(self, folder: Path, variable: str | None) -> None:
        self._folder, self._variable = folder, variable

    @property
    def outside(self) -> bytes | None:
        """Return the text of the keys that the environment gives, directly or in a file, if it gives any."""
        if self._variable and (path := os.environ.get(f"{self._variable}_FILE")):
            return read_key(Path(path))
        return os.environ.get(self._variable or "", "").encode() or None

    def storage_keys(self) -> StorageKeys:
        prepared, in_use = self._in(self._folder / NEXT), self.in_use()  # In this order, a key that moves is found.
        return StorageKeys(*({n: AESGCM(key) for n, key in each.items()} for each in (in_use, prepared)))

    def in_use(self) -> dict[int, bytes]:
        if outside := self.outside:
            texts = enumerate(re.split(rb"[\s,]+", outside.strip()), start=FIRST)
            return {number: self._key(text) for number, text in texts if text != _RETIRED} or {FIRST: self._key(b"")}
        return self._in(self._folder) or {FIRST: self._key(read_key(self._folder / STORAGE_KEY))}

    def prepare_storage_key(self, number: int) -> None:
        if self.outside:
            advice = "Add a new key after the last there, for every worker, and then run `smets1 keys reseal`."
            raise InputError(f"The storage keys come from {self._variable}. {advice}")
        write_key(self._folder / NEXT / f"{storage_name(number)}.key", os.urandom(32).hex().encode())

    def use_storage_key(self, number: int) -> None:
        name = f"{storage_name(number)}.key"
        move_key(self._folder / NEXT / name, self._folder / name)

    def _in(self, folder: Path) -> dict[int, bytes]:
        keys = {}
        for path in folder.glob("storage*.key"):
            if (number := number_in(path.stem)) and path.exists():
                keys[number] = self._key(read_key(path), path.name)
        return keys

    def _key(self, text: bytes, name: str = STORAGE_KEY) -> bytes:
        if not re.fullmatch(rb"[0-9A-Fa-f]{64}", text.strip()):
            raise InputError(f"{self._variable} or {self._folder / name}: a storage key is 64 hex digits.")
        return bytes.fromhex(text.decode())
