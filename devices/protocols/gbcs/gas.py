"""A gas meter's own use cases: its clock (GCS28), and its MPRN (GCS41), which is set by a ZigBee command."""

import struct
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from typing import Self

from devices.protocols.gbcs import ber
from devices.protocols.gbcs.base import Command, Reply, in_words
from devices.protocols.gbcs.codes import UseCase
from devices.protocols.gbcs.messages import Heading, Message
from devices.protocols.octets import Reader

_ONE_COMPONENT = bytes.fromhex("0109 01 01 0708")
"""The header of a ZigBee payload.

It gives the Smart Energy profile, one component, that it is the last, and the Device Management cluster.
"""
_UPDATE_SITE_ID = 0x03
_REQUEST = bytes([0x09, 0, _UPDATE_SITE_ID])
_DEFAULT_RESPONSE = bytes([0, 0, 0x0B, _UPDATE_SITE_ID])
_EVENT = struct.Struct("<III")
"""The layout of three fields: the issuer's event ID, when it is to take effect, and the provider."""
_ZIGBEE_EPOCH, _SECOND = datetime(2000, 1, 1, tzinfo=UTC), timedelta(seconds=1)


class TimeStatus(IntEnum):
    """How far a gas meter trusts its clock."""

    RELIABLE = 0
    INVALID = 1
    UNRELIABLE = 2


@dataclass(frozen=True)
class GasClock(Reply):
    """The Reply to GCS28: the meter's time, and whether it is reliable."""

    time: datetime
    status: TimeStatus

    @property
    def succeeded(self) -> bool:
        return self.status is TimeStatus.RELIABLE

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(ber.time(self.time), ber.integer(self.status))

    def __str__(self) -> str:
        return f"the time is {self.time}, and {in_words(self.status)}"


@dataclass(frozen=True)
class SetGasClock(Command):
    """The GCS28 Command: the meter takes its hub's time, if that is between `earliest` and `latest`."""

    code = UseCase.GCS28
    earliest: datetime
    latest: datetime

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(ber.time(self.earliest), ber.time(self.latest))

    @classmethod
    def read(cls, message: Message) -> Self:
        fields = ber.Fields(message.payload).sequence()
        return cls(fields.time(), fields.time())

    @classmethod
    def read_reply(cls, response: Message) -> GasClock:
        fields = ber.Fields(response.payload).sequence()
        return GasClock(fields.time(), TimeStatus(fields.integer()))

    def showing(self, time: datetime, *, is_reliable: bool) -> GasClock:
        """Build the meter's Reply, which shows this time and whether it is reliable."""
        return GasClock(time, TimeStatus.RELIABLE if is_reliable else TimeStatus.UNRELIABLE)


def _component(frame: bytes) -> bytes:
    return _ONE_COMPONENT + len(frame).to_bytes(2) + frame


def _frame_in(payload: bytes, opening: bytes) -> Reader:
    reader = Reader(payload)
    reader.expect(*_ONE_COMPONENT)
    frame = Reader(reader.take(reader.number(2)))
    frame.expect(*opening)
    return frame


@dataclass(frozen=True)
class ZigbeeStatus(Reply):
    """A Reply that is a ZigBee Default Response, whose status is 0 for success."""

    status: int = 0

    @property
    def succeeded(self) -> bool:
        return self.status == 0

    def write(self, heading: Heading) -> bytes:
        return _component(_DEFAULT_RESPONSE + bytes([self.status]))

    def __str__(self) -> str:
        return "success" if self.succeeded else f"ZigBee status {self.status:02X}"


@dataclass(frozen=True)
class SetMprn(Command):
    """The GCS41 Command, which sets a gas meter's MPRN."""

    code = UseCase.GCS41
    mprn: str
    issued_at: datetime

    def write(self, heading: Heading) -> bytes:
        event = _EVENT.pack((self.issued_at - _ZIGBEE_EPOCH) // _SECOND, 0, 0)
        return _component(_REQUEST + event + bytes([len(self.mprn)]) + self.mprn.encode())

    @classmethod
    def read(cls, message: Message) -> Self:
        frame = _frame_in(message.payload, _REQUEST)
        event_id, _, _ = _EVENT.unpack(frame.take(_EVENT.size))
        return cls(frame.take(frame.number()).decode(), _ZIGBEE_EPOCH + event_id * _SECOND)

    @classmethod
    def read_reply(cls, response: Message) -> ZigbeeStatus:
        return ZigbeeStatus(_frame_in(response.payload, _DEFAULT_RESPONSE).number())
