"""The DCO's work with master keys, inside a hardware module (TMAD 3.14A, G2.44(c))."""

from base64 import b64decode
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from cryptography.hazmat.primitives.asymmetric.padding import OAEP
from pkcs11 import Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass

from security.encryption import DEVICE_KEY_PADDING, DecryptionError
from security.hardware.keys import WRAPPABLE, ModuleTransportKey
from security.hardware.token import Token, TokenSession, briefly

_KEY, _WRAPPED = 16, 24
_RFC_3394 = {"mechanism": Mechanism.AES_KEY_WRAP}


@dataclass(frozen=True)
class InModule:
    """The `MasterKeys` of a DCO that has a hardware module.

    A handle is the key, wrapped under a key that never leaves the module, and then the ID of that key. A handle of 16
    octets is a plain key from before there was a module.
    """

    token: Token
    transport_keys: Sequence[ModuleTransportKey]
    wrapping_key: Callable[[], bytes]
    """A function that returns the ID of the newest wrapping key."""
    padding: OAEP = field(default_factory=lambda: DEVICE_KEY_PADDING)

    @property
    def receives_unseen(self) -> bool:
        """Return whether a key from an MEF can be unwrapped without leaving the module.

        If not, it is in the worker's memory between the module's RSA and its wrapping.
        """
        return all(each.has(self.padding) for each in self.transport_keys)

    def receive(self, encrypted: str) -> bytes:
        for transport in self.transport_keys:
            with suppress(ValueError):
                return self._receive_with(transport, b64decode(encrypted))
        raise DecryptionError("an encrypted key cannot be decrypted, or is not 128 bits long")

    def make(self) -> bytes:
        how = {"capabilities": MechanismFlag.WRAP, "template": WRAPPABLE}
        with self.token.session() as session, briefly(session.raw.generate_key(KeyType.AES, 8 * _KEY, **how)) as key:
            return self._handle_of(session, key)

    def wrap(self, key: bytes, master: bytes) -> bytes:
        return self.wrap_held(key, master)

    def wrap_held(self, handle: bytes, master: bytes) -> bytes:
        with self.token.session() as session, _key_of(session, master) as outer, _key_of(session, handle) as inner:
            return bytes(outer.wrap_key(inner, **_RFC_3394))

    def renew(self, master: bytes) -> bytes:
        with self.token.session() as session, _key_of(session, master) as key:
            return self._handle_of(session, key)

    def _receive_with(self, transport: ModuleTransportKey, ciphertext: bytes) -> bytes:
        if not transport.has(self.padding):
            return self.renew(_whole(transport.decrypt(ciphertext, self.padding)))
        with self.token.session() as session, transport.unwrapped(session, ciphertext, self.padding) as key:
            return self._handle_of(session, key)

    def _handle_of(self, session: TokenSession, key: Any) -> bytes:
        identifier = self.wrapping_key()
        wrapped = bytes(session.key(ObjectClass.SECRET_KEY, identifier).wrap_key(key, **_RFC_3394))
        if len(wrapped) != _WRAPPED:
            raise ValueError("a master key is 128 bits long")
        return wrapped + identifier


def _key_of(session: TokenSession, handle: bytes) -> AbstractContextManager[Any]:
    if len(handle) == _KEY:
        return _given(session, handle)
    wrapping = session.key(ObjectClass.SECRET_KEY, handle[_WRAPPED:])
    how = {"capabilities": MechanismFlag.WRAP, "template": WRAPPABLE, **_RFC_3394}
    return briefly(wrapping.unwrap_key(ObjectClass.SECRET_KEY, KeyType.AES, handle[:_WRAPPED], **how))


def _whole(key: bytes) -> bytes:
    if len(key) != _KEY:
        raise ValueError("a key is 128 bits long")
    return key


@contextmanager
def _given(session: TokenSession, key: bytes) -> Iterator[Any]:
    kind = {Attribute.CLASS: ObjectClass.SECRET_KEY, Attribute.KEY_TYPE: KeyType.AES, Attribute.WRAP: True}
    with briefly(session.raw.create_object({**kind, **WRAPPABLE, Attribute.VALUE: key})) as made:
        yield made
