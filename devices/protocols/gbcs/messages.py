"""A Remote Party Message: its fields, its signature, its MAC, and the encryption of what is sensitive in it."""

import hashlib
import hmac
from dataclasses import dataclass, replace
from datetime import datetime
from enum import IntEnum
from typing import NamedTuple, Self

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from devices.protocols.octets import ProtocolError, Reader, with_length
from domain.identifiers import eui64_from_bytes, eui64_to_bytes
from security.private_keys import EllipticKey

_SIGNED, _CIPHERED = b"\xdf", b"\xdd" + bytes(6)
_AUTHENTICATED, _ENCRYPTED = b"\x11", b"\x31"
_NO_INVOCATION_COUNTER = bytes(4)
_AES_GCM_128 = bytes.fromhex("60857406080300")
_FOR_ENCRYPTION = 4
"""The octet that replaces the flag when an encryption key is derived.

So no key both encrypts and makes a MAC.
"""
_TAG, _SCALAR = 12, 32
_ECDSA = ec.ECDSA(hashes.SHA256())


class Flag(IntEnum):
    """The CRA Flag, which says whether a message is a Command, a Response or an Alert."""

    COMMAND = 1
    RESPONSE = 2
    ALERT = 3


class Heading(NamedTuple):
    """A message's originator, its recipient, and the originator's counter."""

    originator: str
    recipient: str
    counter: int

    @property
    def answered(self) -> "Heading":
        """Return the heading of the Response to this message."""
        return Heading(self.recipient, self.originator, self.counter)

    @property
    def encryption_transaction(self) -> bytes:
        """Return the transaction ID from which the message's encryption key is derived."""
        return bytes([_FOR_ENCRYPTION]) + self.counter.to_bytes(8)


class Supplement(NamedTuple):
    """A further party that a message concerns, such as the User for whom the DCC sends it, and that party's counter."""

    party: str
    counter: int

    def encode(self) -> bytes:
        return eui64_to_bytes(self.party) + self.counter.to_bytes(8)


@dataclass(frozen=True)
class Message:
    """A Remote Party Message: a Command, a Response or an Alert."""

    flag: Flag
    heading: Heading
    code: int
    payload: bytes
    time: bytes = b""
    further: bytes = b""
    """The octets that follow the Message Code in the field of other information."""
    signature: bytes | None = b""
    """The originator's signature. It is None in a Pre-Command, which stops after its payload."""
    mac: bytes = b""

    @property
    def supplement(self) -> Supplement | None:
        if len(self.further) < 16:
            return None
        return Supplement(eui64_from_bytes(self.further[:8]), int.from_bytes(self.further[8:16]))

    def encode(self) -> bytes:
        if not self.mac:
            return self._without_mac
        return _CIPHERED + with_length(_AUTHENTICATED + _NO_INVOCATION_COUNTER + self._without_mac + self.mac)

    @classmethod
    def decode(cls, octets: bytes) -> Self:
        """Read a message, or raise ProtocolError.

        Only the one way of writing a message is accepted, so what is verified is what came.
        """
        inner, mac = octets, b""
        if octets.startswith(_CIPHERED):
            protected = Reader(octets[len(_CIPHERED) :]).counted()
            inner, mac = protected[len(_AUTHENTICATED + _NO_INVOCATION_COUNTER) : -_TAG], protected[-_TAG:]
        reader = Reader(inner)
        reader.expect(*_SIGNED)
        transaction, originator, recipient, time, other, payload = (reader.counted() for _ in range(6))
        if (len(transaction), len(originator), len(recipient)) != (9, 8, 8) or transaction[0] not in tuple(Flag):
            raise ProtocolError("this is not the heading of a GBCS message")
        heading = Heading(eui64_from_bytes(originator), eui64_from_bytes(recipient), int.from_bytes(transaction[1:]))
        signature = reader.counted() if reader else None
        message = cls(
            Flag(transaction[0]), heading, int.from_bytes(other[:2]), payload, time, other[2:], signature, mac
        )
        if message.encode() != octets:
            raise ProtocolError("the message has octets that the GBCS does not allow")
        return message

    def signed(self, key: EllipticKey) -> Self:
        r, s = decode_dss_signature(key.sign(self._signed_part, _ECDSA))
        return replace(self, signature=r.to_bytes(_SCALAR) + s.to_bytes(_SCALAR))

    def is_signed_by(self, key: ec.EllipticCurvePublicKey) -> bool:
        if not self.signature or len(self.signature) != 2 * _SCALAR:
            return False
        r, s = int.from_bytes(self.signature[:_SCALAR]), int.from_bytes(self.signature[_SCALAR:])
        try:
            key.verify(encode_dss_signature(r, s), self._signed_part, _ECDSA)
        except InvalidSignature:
            return False
        return True

    def with_mac(self, secret: bytes) -> Self:
        """Return the message with a MAC under a key derived from `secret`.

        A Command's secret is that of the Access Control Broker and the device, whoever its originator is.
        """
        key = _key(secret, self.heading, self._transaction)
        covered = _AUTHENTICATED + bytes(5) + self._without_mac
        return replace(self, mac=AESGCM(key).encrypt(_vector(self.heading), b"", covered)[:_TAG])

    def has_mac_of(self, secret: bytes) -> bool:
        return hmac.compare_digest(self.mac, self.with_mac(secret).mac)

    @property
    def _transaction(self) -> bytes:
        return bytes([self.flag]) + self.heading.counter.to_bytes(8)

    @property
    def _signed_part(self) -> bytes:
        parties = map(eui64_to_bytes, (self.heading.originator, self.heading.recipient))
        fields = (self._transaction, *parties, self.time, self.code.to_bytes(2) + self.further, self.payload)
        return b"".join(map(with_length, fields))

    @property
    def _without_mac(self) -> bytes:
        return _SIGNED + self._signed_part + (b"" if self.signature is None else with_length(self.signature))


