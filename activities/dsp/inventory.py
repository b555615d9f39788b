"""The Smart Metering Inventory: its entries, the changes of their status, and who is told of each."""

from collections.abc import Iterable
from datetime import datetime
from functools import cached_property

from sqlalchemy import BindParameter, bindparam, or_, select
from sqlalchemy.orm import Session

from activities.dsp.schedule_ends import DECOMMISSIONED, WITHDRAWN, end_schedules, schedules_on
from activities.dsp.user_outbox import UserOutbox
from domain.devices import DeviceModel, DeviceType
from domain.identifiers import supply_point_key
from domain.inventory import CHANGES, METERS, WITHOUT_STATUS, InventoryEvent, Status
from schemas.duis.responses import sr
from schemas.rpc import calls
from schemas.xml.parsing import Element
from security.channel import Refused
from storage.reference import Reference
from storage.tables.dsp import InventoryChange, InventoryDevice, MigratedDevice

_IDS: BindParameter[str] = bindparam("ids", expanding=True)
_HUBS = select(InventoryDevice.chf).where(InventoryDevice.id.in_(_IDS)).scalar_subquery()
_DEVICES = select(InventoryDevice).where(or_(InventoryDevice.id.in_(_IDS), InventoryDevice.chf.in_(_HUBS)))
_MIGRATED_HUBS = select(MigratedDevice.chf).where(MigratedDevice.id.in_(_IDS)).scalar_subquery()
_MIGRATED = select(MigratedDevice).where(MigratedDevice.chf.in_(_MIGRATED_HUBS))


def entry(device_id: str, model: DeviceModel, version: str | None, added_by: str, now: datetime) -> InventoryDevice:
    """Make the inventory's row for a new device. It is Pending, if its type has a status at all."""
    status = None if model.device_type in WITHOUT_STATUS else Status.PENDING
    return InventoryDevice(
        id=device_id,
        device_type=model.device_type,
        model=model,
        smets_version=version,
        status=status,
        status_since=now,
        history=(InventoryChange(at=now, event=InventoryEvent.ADDED, status=status),),
        added_by=added_by,
        joined_to=(),
        credentials={},
    )


def listed_model(model: DeviceModel) -> DeviceModel:
    """Return the model as the Central Products List has it. A GPF is listed as its CHF."""
    return model.model_copy(update={"device_type": DeviceType.CHF}) if model.device_type is DeviceType.GPF else model


def can(device: InventoryDevice, event: InventoryEvent) -> bool:
    """Return whether this event can happen to a device of this one's status."""
    return device.status in CHANGES[event][0]


