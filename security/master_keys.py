"""All that the DCO does with a master key. It knows each by a handle, which only whatever made it can use."""

from dataclasses import dataclass
from typing import Protocol

from cryptography.hazmat.primitives.keywrap import aes_key_wrap

from security.encryption import Decrypter, new_key

PROBE = bytes(16)
"""Two master keys are the same if they wrap this alike."""


class MasterKeys(Protocol):
    def receive(self, encrypted: str) -> bytes:
        """From an EncryptedMasterKey (TMAD 11.3). Raises DecryptionError."""

    def make(self) -> bytes: ...

    def wrap(self, key: bytes, master: bytes) -> bytes:
        """RFC 3394."""

    def wrap_held(self, handle: bytes, master: bytes) -> bytes:
        """The same, of a key that was received or made."""

    def renew(self, master: bytes) -> bytes:
        """A handle to the same key that needs no earlier storage key."""


@dataclass(frozen=True)
class InMemory:
    """With no hardware module, a handle is the key itself."""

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
