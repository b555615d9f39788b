"""What each Commissioning Request does to the Smart Metering Inventory."""

from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.dsp.checks import require
from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType
from schemas import calls, duis
from security.certificates import Certificate
from security.channel import Refused
from storage.reference import Lists
from storage.tables.dsp import InventoryDevice, Status

_METERS = (DeviceType.ESME, DeviceType.GSME)
_WITHOUT_STATUS = (DeviceType.IHD, DeviceType.CAD)
_INSTALLED = (Status.INSTALLED_NOT_COMMISSIONED, Status.COMMISSIONED)


def add_hub(session: Session, hub: calls.NewHub, lists: Lists, now: datetime) -> None:
    """Step DP01. The same migration may ask twice."""
    added_by = f"migration {hub.migration}"
    if (version := lists.certified.get(hub.chf.model)) is None:
        raise Refused("the CHF's model is not on the Central Products List")
    for device, status in ((hub.chf, Status.COMMISSIONED), (hub.gpf, Status.INSTALLED_NOT_COMMISSIONED)):
        if held := session.get(InventoryDevice, device.id):
            if held.added_by != added_by:
                raise Refused(f"the inventory already holds {device.id}")
        elif device.id in lists.barred:
            raise Refused(f"the inventory does not accept {device.id}: {lists.barred[device.id] or 'it is barred'}")
        else:
            session.add(new := entry(device.id, device.model, version, added_by, now))
            new.status, new.chf = status, hub.chf.id


def entry(device_id: str, model: DeviceModel, version: str | None, added_by: str, now: datetime) -> InventoryDevice:
    return InventoryDevice(
        id=device_id,
        device_type=model.device_type,
        model=model,
        smets_version=version,
        status=None if model.device_type in _WITHOUT_STATUS else Status.PENDING,
        added_by=added_by,
        added_at=now,
    )


def prenotify(session: Session, body: duis.DevicePrenotification, sender: str, lists: Lists, now: datetime) -> None:
    model = DeviceModel(
        device_type=body.device_type, manufacturer=body.manufacturer, model=body.model, firmware=body.firmware or ""
    )
    require(session.get(InventoryDevice, body.device_id) is None and body.device_id not in lists.barred, "E120201")
    require(body.device_type not in CERTIFIED_TYPES or model in lists.certified, "E120203")
    require(body.device_type not in (DeviceType.CHF, DeviceType.GPF), "E120204")
    session.add(entry(body.device_id, model, body.smets_version, sender, now))


def whitelist(session: Session, body: duis.UpdateHanDeviceLog, hub: InventoryDevice, device: InventoryDevice) -> None:
    require(hub.device_type is DeviceType.CHF, "E11")
    require(hub.status is Status.COMMISSIONED and device.status in (Status.PENDING, None), "E5")
    require(body.request_type == "Add" and body.add, "E081101")
    assert body.add
    require(bool(body.add.import_mpxn) == (device.device_type in _METERS), "E081101")
    device.chf, device.mpxn = hub.id, body.add.import_mpxn
    device.status = device.status and Status.INSTALLED_NOT_COMMISSIONED
    if device.device_type is DeviceType.GSME:
        proxy = select(InventoryDevice).where(
            InventoryDevice.chf == hub.id, InventoryDevice.device_type == DeviceType.GPF
        )
        session.scalars(proxy).one().mpxn = device.mpxn


def hand_over(device: InventoryDevice, role: str, certificates: list[Certificate]) -> None:
    require(device.device_type in (*_METERS, DeviceType.GPF), "E11")
    require(device.status in _INSTALLED, "E5")
    device.credentials = {**device.credentials, role: tuple(each.id for each in certificates)}


def commission(meter: InventoryDevice) -> None:
    require(meter.device_type in _METERS, "E11")
    require(meter.status is Status.INSTALLED_NOT_COMMISSIONED, "E5")
    meter.status = Status.COMMISSIONED


def join(device: InventoryDevice, other: InventoryDevice) -> None:
    """A device that is joined to a commissioned meter becomes commissioned with it."""
    require(device.status in _INSTALLED and other.status in (*_INSTALLED, None) and device.chf == other.chf, "E5")
    device.joined_to = tuple(dict.fromkeys((*device.joined_to, other.id)))
    if device.device_type in _METERS and device.status is Status.COMMISSIONED and other.device_type not in _METERS:
        other.status = other.status and Status.COMMISSIONED
