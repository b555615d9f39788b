"""The encryption inside a Migration Group Encrypted File (TMAD clause 11)."""

import hashlib
import os
from base64 import b64decode, b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from schemas.migration_files.credentials import EncryptedGroupInformation
from security.private_keys import TransportKey

_TRANSPORT_KEY_PADDING = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA256(), None)  # Table 11.2.2
DEVICE_KEY_PADDING = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)  # Tables 11.3 and 11.3B
_ZERO_IV = bytes(12)  # Table 11.2.1. Safe only because each key encrypts one message (11.2(a)).
_TAG_LENGTH = 16


class DecryptionError(Exception):
    """The ciphertext was made for another key, or has been altered."""


def new_key() -> bytes:
    return os.urandom(16)


def to_base64(octets: bytes) -> str:
    return b64encode(octets).decode()


def key_identifier(key: rsa.RSAPublicKey) -> str:
    """Return the SHA-1 hash of a Public Key in base64, as X509SKI holds it."""
    return to_base64(hashlib.sha1(key.public_bytes(Encoding.DER, PublicFormat.PKCS1)).digest())


def plain_identifier(identifier: str) -> str:
    """Return a key identifier without white space, which base64 in XML may have anywhere."""
    return "".join(identifier.split())


def encrypt_group_information(plaintext: bytes, recipient: rsa.RSAPublicKey) -> EncryptedGroupInformation:
    transport_key = new_key()
    sealed = AESGCM(transport_key).encrypt(_ZERO_IV, plaintext, None)
    return EncryptedGroupInformation(
        key_identifier=key_identifier(recipient),
        wrapped_transport_key=to_base64(recipient.encrypt(transport_key, _TRANSPORT_KEY_PADDING)),
        protected_data=to_base64(sealed[:-_TAG_LENGTH]),
        authentication_tag=to_base64(sealed[-_TAG_LENGTH:]),
    )


def encrypt_device_key(key: bytes, recipient: rsa.RSAPublicKey) -> str:
    return to_base64(recipient.encrypt(key, DEVICE_KEY_PADDING))


@dataclass(frozen=True)
class Decrypter:
    """The holder of a party's Private Keys (TMAD 5.3 or 5.4), which decrypts its part of an MEF."""

    key: TransportKey
    others: Sequence[TransportKey] = ()
    """The party's earlier and later keys (TMAD 5.1(a))."""

    @cached_property
    def identifier(self) -> str:
        return key_identifier(self.key.public_key())

    @cached_property
    def identifiers(self) -> list[str]:
        return [self.identifier, *(key_identifier(each.public_key()) for each in self.others)]

    def confirm_addressed_to_us(self, identifier: str) -> None:
        if plain_identifier(identifier) not in self.identifiers:
            ours = " or ".join(self.identifiers)
            raise DecryptionError(f"it is encrypted for the key {identifier}, and ours is {ours}")

    def group_information(self, encrypted: EncryptedGroupInformation) -> bytes:
        self.confirm_addressed_to_us(encrypted.key_identifier)
        try:
            transport_key = self._key(encrypted.wrapped_transport_key, _TRANSPORT_KEY_PADDING)
            sealed = b64decode(encrypted.protected_data) + b64decode(encrypted.authentication_tag)
            return AESGCM(transport_key).decrypt(_ZERO_IV, sealed, None)
        except (InvalidTag, ValueError) as error:
            raise DecryptionError("the protected data does not match its authentication tag") from error

    def device_key(self, encrypted: str) -> bytes:
        return self._key(encrypted, DEVICE_KEY_PADDING)

    def _key(self, encrypted: str, oaep: padding.OAEP) -> bytes:
        """Decrypt a 128-bit key, trying each of our Private Keys in turn.

        An EncryptedKey does not say which key it is for, and OAEP tells the right one from a wrong one.
        """
        for private in (*reversed(self.others), self.key):
            try:
                key = private.decrypt(b64decode(encrypted), oaep)
            except ValueError:
                continue
            if len(key) != 16:
                raise DecryptionError("a decrypted key is not 128 bits long")
            return key
        raise DecryptionError("an encrypted key cannot be decrypted")
