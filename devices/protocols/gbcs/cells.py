"""Trust Anchor Cells: the places where a device keeps the certificates of those who may command it."""

from collections.abc import Mapping
from enum import Enum, IntEnum, StrEnum

from devices.protocols.gbcs import ber
from devices.protocols.gbcs.codes import DeviceKind
from devices.protocols.octets import ProtocolError, tagged


class RemoteRole(IntEnum):
    """A Remote Party Role. The numbers are also those in the OU of the role's certificates."""

    ROOT = 0
    RECOVERY = 1
    SUPPLIER = 2
    NETWORK_OPERATOR = 3
    ACCESS_CONTROL_BROKER = 4
    TRANSITIONAL_COS = 5
    WAN_PROVIDER = 6


class Usage(StrEnum):
    """A keyUsage, under the name that `Certificate.usage` gives it."""

    SIGNING = "digital_signature"
    AGREEMENT = "key_agreement"
    CERTIFYING = "key_cert_sign"

    def bit_string(self) -> bytes:
        return tagged(ber.BIT_STRING, _BITS[self])

    @classmethod
    def read(cls, fields: ber.Fields) -> "Usage":
        given = fields.take(ber.BIT_STRING)
        for usage, bits in _BITS.items():
            if bits == given:
                return usage
        raise ProtocolError("no cell has that keyUsage")


_BITS = {Usage.SIGNING: b"\x07\x80", Usage.AGREEMENT: b"\x03\x08", Usage.CERTIFYING: b"\x02\x04"}
_FOR_TOP_UPS = 1
DEVICE_KEYS = (Usage.SIGNING, Usage.AGREEMENT)
"""The usages for each of which a device has one key of its own."""


class Cell(Enum):
    """A Trust Anchor Cell, identified by its role, its key usage, and whether it is for top-ups."""

    ROOT = RemoteRole.ROOT, Usage.CERTIFYING, False
    RECOVERY = RemoteRole.RECOVERY, Usage.SIGNING, False
    SUPPLIER_SIGNING = RemoteRole.SUPPLIER, Usage.SIGNING, False
    SUPPLIER_AGREEMENT = RemoteRole.SUPPLIER, Usage.AGREEMENT, False
    SUPPLIER_TOP_UP = RemoteRole.SUPPLIER, Usage.AGREEMENT, True
    NETWORK_SIGNING = RemoteRole.NETWORK_OPERATOR, Usage.SIGNING, False
    NETWORK_AGREEMENT = RemoteRole.NETWORK_OPERATOR, Usage.AGREEMENT, False
    BROKER_SIGNING = RemoteRole.ACCESS_CONTROL_BROKER, Usage.SIGNING, False
    BROKER_AGREEMENT = RemoteRole.ACCESS_CONTROL_BROKER, Usage.AGREEMENT, False
    COS_SIGNING = RemoteRole.TRANSITIONAL_COS, Usage.SIGNING, False
    WAN_SIGNING = RemoteRole.WAN_PROVIDER, Usage.SIGNING, False

    @property
    def role(self) -> RemoteRole:
        return RemoteRole(self.value[0])

    @property
    def usage(self) -> Usage:
        return Usage(self.value[1])

    @property
    def is_for_top_ups(self) -> bool:
        return bool(self.value[2])

    @classmethod
    def of(cls, role: RemoteRole, usage: Usage, is_for_top_ups: bool = False) -> "Cell | None":
        return next((each for each in cls if each.value == (role, usage, is_for_top_ups)), None)

    def encode(self, tag: int = ber.SEQUENCE) -> bytes:
        return ber.sequence(ber.integer(self.role), self.encode_within_role(), tag=tag)

    def encode_within_role(self) -> bytes:
        return self.usage.bit_string() + ber.integer(_FOR_TOP_UPS) * self.is_for_top_ups

    @classmethod
    def read(cls, fields: ber.Fields, role: RemoteRole | None = None) -> "Cell":
        """Read which cell the fields name. `role` is given where the fields do not begin with it."""
        role = RemoteRole(fields.integer()) if role is None else role
        usage = Usage.read(fields)
        is_for_top_ups = fields.has(ber.INTEGER) and fields.integer() == _FOR_TOP_UPS
        if cell := cls.of(role, usage, is_for_top_ups):
            return cell
        raise ProtocolError("there is no such Trust Anchor Cell")


_EVERY_DEVICE = (Cell.ROOT, Cell.RECOVERY, Cell.BROKER_AGREEMENT)
_SUPPLIER = (Cell.SUPPLIER_SIGNING, Cell.SUPPLIER_AGREEMENT, Cell.SUPPLIER_TOP_UP, Cell.COS_SIGNING)
_NETWORK = (Cell.NETWORK_SIGNING, Cell.NETWORK_AGREEMENT)
CELLS: Mapping[DeviceKind, tuple[Cell, ...]] = {
    DeviceKind.ESME: (*_EVERY_DEVICE, *_SUPPLIER, *_NETWORK),
    DeviceKind.GSME: (*_EVERY_DEVICE, *_SUPPLIER),
    DeviceKind.GPF: (*_EVERY_DEVICE, *_SUPPLIER, *_NETWORK),
    DeviceKind.CHF: (*_EVERY_DEVICE, Cell.BROKER_SIGNING, Cell.WAN_SIGNING),
    DeviceKind.PPMID: (*_EVERY_DEVICE, Cell.BROKER_SIGNING),
}
"""The cells that each kind of device must have filled."""
