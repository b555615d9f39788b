"""The MPAN or MPRN that a meter shows (Inventory Procedures 4.15). The inventory's own is changed by 8.4."""

from typing import Self

from pydantic import model_validator
from pydantic_xml import element

from activities.duis.request_checks import RequestCase, require
from activities.duis.requests.definition import DeviceCall, DeviceRequest
from devices.protocols import objects
from domain.devices import Association, DeviceType
from domain.inventory import METERS
from schemas.duis.parts import Part
from schemas.duis.requests import FutureDated


class Mpans(Part):
    """An electricity meter's import MPAN, and its second if it has one."""

    first: str = element("ImportMPAN", pattern="^[0-9]{13}$")
    second: str | None = element("SecondaryImportMPAN", default=None, pattern="^[0-9]{13}$")


class SetImportMpxn(DeviceRequest, FutureDated, tag="SetDeviceConfigurationImportMPxN"):
    """The request to set the MPAN or MPRN that a meter shows."""

    variant, targets, takes_turns = "6.20.1", METERS, True

    mpans: Mpans | None = element("ImportMPANs", default=None)
    mprn: str | None = element("ImportMPRN", default=None, pattern="^[0-9]{1,10}$")

    @model_validator(mode="after")
    def _is_a_choice(self) -> Self:
        return self.with_one_of("mpans", "mprn")

    def check(self, case: RequestCase) -> None:
        require(case.subject and (case.subject.device_type is DeviceType.GSME) == bool(self.mprn), "E11")

    def carry_out(self, call: DeviceCall) -> None:
        mpxns = (self.mpans.first, self.mpans.second) if self.mpans else (self.mprn,)
        call.open(Association.MANAGEMENT).set(objects.DISPLAYED_MPXNS, [each.encode() for each in mpxns if each])
