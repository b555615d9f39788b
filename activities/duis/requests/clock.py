"""Setting a meter's clock."""

from datetime import timedelta

from pydantic_xml import element

from activities.duis.requests.definition import Content, CriticalRequest, DeviceCall
from devices.drivers import metering
from domain.devices import Association
from domain.inventory import METERS
from schemas.duis.parts import Moment
from schemas.duis.responses import ra, xml_time

_RIGHT, _NEAR_ENOUGH = timedelta(seconds=1), timedelta(seconds=10)


class SynchroniseClock(CriticalRequest, tag="SynchroniseClock"):
    """The request to set a meter's clock."""

    variant, targets = "6.11", METERS

    current_time: Moment = element("CurrentDateTime")
    tolerance: int = element("TolerancePeriod", ge=0, le=86_400)

    def carry_out(self, call: DeviceCall) -> Content:
        return synchronise(call, self.tolerance)


def synchronise(call: DeviceCall, tolerance: int) -> Content:
    """Correct a meter's clock if it is wrong, and return its time and whether that is reliable.

    It is set to the S1SP's time, and not to the request's, which may have waited. So a repeat finds nothing left to do.
    """
    meter = call.open(Association.MANAGEMENT)
    shown = metering.read_clock(meter)
    if abs(error := shown - call.time()) >= _RIGHT:
        metering.correct_clock(meter, shown, error)
        shown = metering.read_clock(meter)
    is_reliable = abs(shown - call.time()) <= max(_NEAR_ENOUGH, timedelta(seconds=tolerance))
    status, code = ("reliable", "0") if is_reliable else ("unreliable", "2")
    if call.is_gas:
        verdict = ra("Gas", ra("GasClockTimeStatus", ra("ASN1Status", status), ResponseCode=code))
    else:
        verdict = ra("Electricity", ra("ElecClockTimeStatus", ra("TimeStatus", status), TimeStatusCode=code))
    return ra("DeviceTime", xml_time(shown)), verdict
