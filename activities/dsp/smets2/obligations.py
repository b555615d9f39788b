"""Keeping the Post Commissioning Information (Inventory Procedures 5.4)."""

from datetime import timedelta

from activities.dsp.inventory import Inventory
from domain.devices import DeviceType
from domain.inventory import Status
from domain.smets2 import OBLIGATIONS, Obligation
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import Obligations


def row_of(device: InventoryDevice, inventory: Inventory) -> Obligations:
    """Return a device's row of obligations, adding one if it has none."""
    row = inventory.session.get(Obligations, device.id)
    if row is None:
        inventory.session.add(row := Obligations(device_id=device.id, device_type=device.device_type, met={}))
    return row


def note(device: InventoryDevice, obligation: Obligation, inventory: Inventory, *, is_met: bool = True) -> None:
    """Record that an obligation is met, or no longer is. A device that has met them all is cleared for good."""
    if obligation not in OBLIGATIONS.get(device.device_type, ()):
        return
    row = row_of(device, inventory)
    if row.cleared_at:
        return
    others = {each: at for each, at in row.met.items() if each is not obligation}
    row.met = {obligation: inventory.now} | row.met if is_met else others
    if row.due and not row.unmet:
        row.cleared_at = inventory.now


def begin_for_the_newly_commissioned(inventory: Inventory, within: timedelta) -> list[str]:
    """Set the deadline of each device that has just been commissioned, and return their IDs.

    What was done before does not count, but the network's credentials may be there already.
    """
    begun = []
    for device in inventory.devices.values():
        is_new = device.status is Status.COMMISSIONED and device.status_since == inventory.now
        if is_new and device.device_type in OBLIGATIONS:
            row = row_of(device, inventory)
            if row.commissioned_at != inventory.now:
                row.commissioned_at, row.due, row.cleared_at = inventory.now, inventory.now + within, None
                row.met = {each: at for each, at in row.met.items() if each is Obligation.NETWORK_CREDENTIALS}
                row.supplier = supplier_of(device, inventory)
                begun.append(device.id)
    return begun


def supplier_of(device: InventoryDevice, inventory: Inventory) -> str | None:
    """Return the Signifier of a device's registered supplier. A CHF is the DCC's, and has none."""
    if device.device_type is DeviceType.CHF:
        return None
    registered = inventory.reference.registrations([device.mpxn]).on(device.mpxn, inventory.now.date())
    return registered.supplier if registered else None


def is_its_network_operator(entity: str, device: InventoryDevice, inventory: Inventory) -> bool:
    registered = inventory.reference.registrations([device.mpxn]).on(device.mpxn, inventory.now.date())
    party = inventory.reference.lists().parties.get(entity)
    return bool(registered and party and party.signifier == registered.network_operator)
