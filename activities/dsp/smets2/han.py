"""How the inventory follows a HAN: whitelisting, joins, and a new hub (SRPD 10; Inventory Procedures 4, 8)."""

from collections.abc import Collection, Iterator

from activities.dsp.device_requests import pass_status_on
from activities.dsp.inventory import Inventory, status_change
from activities.dsp.smets2 import records
from activities.duis.recipients import registered_users
from devices.protocols.gbcs.han import AddToHan, HanLog, LogEntry
from domain.devices import DeviceType
from domain.inventory import HUB, InventoryEvent, Status
from schemas.duis.responses import sr
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import SentCommand, Smets2Device


def whitelist(hub: InventoryDevice, device: InventoryDevice, mpxn: str | None, inventory: Inventory) -> None:
    """Record that a device is on a hub's whitelist, and link a meter to its supply point (4.3)."""
    device.chf = hub.id
    inventory.change(device, InventoryEvent.WHITELISTED)
    if mpxn:
        inventory.link(device, mpxn)


def lose(device: InventoryDevice, inventory: Inventory) -> None:
    """Record that a device is off its HAN. A commissioned one keeps its status and place until it is decommissioned."""
    inventory.change(device, InventoryEvent.LOST)
    if device.status in (Status.PENDING, None):
        inventory.part(device)


def follow_log(hub: InventoryDevice, log: HanLog, inventory: Inventory) -> None:
    """Bring the inventory into line with a hub's Device Log (4.4).

    A device that is whitelisted, and not in the log, still has the rest of its time.
    """
    keys = dict(log.key_hashes)
    for sent in records.awaited_from(inventory.session, hub.id):
        command = records.command_in(sent)
        if isinstance(command, AddToHan) and command.device_id in keys:
            end_joining(sent, inventory, is_heard=bool(keys[command.device_id]))
    for device in inventory.at_hub(hub.id, *(each for each in DeviceType if each not in HUB)):
        if keys.get(device.id):
            inventory.change(device, InventoryEvent.HEARD)
        elif device.status is Status.INSTALLED_NOT_COMMISSIONED:
            lose(device, inventory)


def follow_earlier_log(hub: InventoryDevice, device: InventoryDevice, inventory: Inventory) -> None:
    """Follow the hub's last log, if that already shows that this device has joined.

    When messages are brought by hand, the alert that a device has joined may come before the Response that whitelists
    it.
    """
    alert = records.last_log_of(inventory.session, hub.id)
    if alert and alert.han_log and dict(alert.han_log.key_hashes).get(device.id):
        follow_log(hub, alert.han_log, inventory)


def end_joining(sent: SentCommand, inventory: Inventory, *, is_heard: bool) -> None:
    """Stop waiting for a device to join its HAN, and tell the User that added it whether it did."""
    command, request_id = records.command_in(sent), sent.request_id or ""
    assert isinstance(command, AddToHan)
    device, sent.awaited_until = inventory.devices.get(command.device_id), None
    if device and device.chf == sent.device_id and not is_heard and device.status in (Status.WHITELISTED, None):
        lose(device, inventory)
    result = sr("UpdateHANDeviceLogResult", sr("UpdateHANDeviceLogServiceRequestID", request_id))
    inventory.post.alert(request_id.partition(":")[0], "N24" if is_heard else "N25", result)


def join(target: InventoryDevice, entries: Collection[LogEntry], inventory: Inventory) -> None:
    """Add devices to the target's Device Log, and pass its status on to them (4.7 to 4.9)."""
    known = (each.device_id for each in entries if each.device_id in inventory.devices)
    target.joined_to = tuple(dict.fromkeys((*target.joined_to, *known)))
    pass_status_on(target, inventory)


def move_han(old: InventoryDevice, new: InventoryDevice, log: HanLog, sender: str, inventory: Inventory) -> None:
    """Move a HAN's devices to a new hub (SRPD 10.4). They keep their statuses, and the MPRN goes to the new GPF."""
    inventory.session.get_one(Smets2Device, old.id).replaced_by = new.id
    for device in (inventory.devices[each] for each, _ in log.key_hashes if each in inventory.devices):
        if device.chf == old.id:
            device.chf = new.id
    old_gpf, new_gpf = (inventory.at_hub(each.id, DeviceType.GPF)[0] for each in (old, new))
    if old_gpf.mpxn:
        new_gpf.mpxn, new_gpf.supply_point = old_gpf.mpxn, old_gpf.supply_point
        old_gpf.mpxn = old_gpf.supply_point = None
    tell_of_restoration(old, new, sender, inventory)


def tell_of_restoration(old: InventoryDevice, new: InventoryDevice, sender: str, inventory: Inventory) -> None:
    """Alert the other suppliers that a Device Log has been restored (SRPD 10.4 for a CHF, 10.5 for a GPF)."""
    ids = (
        sr(f"{age}{kind}DeviceID", inventory.at_hub(each.chf, kind)[0].id)
        for kind in HUB
        for age, each in (("Old", old), ("New", new))
    )
    restored = sr("RestoredDate", inventory.now.date().isoformat())
    content = sr("DeviceLogRestored", restored, sr(f"{new.device_type}DeviceLog", *ids))
    is_hub = new.device_type is DeviceType.CHF
    for user_id in _others(new, ("supplier",), sender, inventory) if is_hub or new.mpxn else ():
        inventory.post.alert(user_id, "N30" if is_hub else "N31", content)


def tell_of_decommissioning(old_hub: str, sender: str, inventory: Inventory) -> None:
    """Alert the other Users that a hub is decommissioned, if its meters have gone to a replacement (SRPD 10.3)."""
    replacement = inventory.session.get_one(Smets2Device, old_hub).replaced_by
    there = Inventory(inventory.session, inventory.reference, inventory.post, [replacement])
    if new := there.devices.get(replacement or ""):
        for user_id in _others(new, ("supplier", "network"), sender, there):
            inventory.post.alert(user_id, "N9", status_change(old_hub, sr("CHFDecommissioning")))


def users_of(device: InventoryDevice, roles: Collection[str], inventory: Inventory) -> list[str]:
    """Return the Users in these roles that are registered for a device today."""
    devices = inventory.extract(with_migrated=False)
    return registered_users(inventory.reference, devices, device.id, roles, inventory.now.date())


def _others(device: InventoryDevice, roles: Collection[str], sender: str, inventory: Inventory) -> Iterator[str]:
    """Return the device's Users in these roles, except those of the sender's party."""
    parties = inventory.reference.lists().parties
    own = parties[sender].signifier if sender in parties else None
    return (each for each in users_of(device, roles, inventory) if parties[each].signifier != own)
