"""What each request to a SMETS1 device needs of the inventory beforehand, and does to it afterwards."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from activities.dsp.inventory import Inventory, can
from activities.dsp.schedule_ends import SUPPLIER_CHANGED, end_schedules, schedules_on
from activities.duis.request_checks import RequestCase, handler_for, require
from activities.duis.requests.definition import DeviceRequest
from domain.devices import DeviceType
from domain.identifiers import supply_point_key
from domain.inventory import HUB, IN_SERVICE, METERS, InventoryEvent, Status
from schemas.duis import requests as duis
from schemas.duis.handlers import Handlers
from schemas.duis.responses import sr
from schemas.xml.parsing import Element
from security.encryption import to_base64
from storage.tables.dsp import Credentials, InventoryDevice

_ESME, _GSME, _GPF, _PPMID = DeviceType.ESME, DeviceType.GSME, DeviceType.GPF, DeviceType.PPMID
_DISPLAYS = (_PPMID, DeviceType.IHD, DeviceType.CAD)
_JOINS = {_ESME: _DISPLAYS, _GSME: (_GPF, _PPMID), _GPF: _DISPLAYS, _PPMID: (*METERS, _GPF)}
_COMMISSIONING_STEPS = (duis.UpdateHanDeviceLog, duis.CommissionDevice, duis.Join)
_CERTIFICATE_TYPES = {
    "digital_signing": "DigitalSigning",
    "key_agreement": "KeyAgreement",
    "key_agreement_top_up": "KeyAgreementTopUp",
}


@dataclass(frozen=True)
class _Scene:
    """A request, and the inventory as it stands around it."""

    case: RequestCase
    inventory: Inventory
    on_han: bool = False
    """Whether the hub knows the other device. Only the S1SP's answer tells."""
    response: Element | None = None

    @property
    def target(self) -> InventoryDevice:
        return self.inventory.devices[self.case.header.target]

    @property
    def other(self) -> InventoryDevice:
        return self.inventory.devices[self.case.body.other_device or ""]


class _Handler(NamedTuple):
    """The two things that the DSP does for one kind of request."""

    confirm: Callable[[Any, _Scene], None]
    """The check that is made before the S1SP is asked. It raises Rejected."""
    record: Callable[[Any, _Scene], None]
    """The change to the inventory that is made after the S1SP has succeeded."""


def confirm_possible(case: RequestCase, inventory: Inventory) -> None:
    """Raise Rejected unless the inventory allows the request (Inventory Procedures 4.6, 4.9 and 4.13)."""
    body, scene = case.body, _Scene(case, inventory)
    handler = _handler_for(body)
    hub = inventory.devices.get(scene.target.chf or "")
    require(hub and (hub.status is Status.COMMISSIONED or case.is_spared_by(hub.status)), "E5")
    require(not body.other_device or body.other_device in inventory.devices, "E1008")
    if isinstance(body, _COMMISSIONING_STEPS) and not case.is_commissioning:
        require(not any(map(inventory.awaits_commissioning_party, (case.header.target, body.other_device))), "E4")
    handler.confirm(body, scene)


def record_success(case: RequestCase, inventory: Inventory, *, on_han: bool, response: Element | None = None) -> None:
    """Change the inventory as a request that has succeeded calls for."""
    handler = _handler_for(case.body)
    named = filter(None, (case.header.target, case.body.other_device))
    if all(each in inventory.devices for each in named):  # One may have been removed while the S1SP was at work.
        handler.record(case.body, _Scene(case, inventory, on_han, response))


def _handler_for(body: duis.Body) -> _Handler:
    return _Handler(_nothing, _as_defined) if isinstance(body, DeviceRequest) else handler_for(body, _HANDLERS)


def _as_defined(body: DeviceRequest, scene: _Scene) -> None:
    """Let a request from `activities/duis/requests/` record its own success."""
    assert scene.response is not None
    body.record(scene.case, scene.response, scene.inventory)


def _nothing(body: duis.Body, scene: _Scene) -> None:
    """Do nothing, for a request that needs nothing more of the inventory, or that leaves it as it is."""


def _confirm_commissioning(body: duis.CommissionDevice, scene: _Scene) -> None:
    require(can(scene.target, InventoryEvent.COMMISSIONED), "E5")


def _commission(body: duis.CommissionDevice, scene: _Scene) -> None:
    scene.inventory.change(scene.target, InventoryEvent.COMMISSIONED)
    pass_status_on(scene.target, scene.inventory)


def _confirm_pair(body: duis.Join | duis.Unjoin, scene: _Scene) -> None:
    """Refuse two devices that are not of types that can be joined, or not at the same hub."""
    require(scene.other.device_type in _JOINS[scene.target.device_type], "E11")
    require(scene.other.chf == scene.target.chf, "E1008")


def _confirm_join(body: duis.Join, scene: _Scene) -> None:
    _confirm_pair(body, scene)
    require(scene.other.status in (*IN_SERVICE, None), "E5")


def _join(body: duis.Join, scene: _Scene) -> None:
    target = scene.target
    target.joined_to = tuple(dict.fromkeys((*target.joined_to, scene.other.id)))
    pass_status_on(target, scene.inventory)


