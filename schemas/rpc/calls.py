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
    """One kind of call: the service that answers it, the types that it takes and returns, and who may make it."""

    service: str
    name: str
    question: type[Question]
    answer: type[Answer]
    callers: tuple[Role, ...]

    def at(self, service: str) -> Self:
        """Return the same operation, addressed to one of several SMSOs or S1SPs."""
        return replace(self, service=service)

    @property
    def signed_name(self) -> str:
        """Return the name under which a call is signed, so that no S1SP takes a call that was signed for another.

        SMSOs may share an address, and so share a name.
        """
        return f"{SMSO if is_smso(self.service) else self.service}/{self.name}"


_RP = (MESSAGE_SIGNERS[Party.REQUESTING_PARTY],)
_S1SP = (MESSAGE_SIGNERS[Party.S1SP],)


class Nothing(Value):
    """The answer to a call that returns nothing."""

    pass


class Hub(Value):
    """A question about one home, which is named by its CHF ID."""

    chf: Eui64


class DeviceIds(Value):
    """A list of device IDs, as a question or as an answer."""

    ids: tuple[Eui64, ...]


# The SMSO


class SupplyPoints(Value):
    """A request for one SMSO's homes that have these MPANs or MPRNs."""

    smso: str
    mpxns: tuple[str, ...]


class Upgrade(DeviceIds):
    """A request that the SMSO upgrade the devices of these hubs' homes."""

    only: tuple[DeviceType, ...] = ()
    """The types of device to upgrade. If it is empty, every device is upgraded."""


class SmsoName(Value):
    """A question about one SMSO, which is named."""

    smso: str


class SmsoHomes(Value):
    """An SMSO's records of homes. A record that cannot be read is kept, and says what it lacks."""

    homes: tuple[AnyRecord, ...]


class KnownIds(DeviceIds):
    """Device IDs that an SMSO gives. Any that cannot be read is left out."""

    ids: Annotated[tuple[Eui64, ...], WrapValidator(those_that_can_be_read)]


class CutoverResult(Value):
    """The result of one attempt at cutover, which names the part that failed, if any did."""

    failed: Literal["connection", "hub configuration"] | None = None


class GroupEntries(Value):
    """Homes' entries for an MGF, from their SMSO. Any that cannot be read is left out."""

    entries: Annotated[tuple[GroupEntry, ...], WrapValidator(those_that_can_be_read)]


class EncryptedEntries(Value):
    """Homes' entries for an MEF, from their SMSO. Any that cannot be read is left out."""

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
    """The SMSO's certificate, which a rollback puts back on the hub (TMAD 5.1(c))."""


class TopUpQuestion(Value):
    """A request for a UTRN that tops up a meter by this amount."""

    device_id: Eui64
    pence: int = Field(ge=0, le=99_999)


class Utrn(Value):
    """A Unique Transaction Reference Number: the code that tops up a prepayment meter."""

    digits: str


class MeterId(Value):
    """A question about one meter."""

    device_id: Eui64


class VendingKeys(Value):
    """The key and the counter from which a meter's UTRNs are made, as the SMSO hands them to the S1SP."""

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
    """The base of the S1SP's requests to the DCO about one home of a file set."""

    header: MigrationHeader
    group: GroupId | None = None
    s1sp: str = Party.S1SP
    """The S1SP that asks, for which any new key is encrypted."""


class MasterKeyRequest(DcoRequest):
    """A request that the DCO turn a master key from the MEF into a `MasterKeyPackage`."""

    encrypted: EncryptedMasterKey


class PackageRequest(DcoRequest):
    """A request that the DCO use the master key in this package."""

    package: MasterKeyPackage


class WrapRequest(PackageRequest):
    """A request that the DCO wrap a key under the master key in a package."""

    encrypted_key: str


class ResealRequest(Hub):
    """A request that the DCO seal a package again, under a later storage key."""

    package: MasterKeyPackage
    storage_key: int


class WrappedKey(Value):
    """A key that is wrapped under a device's master key, ready to be sent to the device."""

    wrapped: bytes


class NewMasterKeyRequest(DcoRequest):
    """A request that the DCO give a device a new master key."""

    device_id: Eui64
    successor: MasterKeyPackage | None = None
    """A new key that the DCO made earlier, and that the device may already hold. It is used instead of another."""


class NewMasterKey(WrappedKey):
    """A new master key: wrapped under the old one for the device, and in a package for the S1SP to keep."""

    package: MasterKeyPackage


class NewKey(WrappedKey):
    """A new association key: wrapped for the device, and encrypted for the S1SP."""

    encrypted_key: str


class NewAssociationKeys(Value):
    """The two new keys that the DCO has made for one association."""

    authentication: NewKey
    encryption: NewKey


class SignedPublicKey(Value):
    """The key that a device made in its last key rotation, signed with its permanent key."""

    public_key: bytes
    signature: bytes


class RotationRequest(DcoRequest):
    """A request that the DCO authorise the rotation of a device's SUA key."""

    device_type: DeviceType
    serial: str
    current: SignedPublicKey | None = None
    """The device's present public key, given where it no longer holds the key that came in the MEF."""


class Rotation(Value):
    """The DCO's instruction to a device to rotate its SUA key, and the DCO's public key for that rotation."""

    instruction: bytes
    dco_public_key: bytes


class Activation(Value):
    """A request that the DCO authorise a device to activate a firmware image."""

    xml: bytes
    """The supplier's signed request to activate the firmware (11.3)."""


