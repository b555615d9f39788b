"""The wrapper that carries DLMS/COSEM over TCP (IEC 62056-47)."""

import struct
from collections.abc import Callable
from typing import NamedTuple, Self

from devices.protocols.octets import ProtocolError

LARGEST_APDU = 4096

_HEADER = struct.Struct(">HHHH")
_VERSION = 1


class Frame(NamedTuple):
    """One APDU, with the wrapper addresses of its sender and its recipient."""

    source: int
    destination: int
    apdu: bytes

    def encode(self) -> bytes:
        return _HEADER.pack(_VERSION, self.source, self.destination, len(self.apdu)) + self.apdu

    @classmethod
    def read(cls, read: Callable[[int], bytes]) -> Self | None:
        """Read one frame, or return None if the stream ends first.

        `read` returns as many bytes as it is asked for, unless the stream ends.
        """
        header = read(_HEADER.size)
        if len(header) < _HEADER.size:
            return None
        version, source, destination, length = _HEADER.unpack(header)
        if version != _VERSION or not 0 < length <= LARGEST_APDU:
            raise ProtocolError(f"a wrapper of version {version} and length {length} is not supported")
        apdu = read(length)
        return cls(source, destination, apdu) if len(apdu) == length else None
