"""The days on which a User's schedule runs."""

import calendar
from datetime import date, timedelta
from enum import StrEnum


class Frequency(StrEnum):
    """The interval at which a User's schedule runs."""

    DAILY = "Daily"
    WEEKLY = "Weekly"
    MONTHLY = "Monthly"
    QUARTERLY = "Quarterly"
    HALF_YEARLY = "Half-Yearly"
    YEARLY = "Yearly"


_DAYS = {Frequency.DAILY: 1, Frequency.WEEKLY: 7}
_MONTHS = {Frequency.MONTHLY: 1, Frequency.QUARTERLY: 3, Frequency.HALF_YEARLY: 6, Frequency.YEARLY: 12}


def first_from(day: date, frequency: Frequency, start: date) -> date:
    """Return the date of the schedule's first run that is not before `day`.

    In a month that is too short for it, a run is on the last day.
    """
    if day <= start:
        return start
    if frequency in _DAYS:
        return day + timedelta(days=(start - day).days % _DAYS[frequency])
    step = _MONTHS[frequency]
    months = (12 * (day.year - start.year) + day.month - start.month) // step * step
    run = _months_after(start, months)
    return run if run >= day else _months_after(start, months + step)


def _months_after(start: date, months: int) -> date:
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    return date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))
