"""Creating, reading and deleting schedules (SRPD 18.1(d)(iv) to (vi)). `dsp/scheduling.py` runs them."""

import zlib
from copy import deepcopy
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, ClassVar, Self

from lxml import etree
from pydantic import Field, model_validator
from pydantic_xml import element
from sqlalchemy import func, select

from activities.duis.request_checks import Rejected, RequestCase, is_smets1, require
from activities.duis.requests.definition import SUPPLIER_OR_NETWORK, Answer, DspRecords, NonDeviceRequest, Start
from activities.duis.requests.logs import LogRead, Period
from domain.identifiers import Eui64
from domain.inventory import IN_SERVICE
from domain.recurrence import Frequency, first_from
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.duis.parts import Day, Part, TimeOfDay
from schemas.duis.responses import sr
from schemas.payloads.services import SCHEDULER
from schemas.xml.parsing import Element, parse
from storage.tables.dsp import Schedule

_MOST_TO_A_DEVICE = 99
"""The most schedules that one User may have on a device. A response holds no more."""
_FURTHEST_AHEAD = timedelta(days=366)
_SPREAD_OVER_MINUTES = 359
_OFFSETS = f"{{{duis.NAMESPACE}}}Offsets"
Offset = Annotated[int, Field(ge=-400, le=0)]


class Offsets(Part):
    """A log's period, in days from each run."""

    start_days: Offset = element("StartDateOffset")
    start_time: TimeOfDay = element("StartTime")
    end_days: Offset = element("EndDateOffset")
    end_time: TimeOfDay = element("EndTime")

    def on(self, day: date) -> Period:
        """Return the period that a run on this day reads."""
        return Period(
            start=datetime.combine(day + timedelta(days=self.start_days), self.start_time),
            end=datetime.combine(day + timedelta(days=self.end_days), self.end_time),
        )


def _schedulable(variant: str | None) -> type[LogRead] | None:
    """Return the class of this variant's request, or None if it cannot be scheduled."""
    kind = duis.OFFERED.get(variant or "")
    return kind if kind and issubclass(kind, LogRead) else None


