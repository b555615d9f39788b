"""An emulated device's handling of CS02a to CS02d, on its Trust Anchor Cells and its own keys."""

from datetime import datetime

from devices.emulator.smets2.state import EmulatedSmets2Device, new_key, private_key
from devices.protocols.gbcs.base import Reply, StatusReply
from devices.protocols.gbcs.cells import DEVICE_KEYS, Cell, RemoteRole, Usage
from devices.protocols.gbcs.codes import CREDENTIAL_UPDATES, UseCase
from devices.protocols.gbcs.credentials import (
    CellOutcome,
    CellStatus,
    Execution,
    Holder,
    IssueFailure,
    RoleDetails,
    SigningRequest,
    StoreResult,
    UpdateCredentials,
)
from security.certificates import Certificate, CertificateError, Repository
from security.device_certificates import device_of, from_der, key_id, signing_request

_NOBODY = Holder("00-00-00-00-00-00-00-00", bytes(8))
_OWN_UPDATE = {RemoteRole.SUPPLIER: UseCase.CS02B_SUPPLIER, RemoteRole.NETWORK_OPERATOR: UseCase.CS02B_NETWORK}


def _holder(certificate: Certificate | None) -> Holder:
    return Holder(certificate.entity or _NOBODY.entity, key_id(certificate)) if certificate else _NOBODY


def details(device: EmulatedSmets2Device, role: RemoteRole) -> RoleDetails:
    """Return whose certificates are in the device's cells for one role, and that role's counter (CS02a)."""
    cells = tuple((cell, _holder(device.in_cell(cell))) for cell in Cell if cell.role is role and device.in_cell(cell))
    if not cells:
        return RoleDetails(role, CellStatus.TRUST_ANCHOR_NOT_FOUND)
    counter = max(device.last_counter(role, code) for code in CREDENTIAL_UPDATES)
    return RoleDetails(role, CellStatus.SUCCESS, counter, cells)


def replace(device: EmulatedSmets2Device, command: UpdateCredentials, counter: int, now: datetime) -> Execution:
    """Put each valid certificate of a CS02b in its cell, and return the outcomes.

    A new party's counters start from its floor, and any future-dated update that the old party left is dropped.
    """
    outcomes, role = [], command.mode.role
    for cell, der in command.replacements:
        before, status = _holder(device.in_cell(cell)), _judge(device, command, cell, der, now)
        if not status:
            device.cells[cell.name] = der
        outcomes.append(CellOutcome(cell, status, before, _holder(device.in_cell(cell))))
    if any(each.cell.usage is Usage.SIGNING and each.before.entity != each.after.entity for each in outcomes):
        device.counters[role], device.floors[role] = {}, command.floors.commands or 0
        device.future_dated.pop(_OWN_UPDATE.get(role, 0), None)
    return Execution(counter, command.mode, command.floors, tuple(outcomes))


def _judge(
    device: EmulatedSmets2Device, command: UpdateCredentials, cell: Cell, der: bytes, now: datetime
) -> CellStatus:
    root = device.in_cell(Cell.ROOT)
    assert root
    if cell.role is not command.mode.role or device.in_cell(cell) is None:
        return CellStatus.TRUST_ANCHOR_NOT_FOUND
    try:
        certificate, path = from_der(der), Repository([root, *map(from_der, command.path)])
    except CertificateError:
        return CellStatus.BAD_CERTIFICATE
    if cell.usage not in certificate.usage or certificate.role_code != cell.role or not certificate.entity:
        return CellStatus.BAD_CERTIFICATE
    try:
        if command.checks_times:
            path.confirm_validity(certificate, now)
        return CellStatus.SUCCESS if path.chain(certificate)[-1] == root else CellStatus.NO_TRUST_ANCHOR
    except CertificateError:
        return CellStatus.NO_TRUST_ANCHOR


def make_key(device: EmulatedSmets2Device, usage: Usage) -> Reply:
    """Make a new key pair for the device, and return its certificate signing request (CS02c)."""
    if usage not in DEVICE_KEYS:
        return StatusReply(IssueFailure.INVALID_KEY_USAGE)
    device.next_keys[usage] = new_key()
    return SigningRequest(signing_request(device.id, usage, private_key(device.next_keys[usage])))


def store_certificate(device: EmulatedSmets2Device, der: bytes) -> StoreResult:
    """Store the certificate of a new key and start to use that key, or return why not (CS02d)."""
    try:
        certificate = from_der(der)
    except CertificateError:
        return StoreResult.INVALID_CERTIFICATE
    usage = next((each for each in DEVICE_KEYS if each in certificate.usage), None)
    if device_of(certificate.x509) != device.id:
        return StoreResult.WRONG_DEVICE_IDENTITY
    if usage is None:
        return StoreResult.INVALID_KEY_USAGE
    if usage not in device.next_keys:
        return StoreResult.NO_CORRESPONDING_KEY_PAIR
    if private_key(device.next_keys[usage]).public_key() != certificate.public_key:
        return StoreResult.WRONG_PUBLIC_KEY
    device.keys[usage], device.certificates[usage] = device.next_keys.pop(usage), der
    return StoreResult.SUCCESS
