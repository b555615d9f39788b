"""Opening and closing an Application Association (IEC 62056-5-3), with logical names and no security or HLS-GMAC."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from devices.protocols.initiate import Terms
from devices.protocols.octets import ProtocolError, Reader, tagged

AARQ, AARE, RLRQ, RLRE = 0x60, 0x61, 0x62, 0x63
CHALLENGE_LENGTHS = range(8, 65)

_DLMS_UA = bytes.fromhex("6085740508")
_PLAIN, _CIPHERED, _GMAC = _DLMS_UA + b"\x01\x01", _DLMS_UA + b"\x01\x03", _DLMS_UA + b"\x02\x05"
_AUTHENTICATION_SELECTED = b"\x07\x80"
_ACCEPTED, _REJECTED, _REJECTED_FOR_NOW = b"\x00", b"\x01", b"\x02"

INITIATE_REQUEST = Terms().as_request()
INITIATE_RESPONSE = Terms().as_response()
RELEASE_REQUEST = tagged(RLRQ, b"\x80\x01\x00")
RELEASE_RESPONSE = tagged(RLRE, b"\x80\x01\x00")


class Diagnostic(IntEnum):
    """The reason that an AARE gives for its result."""

    NONE = 0
    NO_REASON_GIVEN = 1
    AUTHENTICATION_FAILURE = 13
    AUTHENTICATION_REQUIRED = 14


def _components(apdu: bytes, tag: int) -> dict[int, bytes]:
    outer = Reader(apdu)
    outer.expect(tag)
    reader, components = Reader(outer.counted()), {}
    while reader:
        component = reader.number()
        components[component] = reader.counted()
    return components


def _inner(components: dict[int, bytes], tag: int) -> bytes:
    """Return the content of an explicitly tagged component, or no bytes if it is absent."""
    return Reader(components[tag][1:]).counted() if tag in components else b""


@dataclass(frozen=True)
class AssociationRequest:
    """An AARQ, with which a client asks to open an association."""

    initiate: bytes
    system_title: bytes = b""
    challenge: bytes = b""
    """The client's challenge to the device, which is given only with HLS-GMAC."""

    def encode(self) -> bytes:
        parts = tagged(0xA1, tagged(0x06, _CIPHERED if self.challenge else _PLAIN))
        if self.challenge:
            parts += tagged(0xA6, tagged(0x04, self.system_title)) + tagged(0x8A, _AUTHENTICATION_SELECTED)
            parts += tagged(0x8B, _GMAC) + tagged(0xAC, tagged(0x80, self.challenge))
        return tagged(AARQ, parts + tagged(0xBE, tagged(0x04, self.initiate)))

    @classmethod
    def decode(cls, apdu: bytes) -> Self:
        components = _components(apdu, AARQ)
        request = cls(_inner(components, 0xBE), _inner(components, 0xA6), _inner(components, 0xAC))
        proposed = _inner(components, 0xA1), components.get(0x8B)
        if proposed == (_PLAIN, None) and not request.challenge:
            return request
        is_complete = len(request.system_title) == 8 and len(request.challenge) in CHALLENGE_LENGTHS
        if proposed == (_CIPHERED, _GMAC) and is_complete:
            return request
        raise ProtocolError("only logical names, with no security or with ciphering and HLS-GMAC, are supported")


@dataclass(frozen=True)
class AssociationResponse:
    """An AARE, with which a device accepts or rejects an association."""

    accepted: bool
    diagnostic: int = Diagnostic.NONE
    initiate: bytes = b""
    system_title: bytes = b""
    challenge: bytes = b""
    is_transient: bool = False
    """Whether a refusal is only for now."""

    def encode(self) -> bytes:
        result = _ACCEPTED if self.accepted else _REJECTED_FOR_NOW if self.is_transient else _REJECTED
        parts = tagged(0xA1, tagged(0x06, _CIPHERED if self.challenge else _PLAIN))
        parts += tagged(0xA2, tagged(0x02, result))
        parts += tagged(0xA3, tagged(0xA1, tagged(0x02, bytes([self.diagnostic]))))
        if self.challenge:
            parts += tagged(0xA4, tagged(0x04, self.system_title)) + tagged(0x88, _AUTHENTICATION_SELECTED)
            parts += tagged(0x89, _GMAC) + tagged(0xAA, tagged(0x80, self.challenge))
        return tagged(AARE, parts + (tagged(0xBE, tagged(0x04, self.initiate)) if self.initiate else b""))

    @classmethod
    def decode(cls, apdu: bytes) -> Self:
        components = _components(apdu, AARE)
        return cls(
            accepted=_inner(components, 0xA2) == _ACCEPTED,
            is_transient=_inner(components, 0xA2) == _REJECTED_FOR_NOW,
            diagnostic=int.from_bytes(components.get(0xA3, b"")[-1:]),
            initiate=_inner(components, 0xBE),
            system_title=_inner(components, 0xA4),
            challenge=_inner(components, 0xAA),
        )
