"""A supply point's consumption, fetched through the gateway as its User would, and set out for people."""

import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from importlib.resources import files
from statistics import mean

import jinja2

from activities.dsp.client import Client
from activities.duis.requests.logs import Period, ReadProfileData
from domain.duis_codes import meanings
from domain.identifiers import supply_point_key
from domain.inventory import METERS
from domain.model import Value
from domain.working_days import start_of
from schemas.duis import requests as duis
from schemas.duis.responses import Summary
from schemas.tabular.tables import write_rows
from schemas.xml.parsing import Element, parse

_HALF_HOUR = timedelta(minutes=30)
_MOST_DAYS_BY_HALF_HOUR = 7
_ADVICE = {
    "E4": "A User may read only the days on which it was registered: try a later --from, or another --user.",
    "E080201": "A meter has its MPAN or MPRN there once it has been migrated and added to its hub.",
}


class NotRead(Exception):
    """The DSP or the meter said no, or has not answered."""


class HalfHour(Value):
    """The energy that was used in one half hour."""

    start: datetime
    used: Decimal


class Consumption(Value):
    """A meter's present reading, and its half-hourly consumption from the first day to the last."""

    mpxn: str
    device_id: str
    unit: str
    """The unit of every amount: kWh, or m3 for gas."""
    reading: Decimal
    """The present value of the import register."""
    first: date
    last: date
    half_hours: tuple[HalfHour, ...]

    @property
    def total(self) -> Decimal:
        return sum((each.used for each in self.half_hours), Decimal("0.000"))

    def by_day(self) -> dict[date, list[HalfHour]]:
        days = defaultdict(list)
        for each in self.half_hours:
            days[each.start.date()].append(each)
        return days

    def as_csv(self) -> str:
        rows = [
            [f"{each.start:%Y-%m-%dT%H:%MZ}", f"{each.start + _HALF_HOUR:%Y-%m-%dT%H:%MZ}", str(each.used), self.unit]
            for each in self.half_hours
        ]
        return write_rows([["start", "end", "consumption", "unit"], *rows]).decode()

    def as_html(self) -> str:
        days = {f"{day:%d %b %Y}": sum(each.used for each in its_own) for day, its_own in self.by_day().items()}
        at_each_time = defaultdict(list)
        for each in self.half_hours:
            at_each_time[f"{each.start:%H:%M}"].append(each.used)
        charts = {"Each day": days}
        if len(days) <= _MOST_DAYS_BY_HALF_HOUR:
            charts["Each half hour"] = {f"{each.start:%d %b %H:%M}": each.used for each in self.half_hours}
        if len(days) > 1:
            charts["The average day"] = {at: mean(used) for at, used in sorted(at_each_time.items())}
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        template = environment.from_string((files("operations.reporting") / "consumption.html").read_text())
        return template.render(c=self, charts={title: bars for title, bars in charts.items() if bars})


@dataclass(frozen=True)
class MeterReader:
    """A reader of meters, which sends requests through the DUIS gateway as one User."""

    client: Client
    user_id: str
    dsp_id: str
    wait: float
    """How many seconds to wait for each of the meter's responses."""

    def read(self, mpxn: str, first: date, last: date) -> Consumption:
        """Return a supply point's consumption on these days, which are in UTC, or raise NotRead.

        It finds the meter with an 8.2, then reads its profile with a 4.8.1 and its register with a 4.1.1.
        """
        meter = self._meter_at(mpxn)
        period = Period(start=start_of(first), end=start_of(last) + timedelta(days=1))
        profile = self._ask(meter, ReadProfileData(period=period))
        register = self._ask(meter, duis.ReadImportRegisters())
        is_gas = register.find(".//{*}Gas") is not None

        def amount(holder: Element, name: str) -> Decimal:
            return Decimal(holder.findtext(f".//{{*}}{name}", "0")).scaleb(0 if is_gas else -3)

        half_hours = (
            HalfHour(
                start=datetime.fromisoformat(each.findtext("{*}Timestamp", "")) - _HALF_HOUR,
                used=amount(each, "PrimaryValue"),
            )
            for each in profile.iterfind(".//{*}LogEntry")
        )
        return Consumption(
            mpxn=mpxn,
            device_id=meter,
            unit="m3" if is_gas else "kWh",
            reading=amount(register, "Value"),
            first=first,
            last=last,
            half_hours=tuple(half_hours),
        )

    def _meter_at(self, mpxn: str) -> str:
        for device in self._ask(self.dsp_id, duis.ReadInventory(mpxn=mpxn)).iterfind(".//{*}Device"):
            is_here = supply_point_key(device.findtext("{*}ImportMPxN", "")) == supply_point_key(mpxn)
            if is_here and device.findtext("{*}DeviceType") in METERS:
                return device.findtext("{*}DeviceID", "")
        raise NotRead(f"The inventory has no meter at {mpxn}.")

    def _ask(self, target: str, body: duis.Body) -> Element:
        counter = time.time_ns() // 1000
        messages = [self.client.send(duis.write_request(self.user_id, target, counter, body))]
        is_to_come = Summary.of(parse(messages[0])).more_follows
        request_id = f"{self.user_id}:{target}:{counter}"
        if is_to_come and not self.client.collect(self.user_id, messages.append, request_id, self.wait):
            advice = "It will be posted to the User's URL, or wait for `smets1 duis collect`."
            raise NotRead(f"The response to {body.variant} has not come in {self.wait:g} seconds. {advice}")
        summary = Summary.of(root := parse(messages[-1]))
        if not summary.device_succeeded:
            raise NotRead(f"The meter refused {body.variant}.")
        if not summary.succeeded or summary.alert:
            why = meanings(summary.code, summary.alert, summary.s1sp_alert)
            raise NotRead(f"{body.variant} was not carried out. {why} {_ADVICE.get(summary.code, '')}".strip())
        return root
