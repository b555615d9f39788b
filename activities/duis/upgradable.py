"""Which devices in the inventory may be sent a firmware image (SRPD 6.1(f), 6.1(i))."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from domain.devices import DeviceType
from domain.inventory import METERS, Status
from schemas.user_files.reference import PartyId
from storage.reference import Reference
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import Smets2Device

UPGRADABLE = (DeviceType.CHF, *METERS)
INVALID = "InvalidDeviceIDList"


def obstacles(
    session: Session,
    reference: Reference,
    supplier: PartyId,
    ids: Sequence[str],
    version: str,
    image_hash: str,
    now: datetime,
) -> dict[str, str]:
    """Return the devices that may not be sent this image, each with the list of the response that it goes in.

    A hub counts as its Import Supplier's.
    """
    device, hashes = InventoryDevice, reference.lists().image_hashes
    upgradable = select(device.id, device.status, device.model, device.mpxn).where(device.device_type.in_(UPGRADABLE))
    upgradable = upgradable.where(~select(Smets2Device.id).where(Smets2Device.id == device.id).exists())
    found = session.execute(upgradable.where(device.id.in_(ids))).all()
    their_meters = select(device.chf, device.mpxn).where(device.chf.in_(ids), device.mpxn.is_not(None))
    mpan_of_hub = dict(session.execute(their_meters.where(device.device_type == DeviceType.ESME)).all())
    points = {each.id: each.mpxn or mpan_of_hub.get(each.id) for each in found}
    registrations, problems = reference.registrations(points.values()), dict.fromkeys(ids, INVALID)
    for device_id, status, model, _ in found:
        registered = registrations.on(points[device_id], now.date())
        if registered is None or registered.supplier != supplier.signifier:
            continue
        if status not in (Status.COMMISSIONED, Status.SUSPENDED):
            problems[device_id] = "NotCommissionedDeviceIDList"
        elif hashes.get(model.model_copy(update={"firmware": version})) != image_hash:
            problems[device_id] = "NotApplicableFirmwareDeviceIDList"
        else:
            del problems[device_id]
    return problems
