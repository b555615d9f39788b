"""The calls with which the other parties to a migration consult the inventory, and add a hub to it."""

from datetime import datetime

from sqlalchemy import select

from activities.dsp.context import DspContext
from activities.dsp.inventory import Inventory
from domain.pieces import pieces
from schemas.rpc import calls
from storage.tables.dsp import InventoryDevice


def in_inventory(context: DspContext, asked: calls.DeviceIds, now: datetime) -> calls.DeviceIds:
    """Return those of the devices that are in the inventory."""
    found: list[str] = []
    with context.database.read() as session:
        for some in pieces(asked.ids, 5000):
            found += session.scalars(select(InventoryDevice.id).where(InventoryDevice.id.in_(some)))
    return calls.DeviceIds(ids=tuple(found))


def add_hub(context: DspContext, hub: calls.NewHub, now: datetime) -> calls.Nothing:
    """Add a migrated CHF and its GPF to the inventory, for its S1SP. Raises Refused."""
    with context.working(now, hub.chf.id) as work:
        Inventory(work.session, context.reference, work.post, (hub.chf.id, hub.gpf.id)).add_hub(hub)
    return calls.Nothing()
