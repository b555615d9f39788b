"""The xDLMS InitiateRequest and its response, in which each end of an association says what it can do."""

from enum import IntFlag
from typing import NamedTuple, Self

from devices.protocols.octets import ProtocolError, Reader
from devices.protocols.wrapper import LARGEST_APDU

_REQUEST, _RESPONSE, _VERSION = 0x01, 0x08, 6
_CONFORMANCE_HEAD = bytes.fromhex("5F1F0400")
_LOGICAL_NAMES = b"\x00\x07"


class Conformance(IntFlag):
    """The services that one end of an association offers. Bit 0 of the standard's 24 is the most significant."""

    GENERAL_PROTECTION = 1 << 22
    BLOCKS_WITH_GET = 1 << 12
    BLOCKS_WITH_SET = 1 << 11
    BLOCKS_WITH_ACTION = 1 << 10
    MULTIPLE_REFERENCES = 1 << 9
    DATA_NOTIFICATION = 1 << 7
    GET = 1 << 4
    SET = 1 << 3
    SELECTIVE_ACCESS = 1 << 2
    ACTION = 1


ALL_THAT_WE_SPEAK = Conformance(sum(Conformance))


class Terms(NamedTuple):
    """The services and the message size that one end of an association proposes or agrees to."""

    conformance: Conformance = ALL_THAT_WE_SPEAK
    largest_apdu: int = LARGEST_APDU
    """The length of the longest APDU that the sender of these terms will take."""

    def as_request(self) -> bytes:
        return bytes([_REQUEST, 0, 0, 0]) + self._encode()

    def as_response(self) -> bytes:
        return bytes([_RESPONSE, 0]) + self._encode() + _LOGICAL_NAMES

    @classmethod
    def of_request(cls, apdu: bytes) -> Self:
        reader = Reader(apdu)
        reader.expect(_REQUEST)
        if reader.number():
            reader.counted()  # A dedicated key.
        for _ in ("response-allowed", "quality of service"):
            reader.take(bool(reader.number()))
        return cls._decode(reader)

    @classmethod
    def of_response(cls, apdu: bytes) -> Self:
        reader = Reader(apdu)
        reader.expect(_RESPONSE)
        reader.take(bool(reader.number()))  # The quality of service.
        return cls._decode(reader)

    def _encode(self) -> bytes:
        return bytes([_VERSION]) + _CONFORMANCE_HEAD + self.conformance.to_bytes(3) + self.largest_apdu.to_bytes(2)

    @classmethod
    def _decode(cls, reader: Reader) -> Self:
        reader.expect(_VERSION, _CONFORMANCE_HEAD[0])
        length = reader.number()
        if length == _CONFORMANCE_HEAD[1]:  # Older meters leave out this second octet of the tag.
            length = reader.number()
        if length != _CONFORMANCE_HEAD[2]:
            raise ProtocolError("the conformance block is not 24 bits long")
        conformance = Conformance(reader.number(4) & ALL_THAT_WE_SPEAK)
        return cls(conformance, min(reader.number(2) or LARGEST_APDU, LARGEST_APDU))  # 0 means that there is no limit.
