"""A supplier's notice that a SMETS2+ hub has been installed, or is being returned (SRPD 18.1(b))."""

from abc import abstractmethod
from typing import Literal

from pydantic_xml import element
from sqlalchemy import select

from activities.duis.request_checks import RequestCase, require
from activities.duis.requests.definition import Answer, DspRecords, NonDeviceRequest
from domain.devices import DeviceType
from domain.duis_codes import SUCCESS
from domain.identifiers import Eui64
from domain.inventory import HUB, InventoryEvent, Status
from schemas.duis.parts import Moment
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import HubUpdate, Smets2Device

_OUT_OF_SERVICE = (Status.PENDING, Status.DECOMMISSIONED, Status.WITHDRAWN)


class HubStatusUpdate(NonDeviceRequest):
    """A notice about a hub. It is recorded even if the hub's status is not what it implies, but then gets a warning."""

    hub_id: Eui64 = element("DeviceID")

    @property
    @abstractmethod
    def what(self) -> str: ...

    def follow(self, hub: InventoryDevice, records: DspRecords) -> bool:
        """Change the inventory, if it is for this to do so. Return whether the hub's status is as expected."""
        return hub.status in _OUT_OF_SERVICE

    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        session = records.session
        hub = session.get(InventoryDevice, self.hub_id)
        require(hub and hub.device_type is DeviceType.CHF and session.get(Smets2Device, self.hub_id), "E081401")
        assert hub
        sender = {"request_id": case.header.id, "supplier": case.user.signifier, "at": case.now}
        session.add(HubUpdate(**sender, chf=hub.id, variant=self.variant, what=self.what))
        return Answer(code=SUCCESS if self.follow(hub, records) else "W081401")


class Installed(HubStatusUpdate):
    """The fields that both notices of an installation have."""

    install_type: Literal["New CHF Install", "Replacement CHF Install", "CHF Install - no SM WAN"] = element(
        "CHFInstallType"
    )
    installed_at: Moment | None = element("InstallDateTime", default=None)
    reference: str | None = element("UserRefID", default=None, max_length=25)
    mpxn: str = element("MPxN", pattern="^[0-9]{1,13}$")
    place: str | None = element("GISData", default=None, max_length=25)
    has_aerial: bool = element("AerialInstall")
    location: str = element("CHFLocation", max_length=30)

    @property
    def what(self) -> str:
        return self.install_type


class InstalledOnWan(Installed, tag="CHFInstallSuccessSMWAN"):
    """The notice that a hub is installed, and has reached the WAN."""

    variant = "8.14.1"

    note: str | None = element("AdditionalInformation", default=None, max_length=200)

    def follow(self, hub: InventoryDevice, records: DspRecords) -> bool:
        return hub.status is Status.COMMISSIONED


class InstalledWithoutWan(Installed, tag="CHFInstallSuccessNoSMWAN"):
    """The notice that a hub is installed where it cannot reach the WAN."""

    variant = "8.14.2"

    premises: str = element("PremiseType", max_length=50)
    metal_obstruction: bool = element("MetalObstructionCheck")
    connectivity_obstruction: bool = element("ConnectivityObstructionCheck")
    shared_obstruction: bool = element("SharedObstructionCheck")
    note: str | None = element("AdditionalInformation", default=None, max_length=200)

    def follow(self, hub: InventoryDevice, records: DspRecords) -> bool:
        parts = select(InventoryDevice).where(InventoryDevice.chf == hub.id, InventoryDevice.device_type.in_(HUB))
        for each in records.session.scalars(parts).all():
            records.change(each, InventoryEvent.HEARD)
        return hub.status is Status.INSTALLED_NOT_COMMISSIONED


class FaultReturn(HubStatusUpdate, tag="CHFFaultReturn"):
    """The notice that a hub is being returned as faulty."""

    variant = "8.14.3"

    return_type: str = element("CHFFaultReturnType", max_length=40)
    found_at: Moment | None = element("UserRefDateTime", default=None)
    reference: str | None = element("UserRefID", default=None, max_length=25)
    meter_id: Eui64 = element("OtherDeviceID")
    incident: str | None = element("IncidentReference", default=None, max_length=15)
    connection: Literal["Hot-shoe", "Cradle", "ESME"] = element("CHFConnectionMethod")
    reason: str = element("CHFFaultReason", max_length=40)
    note: str | None = element("AdditionalInformation", default=None, max_length=200)

    @property
    def what(self) -> str:
        return f"{self.return_type}: {self.reason}"


class NoFaultReturn(HubStatusUpdate, tag="CHFNoFaultReturn"):
    """The notice that a hub is being returned with no fault."""

    variant = "8.14.4"

    return_type: str = element("CHFNoFaultReturnType", max_length=70)
    removed_at: Moment | None = element("UserRefDateTime", default=None)
    reference: str | None = element("UserRefID", default=None, max_length=25)
    incident: str | None = element("IncidentReference", default=None, max_length=15)
    note: str | None = element("AdditionalInformation", default=None, max_length=200)

    @property
    def what(self) -> str:
        return self.return_type
