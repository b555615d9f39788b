"""A firmware image as a supplier sends it (SRPD 2.2): an OTA Header, the Manufacturer Image, and a signature.

The header is ZigBee's. After the Manufacturer Image come an octet that forces a replacement, the signature's length,
and the supplier's ECDSA signature of the Manufacturer Image, as r and s.
"""

import hashlib
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from devices.protocols.octets import ProtocolError

_HEADER = struct.Struct("<IHHHHHIH32sI")
_MAGIC, _HEADER_VERSION, _ZIGBEE_PRO = 0x0BEEF11E, 0x0100, 2
_HALF = 32
_TRAILER = 2 + 2 * _HALF


@dataclass(frozen=True)
class OtaImage:
    """A firmware image, with its manufacturer, its version and the supplier's signature."""

    manufacturer: str
    """The manufacturer's code in hex, as on the Central Products List. `version` is in hex too."""
    version: str
    manufacturer_image: bytes
    signature: bytes
    """The supplier's signature of the Manufacturer Image, in DER."""

    @cached_property
    def hash(self) -> bytes:
        return hashlib.sha256(self.manufacturer_image).digest()

    def encode(self) -> bytes:
        size = _HEADER.size + len(self.manufacturer_image) + _TRAILER
        manufacturer, version = int(self.manufacturer, 16), int(self.version, 16)
        header = _HEADER.pack(
            _MAGIC, _HEADER_VERSION, _HEADER.size, 0, manufacturer, 0, version, _ZIGBEE_PRO, b"", size
        )
        r, s = decode_dss_signature(self.signature)
        return header + self.manufacturer_image + bytes([0, 2 * _HALF]) + r.to_bytes(_HALF) + s.to_bytes(_HALF)

    @classmethod
    def decode(cls, octets: bytes) -> Self:
        if len(octets) <= _HEADER.size + _TRAILER:
            raise ProtocolError("the image is too short")
        magic, _, header_length, _, manufacturer, _, version, _, _, size = _HEADER.unpack_from(octets)
        if magic != _MAGIC or size != len(octets) or not _HEADER.size <= header_length < size - _TRAILER:
            raise ProtocolError("the image has no OTA Header that fits it")
        trailer = octets[-_TRAILER:]
        if trailer[1] != 2 * _HALF:
            raise ProtocolError("the image does not end in a signature")
        r, s = int.from_bytes(trailer[2 : 2 + _HALF]), int.from_bytes(trailer[2 + _HALF :])
        return cls(f"{manufacturer:04X}", f"{version:08X}", octets[header_length:-_TRAILER], encode_dss_signature(r, s))


def activation_order(device_id: str, image_hash: bytes) -> bytes:
    """Return the bytes that the DCO signs to let a device activate an image.

    A device that has the DCO's firmware key needs that signature (TMAD Table B6, ET04).
    """
    return b"activate firmware\n" + device_id.encode() + image_hash
