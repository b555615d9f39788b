"""The DLMS ACCESS service, in which an electricity meter and a hub take several gets, sets and actions at once."""

from abc import abstractmethod
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from typing import ClassVar, NamedTuple, Self

from devices.protocols import axdr
from devices.protocols.axdr import Data
from devices.protocols.gbcs.base import Command, Reply
from devices.protocols.gbcs.messages import Heading, Message
from devices.protocols.octets import Reader, encode_length

_REQUEST, _RESPONSE = 0xD9, 0xDA
_BREAK_ON_ERROR = 0x20
_TRUE = bytes([axdr.Type.BOOLEAN, 0xFF])
_NO_ZONE_OR_STATUS = bytes.fromhex("8000ff")
_TARGET = 10
ANY_TIME = b"\xff" * 9 + _NO_ZONE_OR_STATUS
SUCCESS, HARDWARE_FAULT, OTHER_REASON = 0, 1, 250


class Service(IntEnum):
    """The kind of one operation in an ACCESS request."""

    GET = 1
    SET = 2
    ACTION = 3


class Target(NamedTuple):
    """An attribute or a method of one object."""

    service: Service
    class_id: int
    logical_name: str
    number: int

    def encode(self) -> bytes:
        name = bytes(map(int, self.logical_name.split(".")))
        return bytes([self.service]) + self.class_id.to_bytes(2) + name + bytes([self.number])


def date_time(moment: datetime) -> bytes:
    """Encode a moment as a COSEM date-time in UTC, with no day of the week."""
    utc = moment.astimezone(UTC)
    clock = bytes([utc.month, utc.day, 0xFF, utc.hour, utc.minute, utc.second, 0])
    return utc.year.to_bytes(2) + clock + _NO_ZONE_OR_STATUS


def _opening(tag: int, heading: Heading) -> bytes:
    """Return the first octets of an ACCESS request or response.

    The invoke ID is the end of the counter, and there is no date-time.
    """
    return bytes([tag, _BREAK_ON_ERROR]) + heading.counter.to_bytes(8)[-3:] + b"\0"


def _listed(parts: list[bytes]) -> bytes:
    return encode_length(len(parts)) + b"".join(parts)


def _values(data: tuple[Data, ...]) -> bytes:
    return _listed([_TRUE if each is True else axdr.encode(each) for each in data])


def _read_values(reader: Reader) -> tuple[Data, ...]:
    return tuple(axdr.decode(reader) for _ in range(reader.length()))


@dataclass(frozen=True)
class Results(Reply):
    """A value and a result for each of the Command's targets."""

    data: tuple[Data, ...]
    results: tuple[tuple[Service, int], ...]

    @property
    def succeeded(self) -> bool:
        return all(result == SUCCESS for _, result in self.results)

    def write(self, heading: Heading) -> bytes:
        return _opening(_RESPONSE, heading) + b"\0" + _values(self.data) + _listed([*map(bytes, self.results)])

    @classmethod
    def read(cls, response: Message) -> Self:
        reader = Reader(response.payload)
        reader.expect(*_opening(_RESPONSE, response.heading), 0)
        data = _read_values(reader)
        return cls(data, tuple((Service(reader.number()), reader.number()) for _ in range(reader.length())))

    def __str__(self) -> str:
        return "success" if self.succeeded else f"DLMS results {', '.join(str(each) for _, each in self.results)}"


class AccessCommand(Command):
    """A Command whose payload is an ACCESS request on a fixed list of targets."""

    targets: ClassVar[tuple[Target, ...]]
    replies: ClassVar[type[Results]] = Results

    @abstractmethod
    def data(self, heading: Heading) -> tuple[Data, ...]:
        """Return one value to send for each target."""

    def write(self, heading: Heading) -> bytes:
        targets = _listed([each.encode() for each in self.targets])
        return _opening(_REQUEST, heading) + targets + _values(self.data(heading))

    @classmethod
    def data_in(cls, message: Message) -> tuple[Data, ...]:
        """Return the value that a received Command has for each target."""
        reader = Reader(message.payload)
        reader.expect(*_opening(_REQUEST, message.heading))
        reader.take(_TARGET * reader.length())
        return axdr.fields(_read_values(reader), len(cls.targets))

    @classmethod
    def read_reply(cls, response: Message) -> Results:
        reply = cls.replies.read(response)
        axdr.fields(reply.data, len(cls.targets))
        axdr.fields(reply.results, len(cls.targets))
        return reply

    def reply(self, *last_values: Data, result: int = SUCCESS) -> Results:
        """Build the device's Reply, with the same result for every target.

        The last targets get `last_values`, and the others null.
        """
        data = (None,) * (len(self.targets) - len(last_values)) + last_values
        return self.replies(data, tuple((each.service, result) for each in self.targets))
