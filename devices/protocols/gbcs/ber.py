"""The ASN.1 of GBCS payloads. We write DER. Devices write some lengths longer than DER allows, so we read BER."""

from collections.abc import Iterator
from datetime import UTC, datetime

from devices.protocols.octets import ProtocolError, Reader, tagged
from domain.identifiers import eui64_from_bytes, eui64_to_bytes

INTEGER, BIT_STRING, OCTET_STRING, NULL, ENUMERATED, TIME, SEQUENCE = 0x02, 0x03, 0x04, 0x05, 0x0A, 0x18, 0x30
_TIME = "%Y%m%d%H%M%S"


def integer(value: int, tag: int = INTEGER) -> bytes:
    return tagged(tag, value.to_bytes(value.bit_length() // 8 + 1))


def octets(value: bytes) -> bytes:
    return tagged(OCTET_STRING, value)


def identifier(eui64: str) -> bytes:
    return octets(eui64_to_bytes(eui64))


def time(moment: datetime) -> bytes:
    return tagged(TIME, f"{moment.astimezone(UTC):{_TIME}}Z".encode())


def sequence(*parts: bytes, tag: int = SEQUENCE) -> bytes:
    return tagged(tag, b"".join(parts))


class Fields:
    """A reader that takes BER values one after another.

    Each method that takes one raises ProtocolError if the next is not of its kind.
    """

    def __init__(self, content: bytes) -> None:
        reader = Reader(content)
        self._values = list[tuple[int, bytes]]()
        while reader:
            self._values.append((reader.number(), reader.counted()))

    def __iter__(self) -> Iterator["Fields"]:
        """Yield a reader for each member of a SEQUENCE OF SEQUENCE."""
        while self._values:
            yield self.sequence()

    def has(self, tag: int) -> bool:
        """Return whether the next value has this tag."""
        return bool(self._values) and self._values[0][0] == tag

    def take(self, tag: int) -> bytes:
        if not self.has(tag):
            raise ProtocolError(f"expected a value with the tag {tag:02x}")
        return self._values.pop(0)[1]

    def whole(self) -> bytes:
        """Take the next SEQUENCE and return it still encoded, as for a certificate."""
        return tagged(SEQUENCE, self.take(SEQUENCE))

    def sequence(self, tag: int = SEQUENCE) -> "Fields":
        return Fields(self.take(tag))

    def integer(self, tag: int = INTEGER) -> int:
        return int.from_bytes(self.take(tag))

    def octets(self) -> bytes:
        return self.take(OCTET_STRING)

    def identifier(self) -> str:
        return eui64_from_bytes(self.octets())

    def time(self) -> datetime:
        return datetime.strptime(self.take(TIME).decode(), f"{_TIME}%z")
