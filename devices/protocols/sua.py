"""Our own form of the Single Use Authorisation instruction that rotates a device's key (TMAD Tables C5, C6).

The device makes a P-256 key pair for each rotation, and its new key is agreed between that and the DCO's key. So the
DCO can always find a device's key again from the public key that the device shows.
"""

import hmac
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from devices.protocols.octets import ProtocolError, Reader, with_length
from security.private_keys import EllipticKey


def point(key: EllipticKey) -> bytes:
    """Return the key's public half as 0x04 || X || Y (Table 11.3B)."""
    return key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)


def public_key(encoded: bytes) -> ec.EllipticCurvePublicKey:
    try:
        return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), encoded)
    except ValueError as error:
        raise ProtocolError("this is not a point on P-256") from error


def agree(own: EllipticKey, other: bytes, serial: str) -> bytes:
    """Derive a device's SUA key from one side's private key, the other's public key, and its serial number."""
    return HKDF(hashes.SHA256(), 16, None, f"SUA {serial}".encode()).derive(own.exchange(ec.ECDH(), public_key(other)))


@dataclass(frozen=True)
class Instruction:
    """An instruction to one device to rotate its SUA key. It can be used once, before it expires."""

    serial: str
    dco_public_key: bytes
    expires: datetime
    nonce: bytes

    @classmethod
    def fresh(cls, serial: str, dco_public_key: bytes, expires: datetime) -> Self:
        return cls(serial, dco_public_key, expires, os.urandom(16))

    def authorise(self, key: bytes) -> bytes:
        """Return the encoded instruction, followed by its Single Use Authorisation Code under `key`."""
        expires = int(self.expires.timestamp()).to_bytes(4)
        body = with_length(self.serial.encode()) + with_length(self.dco_public_key) + expires + self.nonce
        return body + hmac.digest(key, body, "sha256")

    @classmethod
    def authenticate(cls, octets: bytes, key: bytes) -> Self:
        """Decode an instruction, or raise ProtocolError if its code was not made with this key."""
        body, code = octets[:-32], octets[-32:]
        if not hmac.compare_digest(code, hmac.digest(key, body, "sha256")):
            raise ProtocolError("the authorisation code was not made with this key")
        reader = Reader(body)
        serial, dco_public_key = reader.counted().decode(errors="replace"), reader.counted()
        return cls(serial, dco_public_key, datetime.fromtimestamp(reader.number(4), UTC), reader.take(16))
