"""What parties ask of each other outside Temporal, and who may ask it. `security.channel` carries these."""

from dataclasses import dataclass, replace
from typing import Annotated, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, Field, WrapValidator

from domain.devices import DeviceModel, DeviceType, Network
from domain.groups import GroupId
from domain.identifiers import CertificateId, Eui64, MigrationHeader
from domain.inventory import Status
from domain.model import Value
from domain.parties import MESSAGE_SIGNERS, SMSO, Party, Role, is_smso
from schemas.migration_files.credentials import EncryptedEntry, EncryptedMasterKey, GroupEntry
from schemas.migration_files.installation import Device
from schemas.rpc.smso_records import AnyRecord, those_that_can_be_read
from schemas.rpc.smso_records import KnownDevice as KnownDevice
from schemas.rpc.smso_records import SmsoHome as SmsoHome

Question = TypeVar("Question", bound=BaseModel)
Answer = TypeVar("Answer", bound=BaseModel)


@dataclass(frozen=True)
class Operation(Generic[Question, Answer]):
    service: str
    name: str
    question: type[Question]
    answer: type[Answer]
    callers: tuple[Role, ...]

    def at(self, service: str) -> Self:
        """The same, of one among several SMSOs or S1SPs."""
        return replace(self, service=service)

    @property
    def signed_name(self) -> str:
        """No S1SP takes a call that was signed for another. SMSOs may share an address, and so share a name."""
        return f"{SMSO if is_smso(self.service) else self.service}/{self.name}"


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


class Upgrade(DeviceIds):
    """Of these hubs' homes."""

    only: tuple[DeviceType, ...] = ()
    """With none, every device."""


class SmsoName(Value):
    smso: str


class SmsoHomes(Value):
    homes: tuple[AnyRecord, ...]


class KnownIds(DeviceIds):
    ids: Annotated[tuple[Eui64, ...], WrapValidator(those_that_can_be_read)]


class CutoverResult(Value):
    failed: Literal["connection", "hub configuration"] | None = None


class GroupEntries(Value):
    entries: Annotated[tuple[GroupEntry, ...], WrapValidator(those_that_can_be_read)]


class EncryptedEntries(Value):
    entries: Annotated[tuple[EncryptedEntry, ...], WrapValidator(those_that_can_be_read)]


class HubAccess(Value):
    """What the S1SP needs in order to reach a hub for which it has no file set."""

    address: str
    devices: dict[DeviceType, Eui64]
    hub_certificate: bytes | None = None
    port: int | None = None
    models: dict[DeviceType, DeviceModel] = Field(default_factory=dict)
    network: Network = Network.DCC
    smso_certificate: bytes | None = None
    """The one that a rollback puts back (TMAD 5.1(c))."""


class TopUpQuestion(Value):
    device_id: Eui64
    pence: int = Field(ge=0, le=99_999)


class Utrn(Value):
    digits: str


class MeterId(Value):
    device_id: Eui64


class VendingKeys(Value):
    """What it takes to make a meter's UTRNs."""

    meter_id: str
    encrypted_key: str
    last_counter: int


FIND_HOMES = Operation(SMSO, "find-homes", SupplyPoints, SmsoHomes, _RP)
DESCRIBE_HOMES = Operation(SMSO, "describe-homes", DeviceIds, SmsoHomes, _RP)
DORMANT_HOMES = Operation(SMSO, "dormant-homes", SmsoName, KnownIds, _RP)
READ_HAN = Operation(SMSO, "read-han", Hub, KnownIds, _RP)
UPGRADE = Operation(SMSO, "upgrade", Upgrade, Nothing, _RP)
CUT_OVER = Operation(SMSO, "cut-over", Hub, CutoverResult, _RP)
GROUP_ENTRIES = Operation(SMSO, "group-entries", DeviceIds, GroupEntries, _RP)
ENCRYPTED_ENTRIES = Operation(SMSO, "encrypted-entries", DeviceIds, EncryptedEntries, (*_RP, *_S1SP))
LOCK_OUT = Operation(SMSO, "lock-out", Hub, Nothing, _RP)
HUB_ACCESS = Operation(SMSO, "hub-access", Hub, HubAccess, _S1SP)
HAND_BACK = Operation(SMSO, "hand-back", Hub, Nothing, _S1SP)
VEND = Operation(SMSO, "vend", TopUpQuestion, Utrn, (*_S1SP, Role.SUPPLIER))
HAND_OVER_VENDING = Operation(SMSO, "hand-over-vending", MeterId, VendingKeys, _S1SP)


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
    s1sp: str = Party.S1SP
    """The one that asks, for which any new key is encrypted."""


