"""Working Days, which are those of England and Wales, and Migration Weeks."""

from collections.abc import Container
from datetime import UTC, date, datetime, time, timedelta
from functools import cache

import holidays


@cache
def _bank_holidays(year: int) -> Container[date]:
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
    """An authorisation's dates are UTC dates (MAM 7.2.3)."""
    return datetime.combine(day, time.min, UTC)
