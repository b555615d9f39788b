"""CS02a to CS02d: reading and replacing the certificates in a device's cells, and renewing its own keys."""

from base64 import b64encode
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from typing import NamedTuple, Self

from devices.protocols.gbcs import ber
from devices.protocols.gbcs.base import Command, Reply, StatusReply, in_words
from devices.protocols.gbcs.cells import Cell, RemoteRole, Usage
from devices.protocols.gbcs.codes import UseCase
from devices.protocols.gbcs.messages import Heading, Message
from devices.protocols.octets import tagged

NEVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
"""The execution time that only cancels a Command that is waiting."""
_NO_TIME_CHECKS, _AUTHORITY, _COUNTER, _FLOOR, _TOP_UP_FLOOR, _OTHERS_FLOORS = 0x81, 0xA2, 0x83, 0x84, 0xA5, 0xA6
_TOP_UPS = 0


class CellStatus(IntEnum):
    """The result of reading or replacing the certificate in a cell."""

    SUCCESS = 0
    BAD_CERTIFICATE = 5
    NO_TRUST_ANCHOR = 10
    INSUFFICIENT_MEMORY = 17
    TRUST_ANCHOR_NOT_FOUND = 25
    RESOURCES_BUSY = 30
    OTHER = 127


class Holder(NamedTuple):
    """The entity whose certificate is in a cell, and that certificate's Subject Key Identifier."""

    entity: str
    key_id: bytes

    def encode(self) -> bytes:
        return ber.identifier(self.entity) + ber.octets(self.key_id)

    @classmethod
    def read(cls, fields: ber.Fields) -> Self:
        return cls(fields.identifier(), fields.octets())


# CS02a


class RoleDetails(NamedTuple):
    """One role's part of a CS02a Reply: its counter, and the holder of each of its cells."""

    role: RemoteRole
    status: CellStatus
    counter: int = 0
    cells: tuple[tuple[Cell, Holder], ...] = ()

    def encode(self) -> bytes:
        heading = ber.integer(self.role) + ber.integer(self.status, ber.ENUMERATED)
        if self.status:
            return ber.sequence(heading)
        cells = (ber.sequence(cell.encode_within_role(), holder.encode()) for cell, holder in self.cells)
        return ber.sequence(heading, ber.integer(self.counter), ber.sequence(*cells))

    @classmethod
    def read(cls, fields: ber.Fields) -> Self:
        role, status = RemoteRole(fields.integer()), CellStatus(fields.integer(ber.ENUMERATED))
        if status:
            return cls(role, status)
        counter = fields.integer()
        return cls(role, status, counter, tuple((Cell.read(c, role), Holder.read(c)) for c in fields.sequence()))


@dataclass(frozen=True)
class CredentialDetails(Reply):
    """The Reply to CS02a, with an entry for each role that was asked about."""

    roles: tuple[RoleDetails, ...]

    @property
    def succeeded(self) -> bool:
        return not any(each.status for each in self.roles)

    @property
    def cells(self) -> dict[Cell, Holder]:
        return dict(each for role in self.roles for each in role.cells)

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(*(each.encode() for each in self.roles))

    def __str__(self) -> str:
        held = (f"{cell.name.lower()} has {by.entity}, key {by.key_id.hex()}" for cell, by in self.cells.items())
        lacking = (f"{in_words(each.role)}: {in_words(each.status)}" for each in self.roles if each.status)
        return "; ".join((*held, *lacking))


@dataclass(frozen=True)
class ProvideDetails(Command):
    """The CS02a Command, which asks whose certificates are in the cells of some roles.

    The Access Control Broker sends it on everyone's behalf.
    """

    code = UseCase.CS02A
    roles: tuple[RemoteRole, ...]

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(Cell.BROKER_AGREEMENT.encode(), ber.sequence(*map(ber.integer, self.roles)))

    @classmethod
    def read(cls, message: Message) -> Self:
        fields, roles = ber.Fields(message.payload).sequence(), []
        fields.sequence()
        wanted = fields.sequence()
        while wanted.has(ber.INTEGER):
            roles.append(RemoteRole(wanted.integer()))
        return cls(tuple(roles))

    @classmethod
    def read_reply(cls, response: Message) -> CredentialDetails:
        return CredentialDetails(tuple(map(RoleDetails.read, ber.Fields(response.payload).sequence())))


# CS02b


