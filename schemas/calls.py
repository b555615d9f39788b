"""What parties ask of each other outside Temporal, and who may ask it. `security.channel` carries these."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from domain.devices import DeviceModel, DeviceType, Network, Requirement
from domain.groups import GroupId
from domain.identifiers import Eui64, MigrationHeader
from domain.inventory import Status
from domain.model import Value
from domain.parties import MESSAGE_SIGNERS, SMSO, Party, Role
from schemas.credentials import EncryptedEntry, EncryptedMasterKey, GroupEntry
from schemas.installation import Device

Question = TypeVar("Question", bound=BaseModel)
Answer = TypeVar("Answer", bound=BaseModel)


@dataclass(frozen=True)
class Operation(Generic[Question, Answer]):
    service: str
    name: str
    question: type[Question]
    answer: type[Answer]
    callers: tuple[Role, ...]


_RP = (MESSAGE_SIGNERS[Party.REQUESTING_PARTY],)
_S1SP = (MESSAGE_SIGNERS[Party.S1SP],)


class Nothing(Value):
    pass


class Hub(Value):
    chf: Eui64


class DeviceIds(Value):
    ids: tuple[Eui64, ...]


# The SMSO


class SupplyPoints(Value):
    smso: str
    mpxns: tuple[str, ...]


class KnownDevice(Value):
    id: Eui64
    model: DeviceModel
    serial: str = ""
    joined: datetime | None = None
    target_firmware: str | None = None
    """What the SMSO could upgrade it to."""


class SmsoHome(Value):
    chf: Eui64
    smso: str
    group: GroupId
    han: tuple[KnownDevice, ...]
    mpan: str
    mprn: str | None
    electricity_supplier: str | None
    """The Signifier of the Active supplier. A Dormant meter has none."""
    gas_supplier: str | None
    payment_cards: dict[DeviceType, str] = Field(default_factory=dict)
    """The supplier whose card each meter has. Only the SMSO of group DA keeps cards."""
    last_contact: datetime
    network: Network
    unmet: tuple[Requirement, ...] = ()
    blocked: bool = False
    updating: bool = False
    recently_dormant: bool = False
    sends_half_hourly_data: bool = False

    @cached_property
    def devices(self) -> dict[DeviceType, KnownDevice]:
        """One of each type: the last to join, of those that the SMSO can describe (TMAD 4.34A, 4.44A)."""
        described = (each for each in self.han if each.model.manufacturer and each.model.model)
        in_order = sorted(described, key=lambda each: each.joined.timestamp() if each.joined else 0)
        return {each.model.device_type: each for each in in_order}

    @property
    def is_dormant(self) -> bool:
        return not (self.electricity_supplier or self.gas_supplier)

    @property
    def is_all_active(self) -> bool:
        return bool(self.electricity_supplier and (self.gas_supplier or not self.has_gas))

    @property
    def has_hub(self) -> bool:
        return {DeviceType.CHF, DeviceType.GPF} <= self.devices.keys()

    @property
    def has_gas(self) -> bool:
        return DeviceType.GSME in self.devices and bool(self.mprn)

    @property
    def needs_upgrade(self) -> bool:
        return bool(self.unmet) or any(each.target_firmware for each in self.devices.values())


class SmsoName(Value):
    smso: str


class SmsoHomes(Value):
    homes: tuple[SmsoHome, ...]


class CutoverResult(Value):
    failed: Literal["connection", "hub configuration"] | None = None


class GroupEntries(Value):
    entries: tuple[GroupEntry, ...]


class EncryptedEntries(Value):
    entries: tuple[EncryptedEntry, ...]


class HubAccess(Value):
    """What the S1SP needs in order to reach a hub for which it has no file set."""

    address: str
    devices: dict[DeviceType, Eui64]
    hub_certificate: bytes | None = None
    smso_certificate: bytes | None = None
    """The one that a rollback puts back (TMAD 5.1(c))."""


class TopUp(Value):
    device_id: Eui64
    pence: int = Field(ge=0, le=99_999)


class Utrn(Value):
    digits: str


class Meter(Value):
    device_id: Eui64


class Vending(Value):
    """What it takes to make a meter's UTRNs."""

    meter_id: str
    encrypted_key: str
    last_counter: int


FIND_HOMES = Operation(SMSO, "find-homes", SupplyPoints, SmsoHomes, _RP)
DESCRIBE_HOMES = Operation(SMSO, "describe-homes", DeviceIds, SmsoHomes, _RP)
DORMANT_HOMES = Operation(SMSO, "dormant-homes", SmsoName, DeviceIds, _RP)
UPGRADE = Operation(SMSO, "upgrade", DeviceIds, Nothing, _RP)
CUT_OVER = Operation(SMSO, "cut-over", Hub, CutoverResult, _RP)
GROUP_ENTRIES = Operation(SMSO, "group-entries", DeviceIds, GroupEntries, _RP)
ENCRYPTED_ENTRIES = Operation(SMSO, "encrypted-entries", DeviceIds, EncryptedEntries, _RP)
LOCK_OUT = Operation(SMSO, "lock-out", Hub, Nothing, _RP)
HUB_ACCESS = Operation(SMSO, "hub-access", Hub, HubAccess, _S1SP)
HAND_BACK = Operation(SMSO, "hand-back", Hub, Nothing, _S1SP)
VEND = Operation(SMSO, "vend", TopUp, Utrn, (*_S1SP, Role.SUPPLIER))
HAND_OVER_VENDING = Operation(SMSO, "hand-over-vending", Meter, Vending, _S1SP)