class CreateSchedule(NonDeviceRequest, tag="CreateSchedule"):
    """The request to have the DSP read one of a device's logs at regular times."""

    variant, senders, reads_the_meter = "5.1", SUPPLIER_OR_NETWORK, True

    frequency: Frequency = element("ScheduleFrequency")
    first_day: Day = element("ScheduleStartDate")
    last_day: Day | None = element("ScheduleEndDate", default=None)
    start_time: TimeOfDay | None = element("ScheduleExecutionStartTime", default=None)
    certificate: str | None = element("KAPublicSecurityCredential", default=None)
    scheduled_reference: str = element("DSPScheduledServiceReference")
    scheduled_variant: str = element("DSPScheduledServiceReferenceVariant")
    device_id: Eui64 = element("DeviceID")
    offsets: Offsets | None = element("Offsets", default=None)
    """The period that each run reads.

    In DUIS its element is named after the request that is scheduled. It is None if it is named after another.
    """

    @classmethod
    def read(cls, element: Element) -> Self:
        body = deepcopy(element)
        kind = _schedulable(body.findtext("{*}DSPScheduledServiceReferenceVariant", "").strip())
        for last in body.xpath("*[local-name() = 'DeviceID']/following-sibling::*[1]"):
            if kind and etree.QName(last).localname == f"DSP{kind.__xml_tag__}":
                last.tag = _OFFSETS
            else:
                body.remove(last)
        return super().read(body)

    def to_element(self) -> Element:
        body, kind = super().to_element(), _schedulable(self.scheduled_variant)
        for each in body.iterfind(_OFFSETS):
            each.tag = f"{{{duis.NAMESPACE}}}DSP{kind.__xml_tag__ if kind else 'ReadData'}"
        return body

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        """Return the request that created a stored schedule."""
        return cls.read(parse(schedule.details))

    def run_after(self, moment: datetime) -> datetime | None:
        """Return the time of the first run after this moment, or None if there is none.

        With no start time, devices are spread over 00:01 to 05:59 UTC.
        """
        minute = 1 + zlib.crc32(self.device_id.encode()) % _SPREAD_OVER_MINUTES
        at = self.start_time or time(*divmod(minute, 60), tzinfo=UTC)
        day = first_from(moment.astimezone(at.tzinfo).date(), self.frequency, self.first_day)
        if datetime.combine(day, at) <= moment:
            day = first_from(day + timedelta(days=1), self.frequency, self.first_day)
        return None if self.last_day and day > self.last_day else datetime.combine(day, at)

    def request_at(self, run: datetime) -> LogRead:
        """Make the request for the run at this time."""
        kind = _schedulable(self.scheduled_variant)
        assert kind
        assert self.offsets
        return kind(period=self.offsets.on(run.astimezone(self.start_time.tzinfo if self.start_time else UTC).date()))

    def days(self, now: datetime) -> tuple[date, date]:
        """Return the first day of the schedule, or today if later, as the day on which the sender must be registered.

        So a supplier that is still to gain the device may schedule from the day that it will.
        """
        day = max(now.date(), self.first_day)
        return day, day

    def check(self, case: RequestCase) -> None:
        kind, device = _schedulable(self.scheduled_variant), case.subject
        if kind is None:
            raise Rejected("E56")
        if self.offsets is None or self.scheduled_reference != duis.reference_of(kind.variant):
            raise Rejected("E050105")
        if device is None or not device.in_inventory:
            raise Rejected("E19")
        require(case.user.role in kind.senders, "E2")
        require(device.device_type in kind.targets, "E11")
        require(device.status in IN_SERVICE, "E5")
        require(is_smets1(device), "E60")
        require(self.first_day <= case.now.date() + _FURTHEST_AHEAD and self.run_after(case.now), "E050101")
        period = self.offsets.on(case.now.date())
        require(period.start <= period.end, "E1003")
        case.check_certificate(self.certificate)

    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        session, user_id, first_run = records.session, case.header.originator, self.run_after(case.now)
        assert first_run
        held = session.scalar(select(func.count(Schedule.id)).filter_by(user_id=user_id, device_id=self.device_id))
        require((held or 0) < _MOST_TO_A_DEVICE, "E050108")
        soonest = session.scalar(select(func.min(Schedule.next_at)))
        details = etree.tostring(self.to_element())
        session.add(new := Schedule(user_id=user_id, device_id=self.device_id, details=details, next_at=first_run))
        session.flush()
        # The Scheduler sleeps until the soonest, so of a million schedules only a few have to wake it.
        wake = (
            Start(workflow_types.SCHEDULER, None, SCHEDULER, workflow_types.LOOK_AGAIN)
            if soonest is None or first_run < soonest
            else None
        )
        return Answer(sr("DSPScheduleID", new.id), start=wake)


class AboutSchedules(NonDeviceRequest):
    """The base of the requests about one schedule, or about all that their sender has on one device."""

    senders: ClassVar[tuple[str, ...]] = SUPPLIER_OR_NETWORK

    schedule_id: int | None = element("DSPScheduleID", default=None, ge=0, le=10**12)
    device_id: Eui64 | None = element("DeviceID", default=None)

    @model_validator(mode="after")
    def _is_a_choice(self) -> Self:
        return self.with_one_of("schedule_id", "device_id")

    def check(self, case: RequestCase) -> None:
        if self.device_id:
            require(case.subject and case.subject.in_inventory, "E19")
            require(case.subject and case.subject.status in IN_SERVICE, "E5")

    def own_schedules(self, case: RequestCase, records: DspRecords, number: str) -> list[Schedule]:
        """Return the sender's schedules that are named. Another User's is refused just as one that does not
        exist is.
        """
        named = Schedule.device_id == self.device_id if self.device_id else Schedule.id == self.schedule_id
        own = select(Schedule).where(named, Schedule.user_id == case.header.originator).order_by(Schedule.id)
        found = list(records.session.scalars(own))
        require(found, f"W{number}" if self.device_id else f"E{number}")
        return found


class ReadSchedule(AboutSchedules, tag="ReadSchedule"):
    """The request to read back schedules."""

    variant = "5.2"

    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        described = (
            sr("DSPSchedules", sr("DSPScheduleID", each.id), sr("DSPScheduleDetails", *parse(each.details)))
            for each in self.own_schedules(case, records, "050201")
        )
        return Answer(sr("DSPSchedulesRead", *described))


class DeleteSchedule(AboutSchedules, tag="DeleteSchedule"):
    """The request to delete schedules."""

    variant = "5.3"

    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        for each in self.own_schedules(case, records, "050301"):
            records.session.delete(each)
        return Answer()