class ReplacementMode(IntEnum):
    """The kind of a CS02b: whose credentials are replaced, and on whose authority."""

    SUPPLIER_BY_SUPPLIER = 2
    NETWORK_BY_NETWORK = 3
    BROKER_BY_BROKER = 4
    SUPPLIER_BY_COS = 7

    @property
    def authority(self) -> Cell:
        """Return the cell whose holder must sign the Command."""
        return _AUTHORITIES[self]

    @property
    def role(self) -> RemoteRole:
        """Return the role whose credentials are replaced."""
        return RemoteRole.SUPPLIER if self is ReplacementMode.SUPPLIER_BY_COS else self.authority.role


_AUTHORITIES = {
    ReplacementMode.SUPPLIER_BY_SUPPLIER: Cell.SUPPLIER_SIGNING,
    ReplacementMode.NETWORK_BY_NETWORK: Cell.NETWORK_SIGNING,
    ReplacementMode.BROKER_BY_BROKER: Cell.BROKER_SIGNING,
    ReplacementMode.SUPPLIER_BY_COS: Cell.COS_SIGNING,
}


class Floors(NamedTuple):
    """The numbers that a new party's counters must be above."""

    commands: int | None = None
    top_ups: int | None = None

    def encode_top_ups(self, tag: int) -> bytes:
        if self.top_ups is None:
            return b""
        return ber.sequence(ber.sequence(ber.integer(_TOP_UPS), ber.integer(self.top_ups)), tag=tag)

    def encode_change(self, role: RemoteRole) -> bytes:
        if self.commands is None:
            return b""
        return ber.sequence(ber.integer(role), ber.integer(self.commands), self.encode_top_ups(ber.SEQUENCE))

    @staticmethod
    def read_top_ups(fields: ber.Fields, tag: int) -> int | None:
        if not fields.has(tag):
            return None
        floor = fields.sequence(tag).sequence()
        floor.integer()
        return floor.integer()

    @classmethod
    def read_change(cls, changes: ber.Fields) -> Self:
        for change in changes:
            change.integer()
            return cls(change.integer(), cls.read_top_ups(change, ber.SEQUENCE))
        return cls()


class CellOutcome(NamedTuple):
    """The result of a CS02b for one cell, with its holder before and after."""

    cell: Cell
    status: CellStatus
    before: Holder
    after: Holder

    def encode(self) -> bytes:
        status = ber.integer(self.status, ber.ENUMERATED)
        return ber.sequence(self.cell.encode(), status, self.before.encode(), self.after.encode())

    @classmethod
    def read(cls, fields: ber.Fields) -> Self:
        cell, status = Cell.read(fields.sequence()), CellStatus(fields.integer(ber.ENUMERATED))
        return cls(cell, status, Holder.read(fields), Holder.read(fields))


@dataclass(frozen=True)
class Execution:
    """The outcome of a CS02b. It is in the Response or, if the Command was future dated, in an alert."""

    counter: int
    mode: ReplacementMode
    floors: Floors
    outcomes: tuple[CellOutcome, ...]

    @property
    def succeeded(self) -> bool:
        return not any(each.status for each in self.outcomes)

    def encode(self) -> bytes:
        changes = ber.sequence(self.floors.encode_change(self.mode.role))
        outcomes = ber.sequence(*(each.encode() for each in self.outcomes))
        return ber.sequence(ber.integer(self.counter), ber.integer(self.mode), changes, outcomes)

    @classmethod
    def read(cls, fields: ber.Fields) -> Self:
        counter, mode = fields.integer(), ReplacementMode(fields.integer())
        floors = Floors.read_change(fields.sequence())
        return cls(counter, mode, floors, tuple(map(CellOutcome.read, fields.sequence())))

    def __str__(self) -> str:
        return "; ".join(
            f"{each.cell.name.lower()}: {in_words(each.status)}, and it has {each.after.entity}"
            for each in self.outcomes
        )


@dataclass(frozen=True)
class Accepted(Reply):
    """The Reply to CS02b. It has no `execution` if the Command was future dated."""

    execution: Execution | None = None

    @property
    def succeeded(self) -> bool:
        return self.execution is None or self.execution.succeeded

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(tagged(ber.NULL, b""), self.execution.encode() if self.execution else b"")

    def __str__(self) -> str:
        return str(self.execution or "accepted, for the time that it names")


