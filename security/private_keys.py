"""All that we ever ask of a private key. For a keeper that has no PKCS#11, the setting `key_module` names one."""

from typing import Protocol

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.padding import AsymmetricPadding


class EllipticKey(Protocol):
    """P-256. The methods are those of `cryptography`."""

    @property
    def key_size(self) -> int: ...

    def public_key(self) -> ec.EllipticCurvePublicKey: ...

    def sign(self, data: bytes, signature_algorithm: ec.EllipticCurveSignatureAlgorithm) -> bytes: ...

    def exchange(self, algorithm: ec.ECDH, peer_public_key: ec.EllipticCurvePublicKey) -> bytes: ...


class TransportKey(Protocol):
    """RSA."""

    def public_key(self) -> rsa.RSAPublicKey: ...

    def decrypt(self, ciphertext: bytes, padding: AsymmetricPadding) -> bytes: ...


class PrivateKeys(Protocol):
    """One party's. The setting names a function that is given the party's key folder, and returns this."""

    def elliptic_key(self, name: str) -> EllipticKey:
        """The name is a Remote Party Role, `packages` or `sua`."""

    def transport_key(self) -> TransportKey:
        """A module that has more than one also has `other_transport_keys()`, which returns a list."""