class Authority(Value):
    """The DCO's signature on the order to one device to activate one image."""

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
    """One device of a home, as the S1SP describes it to the DSP."""

    id: Eui64
    device_type: DeviceType
    mpxn: str | None = None


class NewHub(Value):
    """A request that the DSP add a migrated home's CHF and GPF to the inventory."""

    migration: int
    chf: Device
    gpf: Device
    members: tuple[HanMember, ...]
    """Every device of the home."""
    has_dormant_meter: bool = False
    s1sp: str = Party.S1SP
    """The S1SP that holds the home's keys."""


class DuisMessages(Value):
    """Signed DUIS requests from the Commissioning Party, or the DSP's responses to them."""

    xml: tuple[bytes, ...]


IN_INVENTORY = Operation(Party.DSP, "in-inventory", DeviceIds, DeviceIds, (MESSAGE_SIGNERS[Party.VALIDATOR], *_S1SP))
ADD_HUB = Operation(Party.DSP, "add-hub", NewHub, Nothing, _S1SP)
DUIS = Operation(Party.DSP, "duis", DuisMessages, DuisMessages, (MESSAGE_SIGNERS[Party.COMMISSIONING_PARTY],))


# The S1SP


class InventoryEntry(Value):
    """What the DSP knows of one device, which it passes to the S1SP with a request."""

    id: Eui64
    device_type: DeviceType
    in_inventory: bool = True
    """Whether the device is in the inventory. If not, it has been migrated and is still to be added."""
    status: Status | None = None
    smets_version: str | None = None
    chf: str | None = None
    mpxn: str | None = None
    added_by: str = ""
    supplier_id: str | None = None
    """The Notified Critical Supplier ID."""
    last_event: int = 0
    """The number of the last event in the device's log that the DSP has had."""


class Countersigned(Value):
    """A DUIS request that the DSP has checked and signed for the S1SP, with the entries of the devices concerned."""

    xml: bytes
    devices: tuple[InventoryEntry, ...]
    schedule_id: int | None = None
    """The schedule for which the DSP made the request, if it did. In that case no User has signed it."""


class DeviceAlert(Value):
    """One event from a device's log, with the alerts that it gives rise to."""

    device_id: Eui64
    number: int
    """The event's number in the device's log."""
    messages: dict[str, bytes]
    """The signed SMETS1 Alerts, by the User ID that each is for."""


class Served(Value):
    """The S1SP's answer to one request, or to a call for a device's alerts."""

    xml: bytes | None = None
    """The signed SMETS1 Response, or an S1SP Alert in its place."""
    silence: str | None = None
    """The Response Code, if the device gave no answer."""
    alerts: dict[str, bytes] = Field(default_factory=dict)
    """Further S1SP Alerts, by the User ID that each is for."""
    on_han: bool = False
    """Whether the hub knows the request's other device."""
    as_expected: bool = False
    """Whether the request succeeded outright. If not, the S1SP carries out none of those that came after it."""
    device_alerts: tuple[DeviceAlert, ...] = ()


class AlertsOf(Value):
    """A request that the S1SP fetch one device's new alerts."""

    device_id: Eui64
    devices: tuple[InventoryEntry, ...]


class ImageName(Value):
    """A firmware image, named by the RequestID of the request that brought it."""

    request_id: str


class ImageOrder(ImageName):
    """A request that the S1SP go on sending a firmware image to one device."""

    device_id: Eui64
    devices: tuple[InventoryEntry, ...]
    supplier_certificate: CertificateId | None
    octets: int | None
    """How many octets of the image the device is known to have. None if its transfer has not begun."""
    xml: bytes | None = None
    """The supplier's request that has the image (11.1), if the S1SP has asked for it."""


class ImageProgress(Value):
    """How far the S1SP has got in sending an image to one device."""

    needs_request: bool = False
    octets: int | None = None
    is_silent: bool = False
    is_verified: bool | None = None
    """Whether the device has verified the image, or None while there is more to do."""
    refusal: bytes | None = None
    """The signed S1SP Alert, if the S1SP refuses the transfer."""
    device_alerts: tuple[DeviceAlert, ...] = ()


class InOrder(Value):
    """Requests for the S1SP to carry out in order, until one does not succeed."""

    requests: tuple[Countersigned, ...]


class ServedRequests(Value):
    """The S1SP's answer to each request that it took, in order."""

    results: tuple[Served, ...]


class HomesOfSet(Value):
    """A question about some homes of one file set."""

    header: MigrationHeader
    homes: tuple[Eui64, ...]


REQUESTED = Operation(Party.S1SP, "requested", HomesOfSet, DeviceIds, _RP)
SERVE = Operation(Party.S1SP, "serve", InOrder, ServedRequests, (MESSAGE_SIGNERS[Party.DSP],))
SERVE_COMMISSIONING = Operation(Party.S1SP, "serve-commissioning", InOrder, ServedRequests, SERVE.callers)
"""The same as `SERVE`, for Commissioning Requests.

They call no meter, and so must not queue behind requests that wait for one.
"""
COLLECT_ALERTS = Operation(Party.S1SP, "collect-alerts", AlertsOf, Served, SERVE.callers)
TRANSFER_IMAGE = Operation(Party.S1SP, "transfer-image", ImageOrder, ImageProgress, SERVE.callers)
FORGET_IMAGE = Operation(Party.S1SP, "forget-image", ImageName, Nothing, SERVE.callers)
VEND_FOR_SMSO = Operation(Party.S1SP, "vend-for-smso", TopUpQuestion, Utrn, _RP)
"""An SMSO's call for a UTRN from the S1SP. The SMSO signs in the role of the Requesting Party that it runs."""
