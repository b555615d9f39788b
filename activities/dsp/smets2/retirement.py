"""The inventory's part in replacing a home's SMETS1 devices."""

from datetime import datetime

from sqlalchemy import select

from activities.common.declaration import Timeout, party_activity
from activities.common.party import bad_input, started
from activities.dsp.context import DspContext
from activities.dsp.inventory import Inventory, entry
from activities.dsp.smets2 import records
from domain.devices import DeviceType
from domain.inventory import WITHOUT_STATUS, InventoryEvent, Status
from schemas.payloads.smets2 import Fitted
from schemas.rpc.calls import DeviceIds
from schemas.rpc.smets2_calls import Statuses
from storage.tables.dsp import InventoryDevice

_OUT_OF_SERVICE = (Status.DECOMMISSIONED, Status.WITHDRAWN)


class DeviceRetirementActivities:
    """The activities with which a Replacement sees that a home's old devices are out of service in the inventory."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @party_activity(name="is_smets2_hub", timeout=Timeout.RECORDS)
    def is_smets2_hub(self, chf: str) -> bool:
        """Return whether the inventory has this device as a SMETS2+ CHF."""
        with self.context.database.read() as session:
            device = session.get(InventoryDevice, chf)
            return bool(device and device.device_type is DeviceType.CHF and records.is_smets2(session, chf))

    @party_activity(name="confirm_decommissioned", timeout=Timeout.CALLS)
    def confirm_decommissioned(self, fitted: Fitted) -> None:
        """Confirm that every removed device is out of service, and fail if its supplier has still to decommission one.

        No supplier can decommission a device that is pending, or that never got so far. We record those.
        """
        now, chf = started(), fitted.removed[DeviceType.CHF].id
        removed = [label for kind, label in fitted.removed.items() if kind not in WITHOUT_STATUS]
        with self.context.working(now) as work:
            inventory = Inventory(work.session, self.context.reference, work.post, (each.id for each in removed))
            for label in removed:
                if label.id not in inventory.devices:
                    version = self.context.reference.lists().certified.get(label.model)
                    inventory.add(entry(label.id, label.model, version, f"the replacement of {chf}", now))
                device = inventory.devices[label.id]
                device.chf = device.chf or chf
                inventory.change(device, InventoryEvent.TAKEN_OUT)
                if device.status not in _OUT_OF_SERVICE:
                    raise bad_input(f"The old {device.device_type} is {device.status}. Its supplier must send 8.3.")


def statuses(context: DspContext, asked: DeviceIds, now: datetime) -> Statuses:
    """Return the status of each of these devices that is in the inventory."""
    with context.database.read() as session:
        found = select(InventoryDevice.id, InventoryDevice.status).where(InventoryDevice.id.in_(asked.ids))
        return Statuses(of=dict(session.execute(found).all()))
