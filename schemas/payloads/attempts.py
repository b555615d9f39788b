"""What a workflow and an activity tell each other about a retry window. All of it is in Temporal's histories."""

from datetime import datetime
from typing import Any

from domain.model import Value
from domain.schedules import RetrySchedule

ATTEMPT_FAILED = "AttemptFailed"
"""The type of an activity's failure when it has made its attempt, and the schedule is to try again."""
ATTEMPT_INTERRUPTED = "AttemptInterrupted"
"""The type of an activity's failure when something else, such as an outage, kept it from making its attempt."""


class Position(Value):
    """How far a retry window has got."""

    schedule: RetrySchedule
    first_at: datetime
    """The time from which the schedule is counted: that of the first attempt, unless an outage has moved it."""
    made: int
    """How many of the schedule's attempts have been made."""

    @property
    def next_at(self) -> datetime:
        """Return when the next attempt is due. After the last, that is the end of the window."""
        return self.first_at + self.schedule.offset(self.made)

    @property
    def has_attempts_left(self) -> bool:
        return self.made < self.schedule.attempts

    def after_attempt(self, at: datetime) -> "Position":
        """Return the position after one more attempt, which began at this time.

        If it came so late that the next is overdue too, the rest of the schedule moves with it. So an outage does not
        use up the window.
        """
        following = self.model_copy(update={"made": self.made + 1})
        if following.next_at >= at:
            return following
        return following.model_copy(update={"first_at": at - self.schedule.offset(self.made)})


class AttemptOrder(Value):
    """The header that tells an activity which attempts to make. By default that is one, outside any schedule."""

    position: Position | None = None
    is_retried: bool = False
    """Whether the activity's retries make all the attempts that are left from that position."""
    last_failure: str = ""
    """Why the attempt before them failed."""


class AttemptReport(Value):
    """The details that an `AttemptFailed` or an `AttemptInterrupted` failure carries."""

    position: Position | None = None
    result: Any = None
    """What the activity would have returned, if it has just made an attempt."""
