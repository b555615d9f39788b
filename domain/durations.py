"""Durations as people write them: `90m`, `2h50m`, `8d`."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import BeforeValidator, Field

_WRITTEN = re.compile(r"(?:(\d+)d)?(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s)?")
_HOUR = 3600


def read_duration(value: object) -> object:
    """Turn our own spelling into a timedelta, and leave ISO 8601 to pydantic."""
    if isinstance(value, timedelta) or (isinstance(value, str) and value.startswith("P")):
        return value
    if isinstance(value, str) and value and (match := _WRITTEN.fullmatch(value.replace(" ", "").lower())):
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    raise ValueError(f"{value!r} is not a duration: write it like 90m, 2h50m or 8d")


Duration = Annotated[timedelta, BeforeValidator(read_duration), Field(ge=timedelta(0))]


def spell(duration: timedelta) -> str:
    """Write a duration to the nearest second, in the specification's units: minutes to an hour, hours to two weeks."""
    seconds = round(duration.total_seconds())
    if seconds == _HOUR:
        return "60 min"
    units = [("h", _HOUR), ("min", 60), ("s", 1)]
    if duration.days > 14:
        units.insert(0, ("days", 24 * _HOUR))
    parts = []
    for name, size in units:
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count} {name}")
    return " ".join(parts) or "0 s"
