"""Sealing what a party stores, under storage keys that are numbered so that they can be rotated."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from security.encryption import DecryptionError

FIRST = 1
"""The number of the first storage key. What that key seals has no heading."""
_HEADING = b"smets1 key "
_NONCE = 12
LOOKS_EVERY = 1
"""The seconds within which a running worker finds a new key."""


class KeyNotHere(OSError):
    """This worker lacks a key that it needs.

    That is an outage, and no verdict on a home: another worker may have the key, and this one can be given it.
    """


class Cipher(Protocol):
    """An AES-256-GCM key. The methods are those of `cryptography`."""

    def encrypt(self, nonce: bytes, data: bytes, associated_data: bytes) -> bytes: ...

    def decrypt(self, nonce: bytes, data: bytes, associated_data: bytes) -> bytes: ...


@dataclass(frozen=True)
class StorageKeys:
    """A party's storage keys, by number."""

    in_use: Mapping[int, Cipher]
    """The keys that are in use. The one with the highest number seals."""
    prepared: Mapping[int, Cipher] = field(default_factory=dict)
    """The keys that only open, so that every worker can have one before any seals with it."""


def number_of(sealed: bytes) -> int:
    """Return the number of the storage key that sealed this."""
    return int.from_bytes(sealed[len(_HEADING) :][:2]) if sealed.startswith(_HEADING) else FIRST


def _heading(number: int) -> bytes:
    return b"" if number == FIRST else _HEADING + number.to_bytes(2)


class Vault:
    """The object that seals secrets for a database, and opens them.

    A label ties each to its row, so that one cannot stand in for another.
    """

    def __init__(self, key: bytes | Callable[[], StorageKeys]) -> None:
        self._find = key if callable(key) else lambda: StorageKeys({FIRST: AESGCM(key)})
        self._found, self._found_at = self._find(), time.monotonic()

    @property
    def keys(self) -> StorageKeys:
        if time.monotonic() - self._found_at > LOOKS_EVERY:
            self.look_again()
        return self._found

    @property
    def newest(self) -> int:
        return max(self.keys.in_use)

    def look_again(self) -> None:
        self._found, self._found_at = self._find(), time.monotonic()

    def confirm_in_use(self, number: int) -> None:
        """Raise KeyNotHere unless this worker seals with that storage key or a later one."""
        if self.newest < number:
            self.look_again()
        if self.newest < number:
            raise KeyNotHere(f"this worker does not yet seal with storage key {number}")

    def seal(self, secret: bytes, label: str) -> bytes:
        keys, nonce = self.keys.in_use, os.urandom(_NONCE)
        return _heading(max(keys)) + nonce + keys[max(keys)].encrypt(nonce, secret, label.encode())

    def open(self, sealed: bytes, label: str) -> bytes:
        number = number_of(sealed)
        cipher, body = self._cipher(number), sealed.removeprefix(_heading(number))
        try:
            return cipher.decrypt(body[:_NONCE], body[_NONCE:], label.encode())
        except (InvalidTag, ValueError) as error:
            raise DecryptionError(f"what is stored for {label} was not sealed with this storage key") from error

    def _cipher(self, number: int) -> Cipher:
        if number not in self.keys.in_use:
            self.look_again()
        if cipher := self._found.in_use.get(number) or self._found.prepared.get(number):
            return cipher
        raise KeyNotHere(f"this worker does not have storage key {number}")
