"""The Users that are told of what happens to a device (SRPD 17.3)."""

from collections.abc import Collection, Mapping
from datetime import date

from domain.inventory import METERS
from schemas.rpc.calls import InventoryEntry
from storage.reference import Reference


def registered_users(
    reference: Reference, devices: Mapping[str, InventoryEntry], device_id: str, roles: Collection[str], day: date
) -> list[str]:
    """Return the Users in these roles that are registered for a device on this day.

    A device that is no meter and has no supply point has those of its hub's meters. A supplier is told under the User
    ID whose credentials the meter has, and otherwise under its first.
    """
    device, lists, users = devices[device_id], reference.lists(), list[str]()
    at_hub = [each for each in devices.values() if each.chf == device.chf and each.device_type in METERS]
    stands_alone = device.mpxn or device.device_type in METERS
    for meter in [device] if stands_alone else at_hub:
        row = reference.registrations([meter.mpxn]).on(meter.mpxn, day)
        for role in roles if row else ():
            assert row
            signifier = row.supplier if role == "supplier" else row.network_operator
            holder = lists.parties.get(meter.supplier_id or "")
            party = holder if holder and holder.signifier == signifier else lists.by_signifier.get(signifier)
            users += [party.user_id] if party else []
    return list(dict.fromkeys(users))
