"""What the DSP records when a device reports on its certificates, and whom it tells (SRPD 17.4)."""

import hashlib

from activities.dsp.inventory import Inventory
from activities.dsp.smets2 import obligations
from devices.protocols.gbcs.cells import Cell, RemoteRole, Usage
from devices.protocols.gbcs.credentials import CredentialDetails, Execution, Holder, ReplacementMode, UpdateCredentials
from domain.parties import Role
from domain.smets2 import OBLIGATIONS, Obligation
from schemas.duis.responses import sr
from schemas.payloads.reconciliation import CertificateInUse
from schemas.xml.parsing import Element
from security.certificates import Certificate, Repository
from security.device_certificates import from_der, key_id
from security.encryption import to_base64
from storage.journal import Journal
from storage.tables.dsp import Credentials, InventoryDevice
from storage.tables.smets2 import Smets2Device

_ROLE_NAMES = {RemoteRole.SUPPLIER: "Supplier", RemoteRole.NETWORK_OPERATOR: "NetworkOperator"}


def record_execution(
    device: InventoryDevice, command: UpdateCredentials, execution: Execution, sender: str | None, inventory: Inventory
) -> None:
    """Record the certificates that a device has replaced, and alert the Users concerned.

    A device replaces each cell by itself, so some may have changed though the Command as a whole has failed.
    """
    done = {each.cell: each for each in execution.outcomes if not each.status}
    placed = {cell: from_der(der) for cell, der in command.replacements if cell in done}
    if not placed:
        return
    obligations.note(device, Obligation.CERTIFICATE_REPLACED, inventory)
    role = _ROLE_NAMES.get(command.mode.role)
    if role is None:
        return
    first = done[next(iter(placed))]
    before, owner = first.before.entity, first.after.entity
    if first.cell.usage is Usage.SIGNING:
        held = Credentials(user_id=owner, certificates=tuple(each.id for each in placed.values()))
        device.credentials = {**device.credentials, role: held}
    if command.mode.role is RemoteRole.NETWORK_OPERATOR:
        whole = [done[cell].after for cell in (Cell.NETWORK_SIGNING, Cell.NETWORK_AGREEMENT) if cell in done]
        _note_network(device, whole, inventory)
    users, is_a_switch = inventory.reference.lists().parties.keys(), command.mode is ReplacementMode.SUPPLIER_BY_COS
    for user_id in sorted(({owner} if is_a_switch else {owner, before}) & users - {sender}):
        inventory.post.alert(user_id, "N42", _updated(device, role, placed))
    if is_a_switch and before != owner and before in users and device.mpxn:
        inventory.post.alert(before, "N27", _switched(device))


def record_certificate(device: InventoryDevice, der: bytes, inventory: Inventory, journal: Journal) -> None:
    """Record the certificate that a device now uses (Inventory Procedures 5.17).

    It is journalled too. If a restore lost it, no Command could reach the device, not even to fix that.
    """
    row, certificate = inventory.session.get_one(Smets2Device, device.id), from_der(der)
    entry = CertificateInUse(device_id=device.id, is_for_signing=Usage.SIGNING in certificate.usage, der=der)
    journal.add(entry, f"{device.id} {entry.is_for_signing}", int(inventory.now.timestamp()), inventory.now.microsecond)
    if entry.is_for_signing:
        old, obligation = row.signing_certificate, Obligation.SIGNING_KEY
        row.signing_certificate = der
    else:
        old, obligation = row.agreement_certificate, Obligation.AGREEMENT_KEY
        row.agreement_certificate = der
    if old is None or from_der(old).public_key != certificate.public_key:
        obligations.note(device, obligation, inventory)


def record_details(device: InventoryDevice, details: CredentialDetails, inventory: Inventory) -> None:
    """Note which obligations a device's list of its cells meets, whoever asked for it (Inventory Procedures 5.3)."""
    cells = details.cells
    if device.device_type not in OBLIGATIONS:
        return
    if any(each.role is RemoteRole.RECOVERY for each in details.roles):
        is_right = _is_the_dccs_for_recovery(cells.get(Cell.RECOVERY), inventory.reference.lists().repository)
        obligations.row_of(device, inventory).has_wrong_recovery_cell = not is_right
        obligations.note(device, Obligation.RECOVERY_CELL, inventory, is_met=is_right)
    _note_network(device, [by for cell, by in cells.items() if cell.role is RemoteRole.NETWORK_OPERATOR], inventory)


def _note_network(device: InventoryDevice, holders: list[Holder], inventory: Inventory) -> None:
    """Note whether a device has its network operator's credentials.

    It takes both cells to meet the obligation, and one to undo that.
    """
    are_right = [obligations.is_its_network_operator(each.entity, device, inventory) for each in holders]
    if len(are_right) == 2 or not all(are_right):
        obligations.note(device, Obligation.NETWORK_CREDENTIALS, inventory, is_met=all(are_right))


def _is_the_dccs_for_recovery(holder: Holder | None, repository: Repository) -> bool:
    known = (each for each in repository.certificates if repository.role_of(each) is Role.RECOVERY)
    return any(holder == (each.entity, key_id(each)) for each in known)


def _updated(device: InventoryDevice, role: str, placed: dict[Cell, Certificate]) -> Element:
    """Make the content of the alert that a device's credentials have been updated (N42)."""
    hashes = (
        sr(
            "Certificates",
            sr("CertificateType", _type_of(cell)),
            sr("CertificateHash", to_base64(hashlib.sha1(each.der).digest())),
        )
        for cell, each in placed.items()
    )
    return sr("SecurityCredentialsUpdated", sr("DeviceID", device.id), sr("RemotePartyRole", role), *hashes)


def _type_of(cell: Cell) -> str:
    return "DigitalSigning" if cell.usage is Usage.SIGNING else "KeyAgreement" + "TopUp" * cell.is_for_top_ups


def _switched(device: InventoryDevice) -> Element:
    """Make the content of the alert that a device has a new supplier (N27)."""
    parts = sr("DeviceID", device.id), sr("DeviceType", device.device_type), sr("MPxNs", sr("ImportMPxN", device.mpxn))
    return sr("ChangeOfSupplier", sr("DeviceChangeOfSupplier", *parts))
