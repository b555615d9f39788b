"""Input that has the right shape, but that nobody can have meant."""

from collections.abc import Iterator
from datetime import date, timedelta

from pydantic import BaseModel

from schemas.payloads.workflows import DayJob, WeekJob

_YEARS = range(2000, 2200)
_LONGEST = timedelta(days=36_500)  # Temporal has no longer timer.
_MOST_CHARACTERS = 4096  # No path is longer.


def nonsense_in(job: BaseModel) -> Iterator[str]:
    """Each problem, after the name of its field."""
    yield from _out_of_bounds(job.model_dump(), "")
    if isinstance(job, WeekJob) and job.week.weekday():
        yield "week: a Migration Week is named by its Monday"
    if isinstance(job, DayJob) and job.shift < 1:
        yield "shift: the first is 1"


def _out_of_bounds(value: object, place: str) -> Iterator[str]:
    match value:
        case dict():
            for name, each in value.items():
                yield from _out_of_bounds(each, f"{place}.{name}".removeprefix("."))
        case tuple():
            for each in value:
                yield from _out_of_bounds(each, place)
        case date() if value.year not in _YEARS:
            yield f"{place}: the year must be from {_YEARS[0]} to {_YEARS[-1]}"
        case timedelta() if value > _LONGEST:
            yield f"{place}: it must be {_LONGEST.days} days at most"
        case str() if "\0" in value or len(value) > _MOST_CHARACTERS:
            yield f"{place}: it must have no NUL, and {_MOST_CHARACTERS} characters at most"
