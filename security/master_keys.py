"""All that the DCO does with a master key. It knows each by a handle, which only whatever made it can use."""

from dataclasses import dataclass
from typing import Protocol

from cryptography.hazmat.primitives.keywrap import aes_key_wrap

from security.encryption import Decrypter, new_key

PROBE = bytes(16)
"""A fixed value by which master keys are compared: two are the same if they wrap it alike."""


class MasterKeys(Protocol):
    """The DCO's operations on master keys, each of which it knows by an opaque handle."""

    def receive(self, encrypted: str) -> bytes:
        """Decrypt an EncryptedMasterKey (TMAD 11.3) and return its handle, or raise DecryptionError."""

    def make(self) -> bytes: ...

    def wrap(self, key: bytes, master: bytes) -> bytes:
        """Wrap a plain key under the master key with this handle (RFC 3394)."""

    def wrap_held(self, handle: bytes, master: bytes) -> bytes:
        """Wrap a key that was received or made, and so is known by `handle`, under a master key."""

    def renew(self, master: bytes) -> bytes:
        """Return a handle to the same key that needs no earlier storage key."""


@dataclass(frozen=True)
class InMemory:
    """The `MasterKeys` of a DCO that has no hardware module. A handle is the key itself."""

    decrypter: Decrypter

    def receive(self, encrypted: str) -> bytes:
        return self.decrypter.device_key(encrypted)

    def make(self) -> bytes:
        return new_key()

    def wrap(self, key: bytes, master: bytes) -> bytes:
        return aes_key_wrap(master, key)

    def wrap_held(self, handle: bytes, master: bytes) -> bytes:
        return self.wrap(handle, master)

    def renew(self, master: bytes) -> bytes:
        return master
