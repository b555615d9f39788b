"""The Device Logs: who may be on a hub's HAN (CCS01 to CCS03), and which devices are joined (CS03, CS04, GCS59)."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

from devices.protocols.axdr import Data, Enumerated, Type, Typed, expect, fields
from devices.protocols.gbcs import ber
from devices.protocols.gbcs.access import AccessCommand, Service, Target
from devices.protocols.gbcs.base import Command, Reply, StatusReply, in_words
from devices.protocols.gbcs.codes import DeviceKind, UseCase
from devices.protocols.gbcs.messages import Heading, Message
from domain.identifiers import eui64_from_bytes, eui64_to_bytes

_ZIGBEE_CONTROL = 104, "0.0.30.3.0.255"
_AN_INSTALL_CODE, _ANY_DEVICE = Enumerated(1), Enumerated(0)


def _identifier(data: Data) -> str:
    return eui64_from_bytes(expect(data, bytes))


@dataclass(frozen=True)
class AddToHan(AccessCommand):
    """The CCS01 Command, which lets a device that has this install code join the HAN for some seconds."""

    code = UseCase.CCS01
    targets = (
        Target(Service.ACTION, *_ZIGBEE_CONTROL, 1),
        Target(Service.SET, *_ZIGBEE_CONTROL, 3),
        Target(Service.SET, *_ZIGBEE_CONTROL, 2),
    )
    device_id: str
    install_code: bytes
    seconds: int

    def data(self, heading: Heading) -> tuple[Data, ...]:
        device = eui64_to_bytes(self.device_id), _AN_INSTALL_CODE, self.install_code, _ANY_DEVICE
        return device, Typed(Type.LONG_UNSIGNED, self.seconds), True

    @classmethod
    def read(cls, message: Message) -> Self:
        device, seconds, _ = cls.data_in(message)
        device_id, _, install_code, _ = fields(device, 4)
        return cls(_identifier(device_id), expect(install_code, bytes), expect(seconds, int))


@dataclass(frozen=True)
class RemoveFromHan(AccessCommand):
    """The CCS02 Command, which removes a device from a hub's Device Log."""

    code = UseCase.CCS02
    targets = (Target(Service.ACTION, *_ZIGBEE_CONTROL, 2),)
    device_id: str

    def data(self, heading: Heading) -> tuple[Data, ...]:
        return (eui64_to_bytes(self.device_id),)

    @classmethod
    def read(cls, message: Message) -> Self:
        return cls(_identifier(cls.data_in(message)[0]))


class HanLog(NamedTuple):
    """A hub's Device Log."""

    pan_id: bytes
    key_hashes: tuple[tuple[str, bytes], ...]
    """Each device's ID, and the hash of its link key.

    The hash is empty for one that tried to join, and could not.
    """


@dataclass(frozen=True)
class RestoreHan(AccessCommand):
    """The CCS03 Command, which makes a new hub the coordinator of an old one's HAN.

    The devices then rejoin by themselves.
    """

    code = UseCase.CCS03
    targets = (Target(Service.ACTION, *_ZIGBEE_CONTROL, 5),)
    log: HanLog

    def data(self, heading: Heading) -> tuple[Data, ...]:
        return ((self.log.pan_id, [(eui64_to_bytes(device), key) for device, key in self.log.key_hashes]),)

    @classmethod
    def read(cls, message: Message) -> Self:
        pan_id, entries = fields(cls.data_in(message)[0], 2)
        pairs = (fields(each, 2) for each in expect(entries, list))
        key_hashes = tuple((_identifier(device), expect(key, bytes)) for device, key in pairs)
        return cls(HanLog(expect(pan_id, bytes), key_hashes))


class Method(IntEnum):
    """The method by which two devices are joined.

    A is for an electricity meter and a Type 1 Device, C for a gas meter and a PPMID, and B for the rest.
    """

    A_INITIATOR = 0
    A_RESPONDER = 1
    B = 2
    C = 3


_METHOD_CODES = (UseCase.CS03A1, UseCase.CS03A2, UseCase.CS03B, UseCase.CS03C)
METHODS = {
    (DeviceKind.ESME, DeviceKind.PPMID): Method.A_INITIATOR,
    (DeviceKind.ESME, DeviceKind.HCALCS): Method.A_INITIATOR,
    (DeviceKind.PPMID, DeviceKind.ESME): Method.A_RESPONDER,
    (DeviceKind.HCALCS, DeviceKind.ESME): Method.A_RESPONDER,
    (DeviceKind.ESME, DeviceKind.TYPE_2): Method.B,
    (DeviceKind.GSME, DeviceKind.GPF): Method.B,
    (DeviceKind.GPF, DeviceKind.PPMID): Method.B,
    (DeviceKind.GPF, DeviceKind.TYPE_2): Method.B,
    (DeviceKind.GSME, DeviceKind.PPMID): Method.C,
    (DeviceKind.PPMID, DeviceKind.GSME): Method.C,
}
"""The join method for each pair: the device that is commanded, and the one that goes into its log."""


