"""Reading a meter's logs. These are the requests that can be scheduled."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta
from typing import ClassVar

from pydantic_xml import element

from activities.duis.request_checks import RequestCase, require
from activities.duis.requests.definition import METERS_AND_GPF, SUPPLIER_OR_NETWORK, Content, DeviceCall, DeviceRequest
from devices.drivers import metering
from devices.drivers.metering import DAY, HALF_HOUR, EnergyEntry
from devices.protocols import objects
from devices.protocols.xdlms import Member
from domain.devices import DeviceType
from schemas.duis.parts import Moment, Part
from schemas.duis.requests import FutureDated
from schemas.duis.responses import cubic_metres, ra, xml_time

_SECOND = timedelta(seconds=1)


class Period(Part):
    """The span of time for which a log is read."""

    start: Moment = element("StartDateTime")
    end: Moment = element("EndDateTime")


class LogRead(DeviceRequest, FutureDated):
    """The base of the requests that read a period of one of a meter's logs."""

    senders: ClassVar[tuple[str, ...]] = SUPPLIER_OR_NETWORK
    targets: ClassVar[tuple[DeviceType, ...]] = METERS_AND_GPF
    can_be_scheduled: ClassVar[bool] = True
    reads_the_meter: ClassVar[bool] = True

    period: Period = element("ReadLogPeriod")
    certificate: str | None = element("KAPublicSecurityCredentials", default=None)

    def check(self, case: RequestCase) -> None:
        require(self.period.start <= self.period.end, "E1003")
        case.check_certificate(self.certificate)

    def days(self, now: datetime) -> tuple[date, date]:
        """Return the first and last days that are read. A period that ends at midnight has nothing of the next day."""
        start, end = self.period.start, self.period.end
        return start.date(), max(start, end - _SECOND).date()

    def read_log(
        self, call: DeviceCall, log: Member, interval: timedelta, kept: int, first: datetime
    ) -> Iterator[EnergyEntry]:
        """Yield a log's entries in the period. A meter is not asked for what is too old to hold, or still to come."""
        first = max(first, call.case.now - interval * kept + _SECOND)
        last = min(self.period.end, call.case.now)
        for entry in metering.read_log(call.open(), log, interval, first, last):
            call.keep_to_time()
            yield entry


class ReadDailyLog(LogRead, tag="RetrieveImportDailyReadLog"):
    """The request for the register at each midnight of the period, its two ends included."""

    variant = "4.6.1"

    def carry_out(self, call: DeviceCall) -> Content:
        for at, energy in self.read_log(call, objects.DAILY_READS, DAY, objects.DAILY_READS_KEPT, self.period.start):
            if call.is_gas:
                register = ra("Gas", ra("GasActiveImportRegisterConsumption", cubic_metres(energy)))
            else:
                register = ra("Electricity", ra("ElecActiveImportRegisterConsumption", energy))
            yield ra("LogEntry", ra("Timestamp", xml_time(at)), register)


class ReadProfileData(LogRead, tag="ReadActiveImportProfileData"):
    """The request for what was used in each half hour of the period. An entry has the time when its half hour ends."""

    variant = "4.8.1"

    def carry_out(self, call: DeviceCall) -> Content:
        first = self.period.start + _SECOND
        for at, energy in self.read_log(call, objects.LOAD_PROFILE, HALF_HOUR, objects.HALF_HOURS_KEPT, first):
            value = ra("PrimaryValue", cubic_metres(energy) if call.is_gas else energy)
            yield ra("LogEntry", ra("Timestamp", xml_time(at)), ra("Gas" if call.is_gas else "Electricity", value))
