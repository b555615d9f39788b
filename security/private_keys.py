"""The interfaces through which private keys are used.

For a key store that has no PKCS#11, the setting `key_module` names an implementation.
"""

from typing import Protocol

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.padding import AsymmetricPadding


class EllipticKey(Protocol):
    """A P-256 private key. The methods are those of `cryptography`."""

    @property
    def key_size(self) -> int: ...

    def public_key(self) -> ec.EllipticCurvePublicKey: ...

    def sign(self, data: bytes, signature_algorithm: ec.EllipticCurveSignatureAlgorithm) -> bytes: ...

    def exchange(self, algorithm: ec.ECDH, peer_public_key: ec.EllipticCurvePublicKey) -> bytes: ...


class TransportKey(Protocol):
    """An RSA private key, which decrypts the keys in an MEF."""

    def public_key(self) -> rsa.RSAPublicKey: ...

    def decrypt(self, ciphertext: bytes, padding: AsymmetricPadding) -> bytes: ...


class PrivateKeys(Protocol):
    """One party's private keys.

    The setting `key_module` names a function that is given the party's key folder, and returns this.
    """

    def elliptic_key(self, name: str) -> EllipticKey:
        """Return the P-256 key of this name, which is a Remote Party Role, `packages` or `sua`."""

    def transport_key(self) -> TransportKey:
        """Return the party's RSA key.

        A module that has more than one also has `other_transport_keys()`, which returns a list.
        """
