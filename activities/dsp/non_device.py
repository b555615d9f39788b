"""The requests that concern the inventory alone (SRPD 18). Each raises Rejected before it changes anything."""

from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import select

from activities.dsp.context import DspContext
from activities.dsp.inventory import Inventory, can, entry, listed_model
from activities.duis.request_checks import Rejected, RequestCase, handler_for, require
from activities.duis.requests.definition import NonDeviceRequest
from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType
from domain.duis_codes import SUCCESS
from domain.identifiers import supply_point_key
from domain.inventory import HUB, METERS, WITHOUT_STATUS, InventoryEvent, Status
from domain.smets2 import is_second_generation
from schemas.duis import requests as duis
from schemas.duis.handlers import Handlers
from schemas.duis.responses import optional, sr
from schemas.xml.parsing import Element
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import Smets2Device

_MOST_DEVICES = 17


def answer(context: DspContext, case: RequestCase, inventory: Inventory) -> tuple[str, Element | None]:
    """Answer a request to the DCC itself, and start any workflow that it needs.

    Return the Response Code, and what the response is to hold.
    """
    if not isinstance(case.body, NonDeviceRequest):
        return SUCCESS, carry_out(case, inventory)
    answer = case.body.answer(case, inventory)
    if answer.start:  # Before the commit, so that no stored request lacks its workflow.
        context.services.start_workflow(*answer.start)
    return answer.code, answer.content


def carry_out(case: RequestCase, inventory: Inventory) -> Element | None:
    """Carry out a request on the inventory, and return what the response is to hold, if anything. Raises Rejected."""
    handle = handler_for(case.body, _HANDLERS)
    return handle(case.body, case, inventory)


def _prenotify(body: duis.DevicePrenotification, case: RequestCase, inventory: Inventory) -> None:
    """Add a migrated device to the inventory (TMAD 3.3), or a display to go with one (Inventory Procedures
    2.6, 2.9).
    """
    kind, lists = body.device_type, case.lists
    model = DeviceModel(
        device_type=kind, manufacturer=body.manufacturer, model=body.model, firmware=(body.firmware or "").upper()
    )
    if kind in CERTIFIED_TYPES:
        model = body.certified_model
    require(kind not in HUB, "E120204")
    require(body.device_id not in inventory.devices and body.device_id not in lists.barred, "E120201")
    require(kind not in CERTIFIED_TYPES or model in lists.certified, "E120203")
    if migrated := inventory.migrated.get(body.device_id):
        require(migrated.device_type is kind, "E11")
        if not case.is_commissioning:
            points = case.supply_points(case.devices[body.device_id])
            require(case.user.role == "supplier" and case.is_registered(case.user, points), "E4")
            require(not inventory.awaits_commissioning_party(body.device_id), "E4")
    else:
        require(kind not in METERS and not case.is_commissioning, "E4")
    inventory.add(entry(body.device_id, model, body.smets_version, case.header.originator, case.now))


def _read(body: duis.ReadInventory, case: RequestCase, inventory: Inventory) -> Element:
    """Describe the devices at the hub of one device or supply point."""
    if body.mpxn:
        at_point = select(InventoryDevice.id).where(InventoryDevice.supply_point == supply_point_key(body.mpxn))
        inventory = Inventory(
            inventory.session, inventory.reference, inventory.post, inventory.session.scalars(at_point)
        )
    require(inventory.devices, "E080201")
    devices = sorted(inventory.devices.values(), key=lambda each: list(DeviceType).index(each.device_type))
    return sr("DSPInventory", *(_describe(each, inventory) for each in devices[:_MOST_DEVICES]))


def _describe(device: InventoryDevice, inventory: Inventory) -> Element:
    commissioned = [each.at.date() for each in device.history if each.event is InventoryEvent.COMMISSIONED]
    is_listed = listed_model(device.model) in inventory.reference.lists().certified
    return sr(
        "Device",
        sr("DeviceID", device.id),
        sr("DeviceType", device.device_type),
        optional("DeviceStatus", device.status),
        sr("DeviceManufacturer", device.model.manufacturer),
        sr("DeviceModel", device.model.model),
        optional("SMETSCHTSVersion", device.smets_version),
        optional("DeviceFirmwareVersion", device.model.firmware),
        optional("CPLStatus", device.status and ("Active" if is_listed else "Withdrawn")),
        optional("DateCommissioned", commissioned and commissioned[-1]),
        optional("ImportMPxN", device.mpxn),
        sr("CSPRegion", "Unknown" if is_second_generation(device.smets_version) else "SMETS1"),
    )


