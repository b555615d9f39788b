"""The stored state of an emulated SMETS1 home: its devices, its SMSO's record, and its faults."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated, Literal

from pydantic import BeforeValidator, ConfigDict, Field, JsonValue, NonNegativeInt, field_validator

from devices.emulator.meter_state import HeldImage, LoggedEvent, Metering, Opening
from devices.protocols.ciphering import Keys
from devices.protocols.objects import EVENTS_KEPT
from domain.device_events import DeviceEvent
from domain.devices import Association, DeviceModel, DeviceType, Network, Requirement
from domain.durations import Duration
from domain.groups import GroupId
from domain.model import Record, Value
from schemas.rpc.calls import KnownDevice, SignedPublicKey
from schemas.user_files.profiles import BUILT_IN, Profile

FOREVER = timedelta(days=36_500)

Span = Annotated[
    Duration, Field(le=FOREVER), BeforeValidator(lambda given: FOREVER if str(given).lower() == "forever" else given)
]


class Habit(StrEnum):
    """A quirk that meters in the field are known to have. docs/scenarios.md describes each."""

    SMALL_BLOCKS = "small-blocks"
    PUSHES = "pushes"
    GENERAL_CIPHERING = "general-ciphering"
    OWN_INVOKE_BITS = "own-invoke-bits"
    PADDED_SERIAL = "padded-serial"
    NUMERIC_SERIAL = "numeric-serial"
    BUSY = "busy"
    COUNTER_JUMPS = "counter-jumps"


class Faults(Value):
    """The faults that a scenario gives to one home. docs/scenarios.md describes each."""

    model_config = ConfigDict(extra="forbid")

    last_wan_contact: Span | None = None
    uncertified_model: DeviceType | None = None
    second_supplier_silent: bool = False
    already_in_inventory: DeviceType | None = None
    supplier_changes_in: Span | None = None
    revoked_certificate: Literal["ESME", "GSME", "GPF"] | None = None
    cutover_failures: NonNegativeInt = 0
    missing_imsi: bool = False
    hub_silent_for: Span | None = None
    wrong_key: str | None = None
    wrong_master_key: DeviceType | None = None
    wrong_serial: DeviceType | None = None
    gsme_silent_for: Span | None = None
    not_whitelisted: DeviceType | None = None
    key_change_reply_lost: DeviceType | None = None
    key_change_unanswered: DeviceType | None = None
    inventory_refuses_hub: bool = False
    rollback_fails: bool = False
    supplier_replaced_after_validation: bool = False
    blank_model: DeviceType | None = None
    blank_firmware: DeviceType | None = None
    overlong_model: DeviceType | None = None
    message_loss: float = Field(default=0, ge=0, le=1)
    hub_drops_out_for: Span | None = None
    round_trip_ms: int = Field(default=0, ge=0, le=20_000)
    habits: tuple[Habit, ...] = ()

    @field_validator("wrong_key")
    @classmethod
    def _names_a_key(cls, given: str | None) -> str | None:
        associations = [each for each in Association if each is not Association.PUBLIC]
        if given is not None and given not in {f"{device}/{each}" for device in DeviceType for each in associations}:
            raise ValueError(f"write a device and one of {', '.join(associations)}, like ESME/Management")
        return given

    @property
    def devices(self) -> set[DeviceType]:
        """Return the types of device that the faults name."""
        named = {value for _, value in self if value in tuple(DeviceType)}
        return set(map(DeviceType, named | ({self.wrong_key.split("/")[0]} if self.wrong_key else set())))


class Secrets(Record):
    """One device's keys, as the device holds them or as its SMSO does."""

    associations: dict[Association, Keys] = Field(default_factory=dict)
    master: bytes | None = None
    prepayment: bytes | None = None
    prepayment_wrapper: bytes | None = None
    sua: bytes | None = None

    @property
    def all(self) -> list[bytes]:
        paired = (key for keys in self.associations.values() for key in (keys.authentication, keys.encryption))
        return [key for key in (*paired, self.master, self.prepayment, self.prepayment_wrapper, self.sua) if key]


