"""Working Days, which are those of England and Wales, and Migration Weeks."""

from collections.abc import Container
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

_UK = ZoneInfo("Europe/London")


@cache
def _bank_holidays(year: int) -> Container[date]:
    import holidays  # Only now, as it is slow to import and few commands need it.

    return frozenset(holidays.country_holidays("GB", subdiv="ENG", years=year))


def is_working_day(day: date) -> bool:
    return day.weekday() < 5 and day not in _bank_holidays(day.year)


def add_working_days(day: date, count: int) -> date:
    while count:
        day += timedelta(days=1)
        count -= is_working_day(day)
    return day


def monday_of(day: date) -> date:
    return day - timedelta(days=day.weekday())


def start_of(day: date) -> datetime:
    """Return midnight UTC at the start of the day, as an authorisation's dates are UTC dates (MAM 7.2.3)."""
    return datetime.combine(day, time.min, UTC)


def cut_off(week: date) -> datetime:
    """Return the deadline for a Migration Week's authorisations: 10:00 in the UK on the Thursday before (MAM 4)."""
    return _ten_in_the_uk(week - timedelta(days=4))


def demand_deadline(week: date) -> datetime:
    """Return the deadline for a Migration Week's demand (TMAD 4.8(a)).

    It is 10:00 in the UK on the Tuesday three weeks and six days before.
    """
    return _ten_in_the_uk(week - timedelta(weeks=3, days=6))


def last_closed_week(now: datetime) -> date:
    """Return the furthest Migration Week whose demand has closed.

    Its commitments are due by the next Tuesday (4.8(b)).
    """
    week = monday_of(now.date()) + timedelta(weeks=4)
    return week if now >= demand_deadline(week) else week - timedelta(weeks=1)


def _ten_in_the_uk(day: date) -> datetime:
    return datetime.combine(day, time(10), _UK)