class MasterKeyRequest(DcoRequest):
    encrypted: EncryptedMasterKey


class PackageRequest(DcoRequest):
    package: MasterKeyPackage


class WrapRequest(PackageRequest):
    encrypted_key: str


class ResealRequest(Hub):
    package: MasterKeyPackage
    storage_key: int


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


class Activation(Value):
    xml: bytes
    """The supplier's signed 11.3."""


class Authority(Value):
    signature: bytes


PROCESS_MASTER_KEY = Operation(Party.DCO, "process-master-key", MasterKeyRequest, MasterKeyPackage, _S1SP)
WRAP_KEY = Operation(Party.DCO, "wrap-key", WrapRequest, WrappedKey, _S1SP)
NEW_MASTER_KEY = Operation(Party.DCO, "new-master-key", NewMasterKeyRequest, NewMasterKey, _S1SP)
NEW_ASSOCIATION_KEYS = Operation(Party.DCO, "new-association-keys", PackageRequest, NewAssociationKeys, _S1SP)
AUTHORISE_ROTATION = Operation(Party.DCO, "authorise-rotation", RotationRequest, Rotation, _S1SP)
RESEAL_PACKAGE = Operation(Party.DCO, "reseal-package", ResealRequest, MasterKeyPackage, _S1SP)
AUTHORISE_ACTIVATION = Operation(Party.DCO, "authorise-activation", Activation, Authority, _S1SP)
HUB_COMMISSIONED = Operation(Party.DCO, "hub-commissioned", DcoRequest, Nothing, _S1SP)


# The DSP


class HanMember(Value):
    id: Eui64
    device_type: DeviceType
    mpxn: str | None = None


class NewHub(Value):
    migration: int
    chf: Device
    gpf: Device
    members: tuple[HanMember, ...]
    """Every device of the home."""
    has_dormant_meter: bool = False
    s1sp: str = Party.S1SP
    """The one that holds its keys."""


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
    last_event: int = 0
    """The last in its log that the DSP has had."""


class Countersigned(Value):
    xml: bytes
    devices: tuple[InventoryEntry, ...]
    schedule_id: int | None = None
    """If the DSP made it for a schedule, in which case no User has signed it."""


class DeviceAlert(Value):
    device_id: Eui64
    number: int
    """In the device's log."""
    messages: dict[str, bytes]
    """The signed SMETS1 Alerts, by the User ID that each is for."""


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
    device_alerts: tuple[DeviceAlert, ...] = ()


class AlertsOf(Value):
    device_id: Eui64
    devices: tuple[InventoryEntry, ...]


class ImageName(Value):
    request_id: str


class ImageOrder(ImageName):
    device_id: Eui64
    devices: tuple[InventoryEntry, ...]
    supplier_certificate: CertificateId | None
    octets: int | None
    """How many the device is known to have. None if its transfer has not begun."""
    xml: bytes | None = None
    """The supplier's 11.1, if the S1SP has asked for it."""


class ImageProgress(Value):
    needs_request: bool = False
    octets: int | None = None
    is_silent: bool = False
    is_verified: bool | None = None
    """None while there is more to do."""
    refusal: bytes | None = None
    """A signed S1SP Alert."""
    device_alerts: tuple[DeviceAlert, ...] = ()


class InOrder(Value):
    requests: tuple[Countersigned, ...]


class ServedRequests(Value):
    results: tuple[Served, ...]


class HomesOfSet(Value):
    header: MigrationHeader
    homes: tuple[Eui64, ...]


REQUESTED = Operation(Party.S1SP, "requested", HomesOfSet, DeviceIds, _RP)
SERVE = Operation(Party.S1SP, "serve", InOrder, ServedRequests, (MESSAGE_SIGNERS[Party.DSP],))
SERVE_COMMISSIONING = Operation(Party.S1SP, "serve-commissioning", InOrder, ServedRequests, SERVE.callers)
"""These call no meter, and so must not queue behind requests that wait for one."""
COLLECT_ALERTS = Operation(Party.S1SP, "collect-alerts", AlertsOf, Served, SERVE.callers)
TRANSFER_IMAGE = Operation(Party.S1SP, "transfer-image", ImageOrder, ImageProgress, SERVE.callers)
FORGET_IMAGE = Operation(Party.S1SP, "forget-image", ImageName, Nothing, SERVE.callers)
VEND_FOR_SMSO = Operation(Party.S1SP, "vend-for-smso", TopUpQuestion, Utrn, _RP)
"""An SMSO signs in the role of the Requesting Party that it runs."""