class JoinResult(IntEnum):
    """The result of adding a device to a Device Log."""

    SUCCESS = 0
    WRONG_MESSAGE_CODE = 1
    WRONG_METHOD = 2
    INCOMPATIBLE_WITH_EXISTING_ENTRY = 3
    DEVICE_LOG_FULL = 4
    WRITE_FAILURE = 5
    NO_RESOURCES_FOR_KEY_AGREEMENT = 6
    UNKNOWN_ISSUER = 7
    UNSUPPORTED_SUITE = 8
    BAD_KEY_AGREEMENT_MESSAGE = 9
    BAD_KEY_CONFIRMATION = 10
    INVALID_OR_MISSING_CERTIFICATE = 11
    NO_PARTNER_LINK_KEY = 12
    NO_KEY_AGREEMENT_RESPONSE = 13


class LogEntry(NamedTuple):
    """An entry in the Device Log of a meter, a GPF or a PPMID."""

    device_id: str
    kind: DeviceKind

    def encode(self) -> bytes:
        return ber.identifier(self.device_id) + ber.integer(self.kind)

    @classmethod
    def read(cls, entry: ber.Fields) -> Self:
        return cls(entry.identifier(), DeviceKind(entry.integer()))


@dataclass(frozen=True)
class Join(Command):
    """A CS03 Command, which adds another device to the recipient's Device Log."""

    method: Method
    other: LogEntry
    certificate: bytes = b""
    """The other device's key agreement certificate, which method C needs."""

    @property
    def code(self) -> UseCase:
        return _METHOD_CODES[self.method]

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(ber.integer(self.method), self.other.encode(), self.certificate)

    @classmethod
    def read(cls, message: Message) -> Self:
        given = ber.Fields(message.payload).sequence()
        method, other = Method(given.integer()), LogEntry.read(given)
        return cls(method, other, given.whole() if given.has(ber.SEQUENCE) else b"")

    @classmethod
    def read_reply(cls, response: Message) -> StatusReply:
        return StatusReply.read(response, JoinResult)


class UnjoinResult(IntEnum):
    """The result of removing a device from a Device Log."""

    SUCCESS = 0
    NOT_IN_DEVICE_LOG = 1
    OTHER_FAILURE = 2


@dataclass(frozen=True)
class Unjoin(Command):
    """A CS04 Command, which removes another device from the recipient's Device Log."""

    device_id: str
    is_method_b: bool

    @property
    def code(self) -> UseCase:
        return UseCase.CS04B if self.is_method_b else UseCase.CS04AC

    def write(self, heading: Heading) -> bytes:
        return ber.identifier(self.device_id)

    @classmethod
    def read(cls, message: Message) -> Self:
        return cls(ber.Fields(message.payload).identifier(), message.code == UseCase.CS04B)

    @classmethod
    def read_reply(cls, response: Message) -> StatusReply:
        return StatusReply.read(response, UnjoinResult)


def encode_log(entries: tuple[LogEntry, ...]) -> bytes:
    return ber.sequence(*(ber.sequence(each.encode()) for each in entries))


@dataclass(frozen=True)
class Restored(Reply):
    """The Reply to GCS59, with a result for each entry."""

    outcomes: tuple[tuple[LogEntry, JoinResult], ...]

    @property
    def succeeded(self) -> bool:
        return not any(result for _, result in self.outcomes)

    def write(self, heading: Heading) -> bytes:
        outcomes = (ber.sequence(ber.sequence(entry.encode()), ber.integer(result)) for entry, result in self.outcomes)
        return ber.sequence(ber.sequence(*outcomes))

    def __str__(self) -> str:
        return "; ".join(f"{entry.device_id}: {in_words(result)}" for entry, result in self.outcomes) or "success"


@dataclass(frozen=True)
class RestoreGpfLog(Command):
    """The GCS59 Command, which restores a GPF's Device Log."""

    code = UseCase.GCS59
    entries: tuple[LogEntry, ...]

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(encode_log(self.entries))

    @classmethod
    def read(cls, message: Message) -> Self:
        return cls(tuple(map(LogEntry.read, ber.Fields(message.payload).sequence().sequence())))

    @classmethod
    def read_reply(cls, response: Message) -> Restored:
        outcomes = ber.Fields(response.payload).sequence().sequence()
        return Restored(tuple((LogEntry.read(each.sequence()), JoinResult(each.integer())) for each in outcomes))
