"""Durations as people write them: `90m`, `2h50m`, `8d`."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import BeforeValidator, Field

_WRITTEN = re.compile(r"(?:(\d+)d)?(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s)?")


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
    """In the specification's units: hours up to two weeks, then days."""
    minutes = round(duration / timedelta(minutes=1))
    if minutes <= 60 or minutes % 60:
        return f"{minutes} min"
    return f"{duration.days} days" if duration.days > 14 else f"{minutes // 60} h"
