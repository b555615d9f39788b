"""The limit on a worker's connections to hubs, and a count of those that are only waiting for an answer."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SLOW = 0.025
"""The seconds after which a hub that has not answered counts as leaving its worker idle."""


class Lines:
    """A worker's allowance of simultaneous connections to hubs."""

    def __init__(self, most: int) -> None:
        self.most, self._free = most, threading.Semaphore(most)
        self._of_activities: set[HubLine] = set()

    def take(self, *, for_an_activity: bool) -> "HubLine":
        """Wait until a connection is allowed, and return its `HubLine`."""
        self._free.acquire()
        line = HubLine(self)
        if for_an_activity:
            self._of_activities.add(line)
        return line

    def give_back(self, line: "HubLine") -> None:
        self._of_activities.discard(line)
        self._free.release()

    def count_idle_activities(self) -> int:
        """Return how many activities' connections are waiting for a slow hub."""
        lately = time.monotonic() - SLOW
        return sum(each.idle_since < lately for each in list(self._of_activities))


class HubLine:
    """One connection's share of the allowance, which records since when it has been waiting for its hub."""

    def __init__(self, lines: Lines | None = None) -> None:
        self._lines, self._last_wait = lines, 0.0
        self.idle_since = float("inf")

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Mark the connection as waiting for its hub while the block runs.

        The wait is backdated by the length of the last one, as a hub that was slow last time is taken to be so again.
        """
        began = time.monotonic()
        self.idle_since = began - self._last_wait
        try:
            yield
        finally:
            self.idle_since, self._last_wait = float("inf"), time.monotonic() - began

    def hang_up(self) -> None:
        """Give the line back to the allowance. A repeat does nothing."""
        lines, self._lines = self._lines, None
        if lines:
            lines.give_back(self)