def _decommission(body: duis.DecommissionDevice, case: RequestCase, inventory: Inventory) -> None:
    device = inventory.devices[body.device_id]
    require(device.device_type not in (DeviceType.GPF, *WITHOUT_STATUS), "E080301")
    require(can(device, InventoryEvent.DECOMMISSIONED), "E5")
    for each in _with_its_proxy(device, inventory):
        inventory.change(each, InventoryEvent.DECOMMISSIONED, case.header.originator)


def _with_its_proxy(device: InventoryDevice, inventory: Inventory) -> list[InventoryDevice]:
    return [device, *(inventory.at_hub(device.id, DeviceType.GPF) if device.device_type is DeviceType.CHF else ())]


def _update(body: duis.UpdateInventory, case: RequestCase, inventory: Inventory) -> None:
    """Change a device's status, details or supply point, or delete it, as an Update Inventory asks."""
    device = inventory.devices[body.device_id]
    kind = device.device_type
    if body.status == Status.PENDING and kind not in (*HUB, *WITHOUT_STATUS):  # Inventory Procedures 7.1
        require(can(device, InventoryEvent.REACTIVATED), "E5")
        require(device.model in case.lists.certified, "E080409")
        inventory.change(device, InventoryEvent.REACTIVATED)
        inventory.part(device)
    elif body.hub_status == Status.WITHDRAWN and kind is DeviceType.CHF:
        require(can(device, InventoryEvent.WITHDRAWN), "E5")
        for each in (device, *inventory.at_hub(device.id, *DeviceType)):
            inventory.change(each, InventoryEvent.WITHDRAWN, case.header.originator)
    elif body.details and kind not in HUB:
        _update_details(body.details, device, case, inventory)
    elif body.delete and kind not in HUB:
        require(device.status in (Status.PENDING, None), "E5")
        inventory.remove(device)
    elif body.supply_point and (mpxn := body.supply_point.import_mpxn) and kind in METERS and device.mpxn:
        require(case.is_registered(case.user, [mpxn]), "E4")
        inventory.link(device, mpxn)
    else:
        raise Rejected("E080405")


def _update_details(
    details: duis.DeviceDetails, device: InventoryDevice, case: RequestCase, inventory: Inventory
) -> None:
    """Change a device's model or version. A model that is listed again ends a suspension (Inventory Procedures 7.3)."""
    require(device.status in (Status.PENDING, Status.SUSPENDED, None), "E5")
    given = details.model_dump(exclude={"smets_version"}, exclude_none=True)
    model = device.model.model_copy(
        update={name: text.upper() if device.status else text for name, text in given.items()}
    )
    require(device.status is None or model in case.lists.certified, "E080409")
    if device.status is not None:
        _confirm_same_generation(device, (details.smets_version, case.lists.certified[model]), inventory)
    device.model, device.smets_version = model, details.smets_version or device.smets_version
    inventory.change(device, InventoryEvent.RESTORED)


def _confirm_same_generation(device: InventoryDevice, versions: Iterable[str | None], inventory: Inventory) -> None:
    """Refuse a change between SMETS1 and SMETS2+.

    Otherwise a supplier could add a SMETS1 meter that has not been migrated (TMAD 3.3), by way of a SMETS2+ one.
    """
    is_second = inventory.session.get(Smets2Device, device.id) is not None
    for version in filter(None, versions):
        require(is_second_generation(version) == is_second, "E080409")


_HANDLERS = Handlers[Callable[[Any, RequestCase, Inventory], Element | None]](
    __name__,
    duis.NON_DEVICE_REQUESTS,
    {
        duis.DevicePrenotification: _prenotify,
        duis.ReadInventory: _read,
        duis.DecommissionDevice: _decommission,
        duis.UpdateInventory: _update,
    },
)