class EmulatedDevice(Record):
    """The stored state of one emulated SMETS1 device."""

    id: str
    model: DeviceModel
    serial: str
    secrets: Secrets = Field(default_factory=Secrets)
    retired_keys: list[bytes] = Field(default_factory=list)
    key_changes: int = 0
    own_counter: int = 0
    client_counters: dict[Association, int] = Field(default_factory=dict)

    prepayment: bool = False
    balance: int = 0
    """The pence that UTRNs have added. `Meter.balance` is what is left of those and of its other credit."""
    used_utrns: list[str] = Field(default_factory=list)
    last_token: tuple[str, int] = ("", 0)
    """The last UTRN that was entered, and its TokenStatus."""
    energy: int = 0
    """The register's reading when the meter was last asked, in Wh or litres."""
    extra_digits: int = 0
    """The number of decimal places that the register shows after whole Wh or litres."""
    opening: Opening | None = None
    metering: Metering | None = None
    events: list[LoggedEvent] = Field(default_factory=list)
    image: HeldImage | None = None

    clock_adjustment_limit: int = 900
    write_protection: bool = False
    firmware_key: bytes = b""
    vend_price_change_limit: int = 500

    permanent_key: bytes = b""
    sua_public_key: SignedPublicKey | None = None
    used_nonces: list[bytes] = Field(default_factory=list)

    @property
    def utrn_meter_id(self) -> str:
        return self.id.replace("-", "")

    @property
    def last_event(self) -> int:
        return self.events[-1].number if self.events else 0

    def log(self, event: DeviceEvent, at: int, detail: bytes = b"") -> None:
        entry = LoggedEvent(number=self.last_event + 1, at=at, code=event, detail=detail)
        self.events = [*self.events, entry][-EVENTS_KEPT:]


class HubTls(Record):
    """The TLS credentials of a hub that uses TLS."""

    identity: bytes
    """The hub's private key and certificate, in PEM."""
    certificate: bytes
    operator_certificate: bytes
    """The only client certificate that the hub accepts."""
    smso_certificate: bytes


class Account(Record):
    """The SMSO's own record of the home."""

    smso: str
    mpan: str
    mprn: str | None
    electricity_supplier: str | None
    gas_supplier: str | None
    secrets: dict[DeviceType, Secrets]
    payment_cards: dict[DeviceType, str] = Field(default_factory=dict)
    unmet: list[Requirement] = Field(default_factory=list)
    blocked: bool = False
    updating: bool = False
    recently_dormant: bool = False
    sends_half_hourly_data: bool = False
    rejects_new_configuration: bool = False
    unlinked: list[DeviceType] = Field(default_factory=list)
    """Devices that are missing from the record."""
    other_devices: list[KnownDevice] = Field(default_factory=list)
    """Displays and the like that have been on the HAN too."""
    misrecorded: dict[str, JsonValue] = Field(default_factory=dict)
    """The wrong values that the record has, under names like `mpan`, `imsi` and `IHD.model`."""
    upgrades: dict[DeviceType, str] = Field(default_factory=dict)
    """The firmware version to which the SMSO can upgrade each device."""
    locked_out: bool = False
    utrn_counters: dict[DeviceType, int] = Field(default_factory=dict)
    vending_handed_over: list[DeviceType] = Field(default_factory=list)


class Log(Record):
    """A record of the attempts to cut over and to call one hub."""

    cutover_attempts: int = 0
    wan_attempts: int = 0
    last_contact: datetime | None = None
    first_dialled: datetime | None = None
    """When the S1SP first tried to place a call on the DCC's network."""
    first_rung: datetime | None = None
    """When a call of the S1SP's first got as far as the hub."""
    last_rung: datetime | None = None
    woken: bool = False
    first_answered: datetime | None = None
    """When the hub first answered a call on the DCC's network."""
    messages: int = 0
    """The number of messages sent to or from the hub, lost or not."""


class EmulatedHome(Record):
    """One emulated home: its devices, its SIM, its SMSO's record of it, and its faults."""

    name: str
    group: GroupId
    devices: dict[DeviceType, EmulatedDevice]
    imsi: str
    ip_address: str
    port: int | None = None
    """The hub's port, if it can be reached straight over TCP."""
    own_profile: Profile | None = None
    network: Network = Network.SMSO
    tls: HubTls | None = None
    account: Account
    faults: Faults = Faults()
    s1sp_outage: timedelta | None = None
    log: Log = Field(default_factory=Log)
    is_removed: bool = False
    """Whether SMETS2+ devices have taken its place."""

    @property
    def chf(self) -> str:
        return self.devices[DeviceType.CHF].id

    @property
    def keys_ever_held(self) -> list[bytes]:
        return list(
            dict.fromkeys(key for each in self.devices.values() for key in each.retired_keys + each.secrets.all)
        )

    @property
    def profile(self) -> Profile:
        return self.own_profile or BUILT_IN

    def type_of(self, device_id: str) -> DeviceType:
        return next(kind for kind, device in self.devices.items() if device.id == device_id)

    def answers_s1sp(self, now: datetime) -> bool:
        """Return whether the hub answers now: it has not been removed, and no fault is keeping it silent."""
        if self.is_removed:
            return False
        answered, drops_out_for = self.log.first_answered, self.faults.hub_drops_out_for
        if answered and drops_out_for and now - answered < drops_out_for:
            return False
        silent_for = self.faults.hub_silent_for
        return not silent_for or now - (self.log.first_rung or now) >= silent_for
