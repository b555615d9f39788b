"""What each request to a device needs of the inventory beforehand, and does to it afterwards."""

import hashlib

from activities.dsp.inventory import Inventory, can
from activities.request_checks import Case, require
from domain.devices import DeviceType
from domain.identifiers import supply_point_key
from domain.inventory import HUB, IN_SERVICE, METERS, Event, Status
from schemas import duis
from schemas.duis_responses import sr
from security.encryption import to_base64
from storage.tables.dsp import Credentials, InventoryDevice

_ESME, _GSME, _GPF, _PPMID = DeviceType.ESME, DeviceType.GSME, DeviceType.GPF, DeviceType.PPMID
_DISPLAYS = (_PPMID, DeviceType.IHD, DeviceType.CAD)
_JOINS = {_ESME: _DISPLAYS, _GSME: (_GPF, _PPMID), _GPF: _DISPLAYS, _PPMID: (*METERS, _GPF)}
_CERTIFICATE_TYPES = {
    "digital_signing": "DigitalSigning",
    "key_agreement": "KeyAgreement",
    "key_agreement_top_up": "KeyAgreementTopUp",
}


def confirm_possible(case: Case, inventory: Inventory) -> None:
    """Inventory Procedures 4.6, 4.9 and 4.13. Raises Rejected."""
    body, target = case.body, inventory.devices[case.header.target]
    hub, other = inventory.devices.get(target.chf or ""), inventory.devices.get(body.other_device or "")
    needs_no_hub = isinstance(body, duis.ChangeOfSupplier) or case.header.command_variant == 2  # SRPD 2.1
    require(hub and (hub.status is Status.COMMISSIONED or needs_no_hub), "E5")
    require(other or not body.other_device, "E1008")
    if isinstance(body, duis.CommissionDevice):
        require(can(target, Event.COMMISSIONED), "E5")
    elif other and isinstance(body, duis.UpdateHanDeviceLog):
        _confirm_whitelisting(body, target, other, case, inventory)
    elif other:
        require(other.device_type in _JOINS[target.device_type], "E11")
        require(other.chf == target.chf, "E1008")
        require(isinstance(body, duis.Unjoin) or other.status in (*IN_SERVICE, None), "E5")


def _confirm_whitelisting(
    body: duis.UpdateHanDeviceLog, hub: InventoryDevice, device: InventoryDevice, case: Case, inventory: Inventory
) -> None:
    require(device.device_type not in HUB, "E11")
    if body.request_type == "Remove":
        require(device.chf == hub.id, "E1008")
        require(case.is_commissioning or not device.mpxn or case.is_registered(case.user, [device.mpxn]), "E4")
        return
    mpxn, migrated = body.add and body.add.import_mpxn, inventory.migrated.get(device.id)
    require(device.status in (Status.PENDING, None) and device.chf in (None, hub.id), "E5")
    require(migrated is None or migrated.chf == hub.id, "E1008")
    require(body.add and bool(mpxn) == (device.device_type in METERS), "E081101")
    if mpxn:
        require(migrated is None or supply_point_key(str(mpxn)) == supply_point_key(migrated.mpxn or ""), "E081101")
        others = inventory.at_hub(hub.id, device.device_type)
        require(all(each is device or each.status not in IN_SERVICE for each in others), "E081104")


def record_success(case: Case, inventory: Inventory, *, on_han: bool) -> None:
    body, target = case.body, inventory.devices.get(case.header.target)
    other = inventory.devices.get(body.other_device or "")
    if target is None or (body.other_device and other is None):
        return  # It was removed while the S1SP was at work.
    match body:
        case duis.UpdateHanDeviceLog() if other and body.request_type == "Remove":
            inventory.change(other, Event.LOST)
            if other.status in (Status.PENDING, None):
                inventory.part(other)
        case duis.UpdateHanDeviceLog(add=duis.Whitelisting() as addition) if other:
            _whitelist(other, addition, case, inventory, on_han=on_han)
        case duis.Handover() | duis.ChangeOfSupplier():
            _hand_over(target, body.role, case, inventory)
        case duis.CommissionDevice():
            inventory.change(target, Event.COMMISSIONED)
            _pass_status_on(target, inventory)
        case duis.Join() if other:
            target.joined_to = tuple(dict.fromkeys((*target.joined_to, other.id)))
            _pass_status_on(target, inventory)
        case duis.Unjoin() if other:
            target.joined_to = tuple(each for each in target.joined_to if each != other.id)


def _whitelist(
    device: InventoryDevice, addition: duis.Whitelisting, case: Case, inventory: Inventory, *, on_han: bool
) -> None:
    """4.3 and 4.4. A migrated device is on the HAN already, and no other can join it."""
    inventory.change(device, Event.WHITELISTED)
    inventory.change(device, Event.HEARD if on_han else Event.LOST)
    if on_han:
        device.chf = case.header.target
        if addition.import_mpxn:
            inventory.link(device, addition.import_mpxn)
    if not case.is_commissioning:
        result = sr("UpdateHANDeviceLogResult", sr("UpdateHANDeviceLogServiceRequestID", case.header.request_id))
        inventory.post.alert(case.header.originator, "N24" if on_han else "N25", result)


def _hand_over(device: InventoryDevice, role: str, case: Case, inventory: Inventory) -> None:
    """SRPD 17.5."""
    before, owner = device.credentials.get(role), case.certificates["digital_signing"].entity or ""
    given = Credentials(user_id=owner, certificates=tuple(each.id for each in case.certificates.values()))
    device.credentials = {**device.credentials, role: given}
    if owner != case.header.originator:
        hashes = (
            sr(
                "Certificates",
                sr("CertificateType", _CERTIFICATE_TYPES[name]),
                sr("CertificateHash", to_base64(hashlib.sha1(each.der).digest())),
            )
            for name, each in case.certificates.items()
        )
        content = sr("SecurityCredentialsUpdated", sr("DeviceID", device.id), sr("RemotePartyRole", role), *hashes)
        inventory.post.alert(owner, "N42", content)
    if isinstance(case.body, duis.ChangeOfSupplier) and before and before.user_id != owner:
        parts = (
            sr("DeviceID", device.id),
            sr("DeviceType", device.device_type),
            sr("MPxNs", sr("ImportMPxN", device.mpxn)),
        )
        inventory.post.alert(before.user_id, "N27", sr("ChangeOfSupplier", sr("DeviceChangeOfSupplier", *parts)))


def _pass_status_on(device: InventoryDevice, inventory: Inventory) -> None:
    """From a meter or a GPF to what is in its Device Log, and so on down (4.7, 4.14)."""
    event = {Status.COMMISSIONED: Event.COMMISSIONED, Status.INSTALLED_NOT_COMMISSIONED: Event.HEARD}.get(
        device.status or Status.PENDING
    )
    if event and device.device_type in (*METERS, _GPF):
        for other in (inventory.devices[each] for each in device.joined_to if each in inventory.devices):
            inventory.change(other, event)
            _pass_status_on(other, inventory)
