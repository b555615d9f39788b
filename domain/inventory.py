"""Every way in which a device's SMI Status changes (the Inventory Procedures, whose clauses are given)."""

from collections.abc import Mapping
from enum import StrEnum

from domain.devices import DeviceType


class Status(StrEnum):
    """A device's SMI Status."""

    PENDING = "Pending"
    WHITELISTED = "Whitelisted"
    INSTALLED_NOT_COMMISSIONED = "InstalledNotCommissioned"
    COMMISSIONED = "Commissioned"
    SUSPENDED = "Suspended"
    DECOMMISSIONED = "Decommissioned"
    WITHDRAWN = "Withdrawn"


class InventoryEvent(StrEnum):
    """An event in a device's history in the inventory."""

    ADDED = "added"
    WHITELISTED = "put on the hub's whitelist"
    HEARD = "heard by the hub"
    LOST = "not on the HAN"
    COMMISSIONED = "commissioned"
    SUSPENDED = "model left the Central Products List"
    RESTORED = "model back on the Central Products List"
    DECOMMISSIONED = "decommissioned"
    WITHDRAWN = "withdrawn"
    REACTIVATED = "reactivated"
    TAKEN_OUT = "replaced before it was installed"


_PENDING, _WHITELISTED, _INSTALLED, _COMMISSIONED, _SUSPENDED, _DECOMMISSIONED, _WITHDRAWN = Status
IN_SERVICE = frozenset({_PENDING, _WHITELISTED, _INSTALLED, _COMMISSIONED})
"""The statuses in which a device may be sent a request (SRPD 6.1(c))."""

CHANGES: Mapping[InventoryEvent, tuple[frozenset[Status], Status | None]] = {
    InventoryEvent.WHITELISTED: (frozenset({_PENDING}), _WHITELISTED),  # 4.3
    InventoryEvent.HEARD: (frozenset({_PENDING, _WHITELISTED}), _INSTALLED),  # 4.4, 4.7(a)
    InventoryEvent.LOST: (frozenset({_WHITELISTED, _INSTALLED}), _PENDING),  # 4.4
    InventoryEvent.COMMISSIONED: (frozenset({_PENDING, _WHITELISTED, _INSTALLED}), _COMMISSIONED),  # 4.1, 4.7(b), 4.14
    InventoryEvent.SUSPENDED: (IN_SERVICE, _SUSPENDED),  # 9.2
    InventoryEvent.RESTORED: (frozenset({_SUSPENDED}), None),  # 7.3
    InventoryEvent.DECOMMISSIONED: (IN_SERVICE - {_PENDING} | {_SUSPENDED}, _DECOMMISSIONED),  # SRPD 18.1(d)(vii)
    InventoryEvent.WITHDRAWN: (IN_SERVICE | {_SUSPENDED}, _WITHDRAWN),  # 9.1
    InventoryEvent.REACTIVATED: (frozenset({_DECOMMISSIONED, _WHITELISTED, _WITHDRAWN}), _PENDING),  # 7.1
    InventoryEvent.TAKEN_OUT: (frozenset({_PENDING}), _DECOMMISSIONED),
}
"""The statuses in which each event can happen, and the one that it leads to. None is the status before the last."""

METERS = (DeviceType.ESME, DeviceType.GSME)
HUB = (DeviceType.CHF, DeviceType.GPF)
WITHOUT_STATUS = (DeviceType.IHD, DeviceType.CAD)
"""The Type 2 Devices (2.9)."""
