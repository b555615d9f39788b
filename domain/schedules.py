"""When to try again (MEHRS section 3)."""

from bisect import bisect_right
from datetime import timedelta
from typing import Self

from pydantic import ConfigDict, PositiveInt, model_validator

from domain.durations import Duration
from domain.model import Value


class RetrySchedule(Value):
    """A schedule of attempts: `rounds` rounds, `period` apart, each of `burst` attempts that are `gap` apart."""

    model_config = ConfigDict(extra="forbid")

    rounds: PositiveInt
    period: Duration
    burst: PositiveInt = 1
    gap: Duration = timedelta(0)

    @model_validator(mode="after")
    def _rounds_do_not_overlap(self) -> Self:
        if self.gap * (self.burst - 1) >= self.period:
            raise ValueError("a round's attempts must fit inside its period")
        return self

    @property
    def attempts(self) -> int:
        return self.rounds * self.burst

    @property
    def length(self) -> timedelta:
        """Return the length of the window, from the first attempt to the end of the last round."""
        return self.rounds * self.period

    def attempts_due(self, elapsed: timedelta) -> int:
        """Return how many attempts have fallen due by this long after the first."""
        return bisect_right(range(self.attempts), elapsed, key=self.offset)

    def offset(self, attempt: int) -> timedelta:
        """Return how long after the first attempt this one falls, counting from 0.

        The number after the last gives the window's end.
        """
        round_, place = divmod(attempt, self.burst)
        return round_ * self.period + place * self.gap

    def place(self, attempt: int) -> str:
        """Describe an attempt's place in the schedule, like "half hour 7 of 96, attempt 2"."""
        round_, place = divmod(attempt, self.burst)
        if self.burst == 1:
            return f"attempt {attempt + 1} of {self.attempts}"
        name = {timedelta(minutes=30): "half hour", timedelta(hours=1): "hour"}.get(self.period, "round")
        return f"{name} {round_ + 1} of {self.rounds}, attempt {place + 1}"