def next_counter(last: int, now: datetime) -> int:
    """Return the counter for the DCC's next Command of its own.

    It goes by the clock, so that no restore of a database can take it back.
    """
    return max(last + 1, int(now.timestamp()) * 1_000_000)


def agree(ours: EllipticKey, theirs: ec.EllipticCurvePublicKey) -> bytes:
    """Return the shared secret of two parties' key agreement keys.

    Each of their messages gets a key of its own from it.
    """
    return ours.exchange(ec.ECDH(), theirs)


def encrypt(plain: bytes, secret: bytes, heading: Heading) -> bytes:
    key = _key(secret, heading, heading.encryption_transaction)
    sealed = AESGCM(key).encrypt(_vector(heading), plain, _ENCRYPTED)
    return _ENCRYPTED + _NO_INVOCATION_COUNTER + sealed[: len(plain) + _TAG]


def decrypt(protected: bytes, secret: bytes, heading: Heading) -> bytes:
    """Decrypt what `encrypt` made, or raise ProtocolError if it was not encrypted for this secret."""
    sealed, key = protected[5:], _key(secret, heading, heading.encryption_transaction)
    try:
        opening = Cipher(algorithms.AES(key), modes.GCM(_vector(heading), sealed[-_TAG:], _TAG)).decryptor()
        opening.authenticate_additional_data(_ENCRYPTED)
        return opening.update(sealed[:-_TAG]) + opening.finalize()
    except (InvalidTag, ValueError):
        raise ProtocolError("it was not encrypted for this key") from None


def _key(secret: bytes, heading: Heading, transaction: bytes) -> bytes:
    """Derive one message's key, by the single-step derivation of NIST SP 800-56A."""
    parties = eui64_to_bytes(heading.originator) + with_length(transaction) + eui64_to_bytes(heading.recipient)
    return hashlib.sha256((1).to_bytes(4) + secret + _AES_GCM_128 + parties).digest()[:16]


def _vector(heading: Heading) -> bytes:
    return eui64_to_bytes(heading.originator) + _NO_INVOCATION_COUNTER
