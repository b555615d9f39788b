"""The stored state of the emulated SMETS2 devices in one home."""

import hashlib
import os
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Self

from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import Field

from devices.protocols.gbcs.cells import CELLS, DEVICE_KEYS, Cell, RemoteRole, Usage
from devices.protocols.gbcs.codes import DeviceKind
from domain.devices import DeviceModel, DeviceType
from domain.model import Record
from security.certificates import Certificate
from security.device_certificates import from_der, signing_request


def new_key() -> bytes:
    return ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value.to_bytes(32)


def private_key(octets: bytes) -> ec.EllipticCurvePrivateKey:
    return ec.derive_private_key(int.from_bytes(octets), ec.SECP256R1())


def link_key_hash(install_code: bytes) -> bytes:
    return hashlib.sha256(install_code).digest()[:16]


class EmulatedSmets2Device(Record):
    """The stored state of one emulated SMETS2 device."""

    id: str
    model: DeviceModel
    install_code: bytes
    fitted_at: datetime
    is_powered: bool = True

    keys: dict[Usage, bytes]
    next_keys: dict[Usage, bytes] = Field(default_factory=dict)
    """The private keys that the device has made, and has no certificate for yet."""
    certificates: dict[Usage, bytes]
    cells: dict[str, bytes]
    counters: dict[RemoteRole, dict[int, int]] = Field(default_factory=dict)
    """The last counter that each role has used, for each use case."""
    floors: dict[RemoteRole, int] = Field(default_factory=dict)
    future_dated: dict[int, bytes] = Field(default_factory=dict)
    """The Commands that are waiting for their date: at most one for each use case."""
    alerts: int = 0

    device_log: dict[str, DeviceKind] = Field(default_factory=dict)
    mpxns: tuple[str, ...] = ()
    has_reliable_time: bool = False

    pan_id: bytes = Field(default_factory=lambda: os.urandom(8))
    key_hashes: dict[str, bytes] = Field(default_factory=dict)
    """The hash of each joined device's link key. With `pan_id`, this is a CHF's Device Log."""

    @classmethod
    def make(
        cls,
        device_id: str,
        model: DeviceModel,
        cells: Mapping[Cell, bytes],
        certify: Callable[[bytes], bytes],
        now: datetime,
    ) -> Self:
        """Return a device as it leaves the factory, with new keys of its own and their certificates.

        Of the certificates in `cells`, it takes those that its kind has cells for.
        """
        keys = {usage: new_key() for usage in DEVICE_KEYS}
        requests = {usage: signing_request(device_id, usage, private_key(key)) for usage, key in keys.items()}
        return cls(
            id=device_id,
            model=model,
            install_code=os.urandom(16),
            fitted_at=now,
            keys=keys,
            certificates={usage: certify(request) for usage, request in requests.items()},
            cells={cell.name: cells[cell] for cell in CELLS.get(DeviceKind.of(model.device_type), ())},
        )

    @property
    def kind(self) -> DeviceKind:
        return DeviceKind.of(self.model.device_type)

    def key(self, usage: Usage) -> ec.EllipticCurvePrivateKey:
        return private_key(self.keys[usage])

    def in_cell(self, cell: Cell | None) -> Certificate | None:
        return from_der(self.cells[cell.name]) if cell and cell.name in self.cells else None

    def last_counter(self, role: RemoteRole, code: int) -> int:
        """Return the number that the role's next counter for this use case must be above."""
        return max(self.floors.get(role, 0), self.counters.get(role, {}).get(code, 0))


class Premises(Record):
    """One home's SMETS2 devices, and the messages that its hub has for the DCC."""

    name: str
    """The ID of the first hub that the home had."""
    mpan: str
    mprn: str | None
    devices: dict[DeviceType, EmulatedSmets2Device]
    has_wan: bool = True
    outbox: dict[int, bytes] = Field(default_factory=dict)
    last_message: int = 0
    """The number of the last message put in the outbox.

    The hub keeps each message until the DCC says that it has it.
    """

    @property
    def hub(self) -> EmulatedSmets2Device:
        return self.devices[DeviceType.CHF]

    def find(self, device_id: str) -> EmulatedSmets2Device | None:
        return next((each for each in self.devices.values() if each.id == device_id), None)

    def on_han(self, device_id: str) -> EmulatedSmets2Device | None:
        """Return the device if it is part of the hub, or is switched on and joined to the hub, or else None."""
        device = self.find(device_id)
        if device is None or device.kind in (DeviceKind.CHF, DeviceKind.GPF):
            return device
        has_link = self.hub.key_hashes.get(device_id) == link_key_hash(device.install_code)
        return device if has_link and device.is_powered else None

    def queue(self, message: bytes) -> None:
        self.last_message += 1
        self.outbox[self.last_message] = message
