"""The request that lists the devices on a hub's HAN."""

from pydantic_xml import element

from activities.duis.request_checks import RequestCase, require
from activities.duis.requests.definition import Content, DeviceCall, DeviceRequest
from devices.drivers import operations
from domain.devices import Association, DeviceType
from schemas.duis.parts import Empty
from schemas.duis.requests import FutureDated
from schemas.duis.responses import ra, xml_time

_MOST_ENTRIES = 16


class ReadDeviceLog(DeviceRequest, FutureDated, tag="ReadDeviceLog"):
    """The request to read a hub's whitelist, with when each device was last heard from."""

    variant, targets = "8.9", (DeviceType.CHF,)

    with_security_details: Empty | None = element("ReadSecurityDetails", default=None)

    def check(self, case: RequestCase) -> None:
        require(self.with_security_details is None, "E080902")

    def carry_out(self, call: DeviceCall) -> Content:
        whitelist = operations.read_whitelist(call.open(Association.EXTENDED_DATA_COLLECTION))
        log = ra("CHFDeviceLog")
        for device_id, heard in list(whitelist.items())[:_MOST_ENTRIES]:
            last_heard = ra("LastCommunicationsDateTime", xml_time(heard)) if heard else None
            log.append(ra("CHFDeviceLogEntry", ra("DeviceID", device_id), last_heard))
        yield log
