"""The GET, SET and ACTION services, in their normal form (IEC 62056-5-3)."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

from devices.protocols import axdr
from devices.protocols.axdr import Data
from devices.protocols.octets import ProtocolError, Reader

EXCEPTION = 0xD8
NOT_ALLOWED = bytes([EXCEPTION, 1, 1])
"""An exception response: service not allowed, operation not possible."""

_NORMAL = 1
_RESPONSE = 4  # A response's tag is its request's, plus this.


class Service(IntEnum):
    GET = 0xC0
    SET = 0xC1
    ACTION = 0xC3


class Status(IntEnum):
    SUCCESS = 0
    DENIED = 3
    UNDEFINED = 4
    TYPE_UNMATCHED = 12
    OTHER_REASON = 250


class Member(NamedTuple):
    """An attribute or a method of one object."""

    class_id: int
    obis: str
    number: int


@dataclass(frozen=True)
class Request:
    service: Service
    member: Member
    data: Data = None
    invoke_id: int = 0xC1

    def encode(self) -> bytes:
        class_id, obis, number = self.member
        head = bytes([self.service, _NORMAL, self.invoke_id, *class_id.to_bytes(2), *map(int, obis.split(".")), number])
        if self.service is Service.GET:
            return head + b"\x00"
        return head + bytes([self.service is Service.ACTION]) + axdr.encode(self.data)

    @classmethod
    def decode(cls, apdu: bytes) -> Self:
        reader = Reader(apdu)
        if (tag := reader.number()) not in tuple(Service):
            raise ProtocolError(f"service {tag:#x} is not supported")
        reader.expect(_NORMAL)
        service, invoke_id = Service(tag), reader.number()
        member = Member(reader.number(2), ".".join(map(str, reader.take(6))), reader.number())
        present = bool(reader) and reader.number()
        if present and service is not Service.ACTION:
            raise ProtocolError("selective access is not supported")
        return cls(service, member, axdr.decode(reader) if present or service is Service.SET else None, invoke_id)


@dataclass(frozen=True)
class Response:
    status: int = Status.SUCCESS
    data: Data = None

    def encode(self, request: Request) -> bytes:
        head = bytes([request.service + _RESPONSE, _NORMAL, request.invoke_id])
        if request.service is Service.GET:
            return head + (bytes([1, self.status]) if self.status else b"\x00" + axdr.encode(self.data))
        if request.service is Service.SET:
            return head + bytes([self.status])
        return head + bytes([self.status]) + (b"\x00" if self.data is None else b"\x01\x00" + axdr.encode(self.data))

    @classmethod
    def decode(cls, apdu: bytes, request: Request) -> Self:
        reader = Reader(apdu)
        reader.expect(request.service + _RESPONSE, _NORMAL, request.invoke_id)
        if request.service is not Service.GET:
            status = reader.number()
            if status or request.service is Service.SET or not reader.number():
                return cls(status)
        return cls(reader.number()) if reader.number() else cls(data=axdr.decode(reader))