def _unjoin(body: duis.Unjoin, scene: _Scene) -> None:
    scene.target.joined_to = tuple(each for each in scene.target.joined_to if each != scene.other.id)


def _confirm_whitelisting(body: duis.UpdateHanDeviceLog, scene: _Scene) -> None:
    hub, device, case, inventory = scene.target, scene.other, scene.case, scene.inventory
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


def _update_whitelist(body: duis.UpdateHanDeviceLog, scene: _Scene) -> None:
    if body.request_type == "Remove":
        scene.inventory.change(scene.other, InventoryEvent.LOST)
        if scene.other.status in (Status.PENDING, None):
            scene.inventory.part(scene.other)
    elif body.add:
        _whitelist(body.add, scene)


def _whitelist(addition: duis.Whitelisting, scene: _Scene) -> None:
    """Record a device's addition to a whitelist (Inventory Procedures 4.3, 4.4).

    A migrated device is on the HAN already, and no other can join it.
    """
    device, case, inventory, on_han = scene.other, scene.case, scene.inventory, scene.on_han
    inventory.change(device, InventoryEvent.WHITELISTED)
    inventory.change(device, InventoryEvent.HEARD if on_han else InventoryEvent.LOST)
    if on_han:
        device.chf = case.header.target
        if addition.import_mpxn:
            inventory.link(device, addition.import_mpxn)
    if not case.is_commissioning:
        result = sr("UpdateHANDeviceLogResult", sr("UpdateHANDeviceLogServiceRequestID", case.header.request_id))
        inventory.post.alert(case.header.originator, "N24" if on_han else "N25", result)


def _hand_over(body: duis.Handover | duis.ChangeOfSupplier, scene: _Scene) -> None:
    """Record a device's new credentials, and alert the other Users concerned (SRPD 17.5)."""
    device, role, case, inventory = scene.target, body.role, scene.case, scene.inventory
    before, owner = device.credentials.get(role), case.certificates["digital_signing"].entity or ""
    given = Credentials(user_id=owner, certificates=tuple(each.id for each in case.certificates.values()))
    device.credentials = {**device.credentials, role: given}
    is_a_switch = isinstance(body, duis.ChangeOfSupplier)
    replaced = before.user_id if before and not is_a_switch else owner
    for user_id in sorted({owner, replaced} - {case.header.originator}):
        hashes = (
            sr(
                "Certificates",
                sr("CertificateType", _CERTIFICATE_TYPES[name]),
                sr("CertificateHash", to_base64(hashlib.sha1(each.der).digest())),
            )
            for name, each in case.certificates.items()
        )
        content = sr("SecurityCredentialsUpdated", sr("DeviceID", device.id), sr("RemotePartyRole", role), *hashes)
        inventory.post.alert(user_id, "N42", content)
    if is_a_switch:
        _end_other_suppliers_schedules(scene)
    if is_a_switch and before and before.user_id != owner:
        parts = (
            sr("DeviceID", device.id),
            sr("DeviceType", device.device_type),
            sr("MPxNs", sr("ImportMPxN", device.mpxn)),
        )
        inventory.post.alert(before.user_id, "N27", sr("ChangeOfSupplier", sr("DeviceChangeOfSupplier", *parts)))


def _end_other_suppliers_schedules(scene: _Scene) -> None:
    parties, inventory = scene.case.lists.parties, scene.inventory
    others = {
        user_id
        for user_id, party in parties.items()
        if party.role == "supplier" and party.signifier != scene.case.user.signifier
    }
    theirs = (each for each in schedules_on(inventory.session, [scene.target.id]) if each.user_id in others)
    end_schedules(inventory.session, inventory.post, theirs, SUPPLIER_CHANGED)


def pass_status_on(device: InventoryDevice, inventory: Inventory) -> None:
    """Pass a meter's or a GPF's status to what is in its Device Log, and so on down (4.7, 4.14)."""
    event = {
        Status.COMMISSIONED: InventoryEvent.COMMISSIONED,
        Status.INSTALLED_NOT_COMMISSIONED: InventoryEvent.HEARD,
    }.get(device.status or Status.PENDING)
    if event and device.device_type in (*METERS, _GPF):
        for other in (inventory.devices[each] for each in device.joined_to if each in inventory.devices):
            inventory.change(other, event)
            pass_status_on(other, inventory)


_HANDLERS = Handlers(
    __name__,
    duis.DEVICE_REQUESTS,
    {
        duis.UpdateHanDeviceLog: _Handler(_confirm_whitelisting, _update_whitelist),
        duis.Handover: _Handler(_nothing, _hand_over),
        duis.ChangeOfSupplier: _Handler(_nothing, _hand_over),
        duis.CommissionDevice: _Handler(_confirm_commissioning, _commission),
        duis.JoinCritical: _Handler(_confirm_join, _join),
        duis.JoinNonCritical: _Handler(_confirm_join, _join),
        duis.UnjoinCritical: _Handler(_confirm_pair, _unjoin),
        duis.UnjoinNonCritical: _Handler(_confirm_pair, _unjoin),
        duis.TopUp: _Handler(_nothing, _nothing),
        duis.ReadImportRegisters: _Handler(_nothing, _nothing),
    },
)
