"""Keys that stay in a hardware module, with the methods of `cryptography`'s own."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.padding import OAEP, AsymmetricPadding
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from pkcs11 import KDF, Attribute, GCMParams, KeyType, Mechanism, MechanismFlag, ObjectClass
from pkcs11.exceptions import PKCS11Error
from pkcs11.util.ec import encode_ecdsa_signature

from security.hardware import oaep
from security.hardware.token import Token, TokenSession, briefly, unless_refused

R = TypeVar("R")

WRAPPABLE = {Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: True}
"""The attributes of a key that can leave the module, but only under another key."""
_READABLE = {Attribute.SENSITIVE: False, Attribute.EXTRACTABLE: True}


@dataclass(frozen=True)
class ModuleEllipticKey:
    """A P-256 private key that signs and agrees secrets inside the module."""

    token: Token
    identifier: bytes
    public: ec.EllipticCurvePublicKey
    key_size = 256

    def public_key(self) -> ec.EllipticCurvePublicKey:
        return self.public

    def sign(self, data: bytes, signature_algorithm: ec.EllipticCurveSignatureAlgorithm) -> bytes:
        digest = hashlib.new(signature_algorithm.algorithm.name, data).digest()  # type: ignore[union-attr]
        with self.token.session() as session:
            key = session.key(ObjectClass.PRIVATE_KEY, self.identifier)
            return encode_ecdsa_signature(key.sign(digest, mechanism=Mechanism.ECDSA))

    def exchange(self, algorithm: ec.ECDH, peer_public_key: ec.EllipticCurvePublicKey) -> bytes:
        peer = peer_public_key.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        how = {"mechanism_param": (KDF.NULL, None, peer), "capabilities": MechanismFlag.SIGN, "template": _READABLE}
        with self.token.session() as session:
            key = session.key(ObjectClass.PRIVATE_KEY, self.identifier)
            with briefly(key.derive_key(KeyType.GENERIC_SECRET, self.key_size, **how)) as shared:
                return bytes(shared[Attribute.VALUE])


ec.EllipticCurvePrivateKey.register(ModuleEllipticKey)  # So that it can sign a certificate request.


@dataclass(frozen=True)
class ModuleTransportKey:
    """An RSA private key that decrypts inside the module."""

    token: Token
    identifier: bytes
    public: rsa.RSAPublicKey
    _can: dict[tuple[str, str], bool] = field(default_factory=dict)

    def public_key(self) -> rsa.RSAPublicKey:
        return self.public

    def has(self, padding: OAEP) -> bool:
        """Return whether the module can take this padding off by itself. SoftHSM 2.6 can only with SHA-1."""
        if (hashes := oaep.hashes_of(padding)) not in self._can:
            with self.token.session() as session:
                key, sample = self._in(session), self._sample(padding)
                try:
                    key.decrypt(sample, **oaep.mechanism_of(padding))
                    self._can[hashes] = True
                except PKCS11Error:
                    key.decrypt(sample, mechanism=Mechanism.RSA_X_509)  # Or it is an outage, and no answer.
                    self._can[hashes] = False
        return self._can[hashes]

    def decrypt(self, ciphertext: bytes, padding: AsymmetricPadding) -> bytes:
        assert isinstance(padding, OAEP)
        how = oaep.mechanism_of(padding) if self.has(padding) else {"mechanism": Mechanism.RSA_X_509}
        with self.token.session() as session:
            plain: bytes = self._judge(partial(self._in(session).decrypt, **how), ciphertext, padding)
        return plain if self.has(padding) else oaep.decode(plain.rjust(len(ciphertext), b"\0"), padding)

    @contextmanager
    def unwrapped(self, session: TokenSession, ciphertext: bytes, padding: OAEP) -> Iterator[Any]:
        """Yield the AES key that is in the ciphertext, as an object of the session, or raise ValueError."""
        how = {"capabilities": MechanismFlag.WRAP, "template": WRAPPABLE, **oaep.mechanism_of(padding)}
        unwrap = partial(self._in(session).unwrap_key, ObjectClass.SECRET_KEY, KeyType.AES, **how)
        control = lambda: unwrap(self._sample(padding)).destroy()  # noqa: E731
        with briefly(unless_refused(partial(unwrap, ciphertext), control)) as key:
            yield key

    def _judge(self, decrypt: Callable[[bytes], R], ciphertext: bytes, padding: OAEP) -> R:
        if len(ciphertext) * 8 != self.public.key_size:
            raise ValueError("the ciphertext is not as long as the key")
        return unless_refused(partial(decrypt, ciphertext), lambda: decrypt(self._sample(padding)))

    def _sample(self, padding: OAEP) -> bytes:
        return self.public.encrypt(os.urandom(16), padding)

    def _in(self, session: TokenSession) -> Any:
        return session.key(ObjectClass.PRIVATE_KEY, self.identifier)


@dataclass(frozen=True)
class ModuleCipher:
    """An AES-GCM key that encrypts and decrypts inside the module."""

    token: Token
    identifier: bytes

    def encrypt(self, nonce: bytes, data: bytes, associated_data: bytes) -> bytes:
        with self.token.session() as session:
            return bytes(self._in(session).encrypt(data, **_gcm(nonce, associated_data)))

    def decrypt(self, nonce: bytes, data: bytes, associated_data: bytes) -> bytes:
        def control() -> None:
            how = _gcm(os.urandom(12), b"control")
            key.decrypt(key.encrypt(b"control", **how), **how)

        with self.token.session() as session:
            key = self._in(session)
            return bytes(unless_refused(lambda: key.decrypt(data, **_gcm(nonce, associated_data)), control))

    def _in(self, session: TokenSession) -> Any:
        return session.key(ObjectClass.SECRET_KEY, self.identifier)


def _gcm(nonce: bytes, associated_data: bytes) -> dict[str, Any]:
    return {"mechanism": Mechanism.AES_GCM, "mechanism_param": GCMParams(nonce, associated_data)}
