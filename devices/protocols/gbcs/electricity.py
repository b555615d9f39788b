"""An electricity meter's own use cases: its clock (ECS70), its MPANs (ECS39a) and its import registers (ECS17b)."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Self

from devices.protocols import axdr, times
from devices.protocols.axdr import Data, Enumerated, Type, Typed, expect, fields
from devices.protocols.gbcs.access import ANY_TIME, AccessCommand, Results, Service, Target, date_time
from devices.protocols.gbcs.codes import UseCase
from devices.protocols.gbcs.messages import Heading, Message, decrypt, encrypt
from devices.protocols.octets import Reader
from domain.identifiers import eui64_to_bytes
from domain.pieces import pieces

_CLOCK = 8, "0.0.1.0.0.255"
_BY_RADIO = Enumerated(5)
"""The clock base that says that the time comes from the hub."""
_DOUBTFUL = 0x02
_MPAN = 13
_REGISTERS = bytes([0, 0, 94, 44, 34, 10])
_ENCRYPTED, _AGREED_KEY = Enumerated(2), Enumerated(2)
_WH, _VARH = Enumerated(30), Enumerated(32)


class ClockResults(Results):
    """The Reply to ECS70, whose last two values are the time and the clock's status."""

    @property
    def succeeded(self) -> bool:
        return super().succeeded and self.data[-1] == 0

    def __str__(self) -> str:
        if not super().succeeded:
            return super().__str__()
        return f"the time is {times.decode(self.data[-2])}, and {'reliable' if self.succeeded else 'unreliable'}"


@dataclass(frozen=True)
class SetElectricityClock(AccessCommand):
    """The ECS70 Command: the meter takes its hub's time, if that is between `earliest` and `latest`."""

    code = UseCase.ECS70
    targets = (
        Target(Service.SET, *_CLOCK, 9),
        Target(Service.ACTION, *_CLOCK, 5),
        Target(Service.ACTION, *_CLOCK, 4),
        Target(Service.GET, *_CLOCK, 2),
        Target(Service.GET, *_CLOCK, 4),
    )
    replies = ClockResults
    earliest: datetime
    latest: datetime

    def data(self, heading: Heading) -> tuple[Data, ...]:
        preset = ANY_TIME, date_time(self.earliest), date_time(self.latest)
        return _BY_RADIO, preset, Typed(Type.INTEGER, 0), None, None

    @classmethod
    def read(cls, message: Message) -> Self:
        _, earliest, latest = fields(cls.data_in(message)[1], 3)
        return cls(times.required(earliest), times.required(latest))

    def showing(self, time: datetime, *, is_reliable: bool) -> Results:
        """Build the meter's Reply, which shows this time and whether it is reliable."""
        return self.reply(date_time(time), Typed(Type.UNSIGNED, 0 if is_reliable else _DOUBTFUL))


@dataclass(frozen=True)
class SetMpans(AccessCommand):
    """The ECS39a Command, which sets a meter's MPANs."""

    code = UseCase.ECS39A
    targets = (Target(Service.SET, 1, "0.0.94.44.34.11", 2),)
    mpans: tuple[str, ...]

    def data(self, heading: Heading) -> tuple[Data, ...]:
        return ("".join(self.mpans).encode(),)

    @classmethod
    def read(cls, message: Message) -> Self:
        digits = expect(cls.data_in(message)[0], bytes).decode()
        return cls(tuple(pieces(digits, _MPAN)))


class Registers(NamedTuple):
    """The readings of an electricity meter's import registers."""

    active: int
    """The active energy imported, in Wh."""
    reactive: int
    """The reactive energy imported, in varh."""
    secondary: int | None = None
    """The second element's active energy in Wh, on a meter with twin elements."""

    def __str__(self) -> str:
        second = "" if self.secondary is None else f", and {self.secondary:,} Wh on the second element"
        return f"{self.active:,} Wh and {self.reactive:,} varh{second}"


class ProtectedRegisters(Results):
    """The Reply to ECS17b, with the registers encrypted.

    Only the Response's recipient can read them: the DCC cannot.
    """

    def open(self, secret: bytes, heading: Heading) -> Registers:
        """Decrypt and return the registers, or raise ProtocolError."""
        protected = expect(fields(self.data[0], 2)[1], bytes)
        [entry] = fields(axdr.decode(Reader(decrypt(protected, secret, heading))), 1)
        active, active_unit, reactive, reactive_unit, *secondary = expect(entry, tuple)
        second = _scaled(secondary[0], active_unit) if secondary else None
        return Registers(_scaled(active, active_unit), _scaled(reactive, reactive_unit), second)

    def __str__(self) -> str:
        return "the registers, encrypted for their recipient" if self.succeeded else super().__str__()


def _scaled(value: Data, scaler_and_unit: Data) -> int:
    return round(expect(value, int) * 10.0 ** expect(fields(scaler_and_unit, 2)[0], int))


def _protection(heading: Heading) -> Data:
    parties = map(eui64_to_bytes, (heading.originator, heading.recipient))
    return [(_ENCRYPTED, (heading.encryption_transaction, *parties, b"", (_AGREED_KEY, (b"\x02", b""))))]


@dataclass(frozen=True)
class ReadRegisters(AccessCommand):
    """The ECS17b Command, which reads a meter's import registers.

    They are read through the meter's data protection object, which encrypts them.
    """

    code = UseCase.ECS17B
    targets = (Target(Service.ACTION, 30, "0.0.43.2.8.255", 1),)
    replies = ProtectedRegisters

    def data(self, heading: Heading) -> tuple[Data, ...]:
        whole, unrestricted = Typed(Type.LONG_UNSIGNED, 0), (Enumerated(0), None)
        wanted = Typed(Type.LONG_UNSIGNED, 1), _REGISTERS, Typed(Type.INTEGER, 2), whole, unrestricted
        return (([wanted], _protection(heading)),)

    @classmethod
    def read(cls, message: Message) -> Self:
        return cls()

    def showing(self, registers: Registers, secret: bytes, heading: Heading) -> Results:
        """Build the meter's Reply, with these registers encrypted. `heading` is the Response's."""
        unscaled = Typed(Type.INTEGER, 0)
        second: list[Data] = [] if registers.secondary is None else [registers.secondary]
        entry: Data = (registers.active, (unscaled, _WH), registers.reactive, (unscaled, _VARH), *second)
        return self.reply((_protection(heading), encrypt(axdr.encode((entry,)), secret, heading)))
