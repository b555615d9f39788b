"""The GET, SET and ACTION services, in their normal form (IEC 62056-5-3)."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Self

from devices.protocols import axdr
from devices.protocols.axdr import Data
from devices.protocols.octets import ProtocolError, Reader

EXCEPTION = 0xD8
NOT_ALLOWED = bytes([EXCEPTION, 1, 1])
"""An exception response: service not allowed, operation not possible."""
SERVICE_ERROR = 0x0E
DATA_NOTIFICATION, EVENT_NOTIFICATION = 0x0F, 0xC2

_NORMAL = 1
_BY_RANGE = 1
_INVOKE_ID = 0x0F  # The other bits of that octet are the priority and the service class.
_RESPONSE = 4  # A response's tag is its request's, plus this.


class Service(IntEnum):
    """An xDLMS service, whose value is the tag of its request."""

    GET = 0xC0
    SET = 0xC1
    ACTION = 0xC3


class AccessResult(IntEnum):
    """The result that a device gives for a GET, a SET or an ACTION."""

    SUCCESS = 0
    TEMPORARY_FAILURE = 2
    DENIED = 3
    UNDEFINED = 4
    TYPE_UNMATCHED = 12
    OTHER_REASON = 250


class Member(NamedTuple):
    """An attribute or a method of one object."""

    class_id: int
    obis: str
    number: int

    def encode(self) -> bytes:
        return bytes([*self.class_id.to_bytes(2), *map(int, self.obis.split(".")), self.number])


def read_member(reader: Reader) -> Member:
    return Member(reader.number(2), ".".join(map(str, reader.take(6))), reader.number())


def data_notification(body: Data) -> bytes:
    """Encode a data-notification, with no invoke ID and no time."""
    return bytes([DATA_NOTIFICATION, 0, 0, 0, 0, 0]) + axdr.encode(body)


def is_unasked(apdu: bytes) -> bool:
    """Return whether the APDU is a notification, and so no answer to a request."""
    return bool(apdu) and apdu[0] in (DATA_NOTIFICATION, EVENT_NOTIFICATION)


@dataclass(frozen=True)
class Request:
    """A GET, SET or ACTION request on one attribute or method."""

    service: Service
    member: Member
    data: Data = None
    """The value for a SET, the argument of an ACTION, or the range that a GET selects, if any."""
    invoke_id: int = 0xC1
    data_type: int | None = field(default=None, compare=False)
    """The A-XDR type tag that `data` had when it was received."""

    def response_head(self, form: int = _NORMAL) -> bytes:
        return bytes([self.service + _RESPONSE, form, self.invoke_id])

    def encode(self) -> bytes:
        head = bytes([self.service, _NORMAL, self.invoke_id]) + self.member.encode()
        if self.service is Service.GET:
            return head + (b"\x00" if self.data is None else bytes([1, _BY_RANGE]) + axdr.encode(self.data))
        return head + bytes([self.service is Service.ACTION]) + axdr.encode(self.data)

    @classmethod
    def decode(cls, apdu: bytes) -> Self:
        reader = Reader(apdu)
        if (tag := reader.number()) not in tuple(Service):
            raise ProtocolError(f"service {tag:#x} is not supported")
        reader.expect(_NORMAL)
        service, invoke_id = Service(tag), reader.number()
        member = read_member(reader)
        present = bool(reader) and reader.number()
        if present and service is not Service.ACTION and (service, reader.number()) != (Service.GET, _BY_RANGE):
            raise ProtocolError("selective access is supported only by range, and only in a GET")
        if not (present or service is Service.SET):
            return cls(service, member, None, invoke_id)
        octets = reader.rest()
        return cls(service, member, axdr.decode(Reader(octets)), invoke_id, octets[0])


def read_response_head(reader: Reader, request: Request) -> int:
    """Return which of its service's forms the response has."""
    reader.expect(request.service + _RESPONSE)
    form, invoke_id = reader.take(2)
    if (invoke_id ^ request.invoke_id) & _INVOKE_ID:
        raise ProtocolError("it answers another request")
    return form


@dataclass(frozen=True)
class Response:
    """A device's result for one request, and any data that it returned."""

    status: int = AccessResult.SUCCESS
    data: Data = None

    def encode(self, request: Request) -> bytes:
        head = request.response_head()
        if request.service is Service.GET:
            return head + (bytes([1, self.status]) if self.status else b"\x00" + axdr.encode(self.data))
        if request.service is Service.SET:
            return head + bytes([self.status])
        return head + bytes([self.status]) + (b"\x00" if self.data is None else b"\x01\x00" + axdr.encode(self.data))

    @classmethod
    def decode(cls, apdu: bytes, request: Request) -> Self:
        reader = Reader(apdu)
        if (form := read_response_head(reader, request)) != _NORMAL:
            raise ProtocolError(f"form {form} of the response is not one that was asked for")
        if request.service is not Service.GET:
            status = reader.number()
            if status or request.service is Service.SET or not (reader and reader.number()):
                return cls(status)
        if not reader.number():
            return cls(data=axdr.decode(reader))
        # After an ACTION's success, this only says why there is nothing to return. The method has run.
        return cls(reader.number() if request.service is Service.GET else AccessResult.SUCCESS)