class Inventory:
    """A part of the inventory, loaded in one session: some devices, and the others at their hubs."""

    def __init__(self, session: Session, reference: Reference, post: UserOutbox, ids: Iterable[str | None]) -> None:
        self.session, self.reference, self.post, self.now = session, reference, post, post.now
        self._named = list({each for each in ids if each})
        self.devices = {each.id: each for each in session.scalars(_DEVICES, {"ids": self._named})}

    @cached_property
    def migrated(self) -> dict[str, MigratedDevice]:
        """What the migration found at these devices' hubs, by Device ID, whether or not it is in the inventory yet."""
        return {each.id: each for each in self.session.scalars(_MIGRATED, {"ids": [*self.devices, *self._named]})}

    def add(self, device: InventoryDevice) -> None:
        self.session.add(device)
        self.devices[device.id] = device

    def extract(self, *, with_migrated: bool) -> dict[str, calls.InventoryEntry]:
        """Return the devices as plain values, for a request's checks and for the S1SP.

        With `with_migrated`, a migrated device counts as being where the migration found it, until it is on its hub's
        whitelist.
        """
        found = {
            each.id: calls.InventoryEntry(
                id=each.id,
                device_type=each.device_type,
                status=each.status,
                smets_version=each.smets_version,
                chf=each.chf,
                mpxn=each.mpxn,
                added_by=each.added_by,
                supplier_id=each.credentials["Supplier"].user_id if "Supplier" in each.credentials else None,
                last_event=each.last_event or 0,
            )
            for each in self.devices.values()
        }
        for each in self.migrated.values() if with_migrated else ():
            held = found.get(each.id) or calls.InventoryEntry(
                id=each.id, device_type=each.device_type, in_inventory=False
            )
            if held.chf is None or (held.mpxn is None and each.device_type in METERS):
                found[each.id] = held.model_copy(update={"chf": held.chf or each.chf, "mpxn": each.mpxn})
        return found

    def at_hub(self, chf: str | None, *kinds: DeviceType) -> list[InventoryDevice]:
        """Return the loaded devices of these types that are at this hub."""
        return [each for each in self.devices.values() if chf and each.chf == chf and each.device_type in kinds]

    def add_hub(self, hub: calls.NewHub) -> None:
        """Add a CHF and its GPF together (step DP01; Inventory Procedures 2.5). The same migration may ask twice."""
        added_by, lists = f"migration {hub.migration}", self.reference.lists()
        if (version := lists.certified.get(hub.chf.model)) is None:
            raise Refused("the CHF's model is not on the Central Products List")
        for device, event in ((hub.chf, InventoryEvent.COMMISSIONED), (hub.gpf, InventoryEvent.HEARD)):
            if held := self.devices.get(device.id):
                if held.added_by != added_by:
                    raise Refused(f"the inventory already holds {device.id}")
                return
            if device.id in lists.barred:
                raise Refused(f"the inventory does not accept {device.id}: {lists.barred[device.id] or 'it is barred'}")
            self.session.add(new := entry(device.id, device.model, version, added_by, self.now))
            new.chf = hub.chf.id
            self.change(new, event)
        self.session.add_all(
            MigratedDevice(
                id=each.id,
                device_type=each.device_type,
                chf=hub.chf.id,
                mpxn=each.mpxn,
                for_commissioning_party=hub.has_dormant_meter,
                s1sp=hub.s1sp,
            )
            for each in hub.members
        )

    def awaits_commissioning_party(self, device_id: str | None) -> bool:
        """Return whether the Commissioning Party has still to commission this device.

        In a home with a Dormant meter, no supplier may take the steps that commission a device (TMAD 4.36).
        """
        migrated = self.migrated.get(device_id or "")
        if migrated is None or not migrated.for_commissioning_party:
            return False
        device = self.devices.get(migrated.id)
        if device is None or device.device_type in WITHOUT_STATUS:
            return device is None or device.chf is None
        return all(each.status is not Status.COMMISSIONED for each in device.history)

    def change(self, device: InventoryDevice, event: InventoryEvent, by: str | None = None) -> None:
        """Change a device's status as the event calls for, and alert the Users that must know.

        Nothing happens if `CHANGES` has no such change. `by` is a User that needs no telling.
        """
        if not can(device, event):
            return
        device.status, device.status_since = CHANGES[event][1] or device.history[-2].status, self.now
        device.history = (*device.history, InventoryChange(at=self.now, event=event, status=device.status))
        is_meter = device.device_type in METERS
        if event in (InventoryEvent.SUSPENDED, InventoryEvent.RESTORED):  # 9.1, 9.2
            code, name = ("N28", "DeviceSuspended") if event is InventoryEvent.SUSPENDED else ("N29", "DeviceRestored")
            self.tell(device, code, sr(name), suppliers=True, networks=is_meter)
        elif event in (InventoryEvent.DECOMMISSIONED, InventoryEvent.WITHDRAWN):
            self._end_schedules(device, DECOMMISSIONED if event is InventoryEvent.DECOMMISSIONED else WITHDRAWN)
            if device.device_type is DeviceType.CHF:  # SRPD 10.3
                self.tell(device, "N9", sr("CHFDecommissioning"), suppliers=True, networks=True, but=by)
            elif is_meter and device.mpxn:  # 9.1
                gone = sr(
                    "MeterDecommissioningOrWithdrawal",
                    sr("MeterDecommissionOrWithdrawal", sr("ImportMPxN", device.mpxn)),
                )
                self.tell(device, "N1" if device.device_type is DeviceType.ESME else "N2", gone, networks=True)
                self.link(device, None)

    def _end_schedules(self, device: InventoryDevice, alert: str) -> None:
        """End a device's schedules.

        A hub takes with it those of every device that is reached through it, and a gas meter those of its GPF.
        """
        others = self.at_hub(device.id, *DeviceType)
        if device.device_type is DeviceType.GSME and device.mpxn:
            others = self.at_hub(device.chf, DeviceType.GPF)
        gone = [device.id, *(each.id for each in others)]
        end_schedules(self.session, self.post, schedules_on(self.session, gone), alert)

    def link(self, meter: InventoryDevice, mpxn: str | None) -> None:
        """Set or clear a meter's MPxN, and tell the network operator of a new one (2.10, 4.3(b)).

        A GPF has its gas meter's MPRN.
        """
        proxies = self.at_hub(meter.chf, DeviceType.GPF) if meter.device_type is DeviceType.GSME else []
        for each in (meter, *proxies):
            each.mpxn, each.supply_point = mpxn, mpxn and supply_point_key(mpxn)
        if mpxn:
            self.tell(meter, "N16", sr("MeterIdentity", sr("MeterMPxNs", sr("ImportMPxN", mpxn))), networks=True)

    def tell(
        self,
        device: InventoryDevice,
        code: str,
        change: Element,
        *,
        suppliers: bool = False,
        networks: bool = False,
        but: str | None = None,
    ) -> None:
        """Alert a device's registered suppliers or network operators to a change, except the party of `but`."""
        if self.post.session is None:
            return
        points = [device.mpxn] if device.mpxn else [each.mpxn for each in self.at_hub(device.chf, *METERS)]
        registrations, lists = self.reference.registrations(points), self.reference.lists()
        rows = [row for each in points if (row := registrations.on(each, self.now.date()))]
        names = {row.supplier for row in rows if suppliers} | {row.network_operator for row in rows if networks}
        sender = lists.parties.get(but or "")
        content = status_change(device.id, change)
        for name in sorted(names & lists.by_signifier.keys() - {sender.signifier if sender else ""}):
            self.post.alert(lists.by_signifier[name].user_id, code, content)

    def remove(self, device: InventoryDevice) -> None:
        self.part(device)
        self.session.delete(device)

    def part(self, device: InventoryDevice) -> None:
        """Detach a device from its hub, its supply point and whatever it was joined to, and end its schedules."""
        self._end_schedules(device, WITHDRAWN)
        for each in self.devices.values():
            each.joined_to = () if each is device else tuple(other for other in each.joined_to if other != device.id)
        if device.mpxn:
            self.link(device, None)
        device.chf = None


def status_change(device_id: str, change: Element) -> Element:
    """Make the content of an alert about a change in a device's status."""
    return sr("DeviceStatusChangeEvent", sr("DeviceID", device_id), sr("DeviceStatusChange", change))
