"""All that the S1SP holds for one home, as one sealed document."""

from datetime import datetime

from pydantic import Field
from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from activities.common.party import PartyActivities
from devices.protocols.ciphering import Keys
from domain.devices import CERTIFIED_TYPES, Association, DeviceModel, DeviceType
from domain.groups import USUAL_SMSO, GroupId
from domain.identifiers import MigrationHeader
from domain.model import Record, Value
from schemas.migration_files.credentials import NO_KEYS, AssociationKeys, EncryptedMasterKey
from schemas.migration_files.installation import Device
from schemas.payloads.activities import Enrolling
from schemas.rpc.calls import HanMember, MasterKeyPackage, SignedPublicKey
from security.vault import Vault
from storage.tables.s1sp import HomeKeys

_SEALED = select(HomeKeys.chf, HomeKeys.sealed).where(HomeKeys.chf == bindparam("hub"))


class Credential(Record):
    """The keys of one Application Association."""

    active: Keys
    pending: Keys | None = None
    """New keys, which are stored before they are sent, and kept until the device shows which keys it holds."""
    pending_wrapped: dict[int, bytes] = Field(default_factory=dict)
    original: Keys | None = None
    """The SMSO's keys, once they have been replaced. Rollback needs them until the CHF is commissioned."""
    renewed: bool = False
    """Whether both keys have been replaced since the migration."""

    def promote(self) -> None:
        """Make the pending keys the active ones, now that the device has shown that it holds them."""
        assert self.pending
        self.original = None if self.pending == self.original else self.original or self.active
        self.active = self.pending
        self.abandon()

    def abandon(self) -> None:
        """Forget the pending keys."""
        self.pending, self.pending_wrapped = None, {}


class Protection(Value):
    """The ESME's settings that step ET04 of Table B6 changes."""

    clock_adjustment_limit: int
    write_protection: bool
    firmware_key: bytes


class DeviceRecord(Record):
    """One device's identity and keys, in its home's keyring."""

    id: str
    model: DeviceModel | None = None
    serial: str | None = None
    credentials: dict[Association, Credential] = Field(default_factory=dict)
    prepayment: AssociationKeys = NO_KEYS
    utrn_meter_id: str | None = None
    master_key: MasterKeyPackage | None = None
    pending_master_key: MasterKeyPackage | None = None
    protection_before: Protection | None = None
    dco_public_key: bytes | None = None
    sua_public_key: SignedPublicKey | None = None
    pending_rotation: bool = False
    """Whether a rotation is in doubt. It is set before one is sent, until the meter confirms one or shows none."""

    @property
    def has_own_master_key(self) -> bool:
        """Whether a key change since the migration has shown that it took a new one."""
        return any(each.renewed for each in self.credentials.values())

    @property
    def holds_only_copy(self) -> bool:
        """Whether the device may hold a key that its SMSO does not."""
        has_changed = any(each.original for each in self.credentials.values())
        has_rotated = self.sua_public_key is not None
        return has_changed or has_rotated or self.has_pending_key

    @property
    def has_pending_key(self) -> bool:
        """Whether a key has been stored for sending, and it is not known whether the device has it."""
        if self.pending_master_key or self.pending_rotation:
            return True
        return any(each.pending for each in self.credentials.values())


class Begun(Value):
    """The stage to which an activity has come."""

    task: str
    stage: Enrolling


class Keyring(Record):
    """One home's keys, how to reach its hub, and how far the work on its devices has come."""

    chf: str
    group: GroupId
    header: MigrationHeader | None = None
    recorded_smso: str = ""
    address: str = ""
    port: int | None = None
    hub_certificate: bytes | None = None
    hub: tuple[Device, Device] | None = None
    """The CHF and the GPF, as the inventory is to have them."""
    members: tuple[HanMember, ...] = ()
    devices: dict[DeviceType, DeviceRecord] = Field(default_factory=dict)
    encrypted_master_keys: tuple[EncryptedMasterKey, ...] = ()
    whitelist: dict[str, datetime | None] = Field(default_factory=dict)
    passed: list[str] = Field(default_factory=list)
    """The parts of its table that the home has passed, and that are not gone through again after silence."""
    begun: Begun | None = None
    prepay: bool = False
    checked_at: datetime | None = None
    """When a home of group DA last passed Table 16.9."""
    past_no_return: bool = False
    """Whether a key has changed that the SMSO cannot be given back."""
    smso_certificate_sent: bool = False
    commissioned: bool = False

    @property
    def smso(self) -> str:
        """The SMSO that had the home, and that hands over its vending."""
        return self.recorded_smso or USUAL_SMSO[self.group]

    @property
    def has_pending_key(self) -> bool:
        return any(each.has_pending_key for each in self.devices.values())

    def kind_of(self, device_id: str) -> DeviceType | None:
        """Return the type of the home's device that has this ID, or None if it has no such device."""
        return next((kind for kind, device in self.devices.items() if device.id == device_id), None)

    def models_for(self, kind: DeviceType) -> list[DeviceModel]:
        """Return the models whose profile a device may have, in order: its own, and then its hub's."""
        devices = filter(None, (self.devices.get(kind), self.devices.get(DeviceType.CHF)))
        return [each.model for each in devices if each.model]

    def _checked_ids(self) -> set[str]:
        return {device.id for kind, device in self.devices.items() if kind in CERTIFIED_TYPES}

    def carry_over(self, earlier: "Keyring") -> None:
        """Keep what an earlier try left on the devices: a new MEF has only what the SMSO last knew."""
        self.address, self.port = self.address or earlier.address, self.port or earlier.port
        self.prepay, self.past_no_return = earlier.prepay, earlier.past_no_return
        self.smso_certificate_sent = earlier.smso_certificate_sent
        if self._checked_ids() <= earlier._checked_ids():
            self.checked_at = earlier.checked_at
        for kind, old in earlier.devices.items():
            if (new := self.devices.get(kind)) is None or new.id != old.id:
                continue
            kept = {"credentials": new.credentials, "prepayment": new.prepayment, "serial": new.serial or old.serial}
            self.devices[kind] = old.model_copy(update=kept | {"model": new.model})
            for association, credential in old.credentials.items():
                if credential.original:
                    new.credentials[association] = credential
                elif credential.pending and (fresh := new.credentials.get(association)):
                    fresh.pending, fresh.pending_wrapped = credential.pending, credential.pending_wrapped


def unseal(row: HomeKeys | None, vault: Vault) -> Keyring | None:
    """Decrypt the keyring in a home's row, if it has one."""
    return Keyring.model_validate_json(vault.open(row.sealed, row.chf)) if row and row.sealed else None


def keyring_of(station: PartyActivities, chf: str) -> Keyring | None:
    """Read a home's keyring, without taking the home over."""
    return next((unseal(row, station.keys.vault) for row in station.database.rows(_SEALED, hub=chf)), None)


def sealed(ring: Keyring, vault: Vault) -> bytes:
    """Return a keyring encrypted under the storage key."""
    return vault.seal(ring.model_dump_json().encode(), ring.chf)


def seal(row: HomeKeys, ring: Keyring, vault: Vault) -> None:
    """Encrypt a keyring into its home's row."""
    row.sealed, row.has_pending_key = sealed(ring, vault), ring.has_pending_key


def take_over(session: Session, chf: str) -> HomeKeys:
    """Make the caller the home's only writer. Whoever had it before can store nothing more."""
    row = session.get(HomeKeys, chf) or HomeKeys(chf=chf, visits=0, next_counter=1)
    row.visits += 1
    session.add(row)
    return row