@dataclass(frozen=True)
class UpdateCredentials(Command):
    """The CS02b Command, which puts certificates in the cells of one role.

    `path` leads from them to the device's root.
    """

    mode: ReplacementMode
    replacements: tuple[tuple[Cell, bytes], ...]
    path: tuple[bytes, ...]
    floors: Floors
    checks_times: bool = True
    at: datetime | None = None

    @property
    def code(self) -> UseCase:
        return UseCase(0x0100 + self.mode)

    def write(self, heading: Heading) -> bytes:
        control = ber.sequence(
            ber.integer(self.mode),
            b"" if self.checks_times else ber.integer(1, _NO_TIME_CHECKS),
            self.mode.authority.encode(_AUTHORITY),
            ber.integer(heading.counter, _COUNTER),
            self._write_floors(),
        )
        replacements = (ber.sequence(certificate, cell.encode()) for cell, certificate in self.replacements)
        when = ber.time(self.at) if self.at else b""
        return ber.sequence(control, ber.sequence(*replacements), ber.sequence(*self.path), when)

    def _write_floors(self) -> bytes:
        """Encode the counter floors. The CoS Party sets another role's, which have a field of their own."""
        if self.mode is ReplacementMode.SUPPLIER_BY_COS:
            change = self.floors.encode_change(self.mode.role)
            return change and ber.sequence(change, tag=_OTHERS_FLOORS)
        floor = b"" if self.floors.commands is None else ber.integer(self.floors.commands, _FLOOR)
        return floor + self.floors.encode_top_ups(_TOP_UP_FLOOR)

    @classmethod
    def read(cls, message: Message) -> Self:
        fields = ber.Fields(message.payload).sequence()
        control = fields.sequence()
        mode = ReplacementMode(control.integer())
        checks_times = not (control.has(_NO_TIME_CHECKS) and control.integer(_NO_TIME_CHECKS))
        control.take(_AUTHORITY)
        control.take(_COUNTER)
        floors = cls._read_floors(control)
        pairs = [(each.whole(), Cell.read(each.sequence())) for each in fields.sequence()]
        links, path = fields.sequence(), []
        while links.has(ber.SEQUENCE):
            path.append(links.whole())
        at = fields.time() if fields.has(ber.TIME) else None
        return cls(mode, tuple((cell, der) for der, cell in pairs), tuple(path), floors, checks_times, at)

    @staticmethod
    def _read_floors(control: ber.Fields) -> Floors:
        if control.has(_OTHERS_FLOORS):
            return Floors.read_change(control.sequence(_OTHERS_FLOORS))
        commands = control.integer(_FLOOR) if control.has(_FLOOR) else None
        return Floors(commands, Floors.read_top_ups(control, _TOP_UP_FLOOR))

    @classmethod
    def read_reply(cls, response: Message) -> Accepted:
        fields = ber.Fields(response.payload).sequence()
        fields.take(ber.NULL)
        return Accepted(Execution.read(fields.sequence()) if fields.has(ber.SEQUENCE) else None)


# CS02c and CS02d


class IssueFailure(IntEnum):
    """The reason why a device could not carry out a CS02c."""

    INVALID_KEY_USAGE = 1
    KEY_PAIR_GENERATION_FAILED = 2
    REQUEST_PRODUCTION_FAILED = 3


@dataclass(frozen=True)
class SigningRequest(Reply):
    """The Reply to a successful CS02c: a PKCS #10 certificate signing request, for the SMKI."""

    der: bytes

    @property
    def succeeded(self) -> bool:
        return True

    def write(self, heading: Heading) -> bytes:
        return self.der

    def __str__(self) -> str:
        return f"certificate request {b64encode(self.der).decode()}"


@dataclass(frozen=True)
class IssueCredentials(Command):
    """The CS02c Command, which has a device make a new key pair.

    The device goes on using the old one until it is given the new one's certificate.
    """

    code = UseCase.CS02C
    usage: Usage

    def write(self, heading: Heading) -> bytes:
        return ber.sequence(self.usage.bit_string())

    @classmethod
    def read(cls, message: Message) -> Self:
        return cls(Usage.read(ber.Fields(message.payload).sequence()))

    @classmethod
    def read_reply(cls, response: Message) -> Reply:
        is_request = ber.Fields(response.payload).has(ber.SEQUENCE)
        return SigningRequest(response.payload) if is_request else StatusReply.read(response, IssueFailure)


class StoreResult(IntEnum):
    """The result of a CS02d."""

    SUCCESS = 0
    INVALID_CERTIFICATE = 1
    WRONG_DEVICE_IDENTITY = 2
    INVALID_KEY_USAGE = 3
    NO_CORRESPONDING_KEY_PAIR = 4
    WRONG_PUBLIC_KEY = 5
    STORAGE_FAILED = 6
    KEY_CHANGE_FAILED = 7


@dataclass(frozen=True)
class StoreCertificate(Command):
    """The CS02d Command, which gives a device the certificate of its new key."""

    code = UseCase.CS02D
    certificate: bytes

    def write(self, heading: Heading) -> bytes:
        return self.certificate

    @classmethod
    def read(cls, message: Message) -> Self:
        return cls(message.payload)

    @classmethod
    def read_reply(cls, response: Message) -> StatusReply:
        return StatusReply.read(response, StoreResult)
