"""Reading and writing the lengths and tags that BER and A-XDR share."""


class ProtocolError(Exception):
    """These bytes are not what the protocol allows."""


def with_length(content: bytes) -> bytes:
    return encode_length(len(content)) + content


def encode_length(length: int) -> bytes:
    if length < 0x80:
        return bytes([length])
    size = (length.bit_length() + 7) // 8
    return bytes([0x80 | size]) + length.to_bytes(size)


def tagged(tag: int, content: bytes) -> bytes:
    return bytes([tag]) + with_length(content)


class Reader:
    """A cursor over bytes, which raises ProtocolError if they end too soon. It is true while any are left."""

    def __init__(self, octets: bytes) -> None:
        self._octets = octets
        self._place = 0

    def __bool__(self) -> bool:
        return self._place < len(self._octets)

    def take(self, count: int) -> bytes:
        if self._place + count > len(self._octets):
            raise ProtocolError("the message ends too soon")
        self._place += count
        return self._octets[self._place - count : self._place]

    def number(self, size: int = 1) -> int:
        return int.from_bytes(self.take(size))

    def length(self) -> int:
        first = self.number()
        return first if first < 0x80 else self.number(first & 0x7F)

    def counted(self) -> bytes:
        """Read a length, and then return that many octets."""
        return self.take(self.length())

    def expect(self, *octets: int) -> None:
        """Take these octets, or raise ProtocolError if others come next."""
        if (found := self.take(len(octets))) != bytes(octets):
            raise ProtocolError(f"expected {bytes(octets).hex()}, found {found.hex()}")

    def rest(self) -> bytes:
        return self.take(len(self._octets) - self._place)