# The DCO


class MasterKeyPackage(Value):
    """A master key that only the DCO can open, signed by the DCO (TMAD Table A2, ET02)."""

    device_ids: tuple[Eui64, ...]
    sealed: bytes
    signature: bytes = b""

    @property
    def signed_part(self) -> bytes:
        return " ".join(self.device_ids).encode() + b"\n" + self.sealed


class DcoRequest(Hub):
    header: MigrationHeader
    group: GroupId | None = None


class MasterKeyRequest(DcoRequest):
    encrypted: EncryptedMasterKey


class PackageRequest(DcoRequest):
    package: MasterKeyPackage


class WrapRequest(PackageRequest):
    encrypted_key: str


class WrappedKey(Value):
    wrapped: bytes


class NewMasterKeyRequest(DcoRequest):
    device_id: Eui64
    successor: MasterKeyPackage | None = None
    """One that the DCO made earlier, and that the device may already hold."""


class NewMasterKey(WrappedKey):
    package: MasterKeyPackage


class NewKey(WrappedKey):
    encrypted_key: str


class NewAssociationKeys(Value):
    authentication: NewKey
    encryption: NewKey


class SignedPublicKey(Value):
    """The key that a device made in its last key rotation, signed with its permanent key."""

    public_key: bytes
    signature: bytes


class RotationRequest(DcoRequest):
    device_type: DeviceType
    serial: str
    current: SignedPublicKey | None = None
    """Given where the device no longer holds the key that came in the MEF."""


class Rotation(Value):
    instruction: bytes
    dco_public_key: bytes


PROCESS_MASTER_KEY = Operation(Party.DCO, "process-master-key", MasterKeyRequest, MasterKeyPackage, _S1SP)
WRAP_KEY = Operation(Party.DCO, "wrap-key", WrapRequest, WrappedKey, _S1SP)
NEW_MASTER_KEY = Operation(Party.DCO, "new-master-key", NewMasterKeyRequest, NewMasterKey, _S1SP)
NEW_ASSOCIATION_KEYS = Operation(Party.DCO, "new-association-keys", PackageRequest, NewAssociationKeys, _S1SP)
AUTHORISE_ROTATION = Operation(Party.DCO, "authorise-rotation", RotationRequest, Rotation, _S1SP)
HUB_COMMISSIONED = Operation(Party.DCO, "hub-commissioned", DcoRequest, Nothing, _S1SP)


# The DSP


class Member(Value):
    id: Eui64
    device_type: DeviceType
    mpxn: str | None = None


class NewHub(Value):
    migration: int
    chf: Device
    gpf: Device
    members: tuple[Member, ...]
    """Every device of the home."""
    has_dormant_meter: bool = False


class DuisMessages(Value):
    xml: tuple[bytes, ...]


IN_INVENTORY = Operation(Party.DSP, "in-inventory", DeviceIds, DeviceIds, (MESSAGE_SIGNERS[Party.VALIDATOR], *_S1SP))
ADD_HUB = Operation(Party.DSP, "add-hub", NewHub, Nothing, _S1SP)
DUIS = Operation(Party.DSP, "duis", DuisMessages, DuisMessages, (MESSAGE_SIGNERS[Party.COMMISSIONING_PARTY],))


# The S1SP


class InventoryEntry(Value):
    id: Eui64
    device_type: DeviceType
    in_inventory: bool = True
    """If not, it has been migrated and is still to be added."""
    status: Status | None = None
    smets_version: str | None = None
    chf: str | None = None
    mpxn: str | None = None
    added_by: str = ""
    supplier_id: str | None = None
    """The Notified Critical Supplier ID."""


class Countersigned(Value):
    xml: bytes
    devices: tuple[InventoryEntry, ...]


class Served(Value):
    xml: bytes | None = None
    """The signed SMETS1 Response, or an S1SP Alert in its place."""
    silence: str | None = None
    """The Response Code, if the device gave no answer."""
    alerts: dict[str, bytes] = Field(default_factory=dict)
    """Further S1SP Alerts, by the User ID that each is for."""
    on_han: bool = False
    """Whether the hub knows the request's other device."""
    as_expected: bool = False
    """Whether it succeeded outright. If not, the S1SP takes none of those that came after it."""


class InOrder(Value):
    requests: tuple[Countersigned, ...]


class Results(Value):
    results: tuple[Served, ...]


class HomesOfSet(Value):
    header: MigrationHeader
    homes: tuple[Eui64, ...]


REQUESTED = Operation(Party.S1SP, "requested", HomesOfSet, DeviceIds, _RP)
SERVE = Operation(Party.S1SP, "serve", InOrder, Results, (MESSAGE_SIGNERS[Party.DSP],))
VEND_FOR_SMSO = Operation(Party.S1SP, "vend-for-smso", TopUp, Utrn, _RP)
"""An SMSO signs in the role of the Requesting Party that it runs."""
