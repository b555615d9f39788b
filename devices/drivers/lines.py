"""How many hubs a worker may be connected to at once, and which of them are only being waited for."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SLOW = 0.025
"""Seconds. A hub that takes longer to answer leaves its worker idle."""


class Lines:
    def __init__(self, most: int) -> None:
        self.most, self._free = most, threading.Semaphore(most)
        self._of_activities: set[Line] = set()

    def take(self, *, for_an_activity: bool) -> "Line":
        """Waits until one is free."""
        self._free.acquire()
        line = Line(self)
        if for_an_activity:
            self._of_activities.add(line)
        return line

    def give_back(self, line: "Line") -> None:
        self._of_activities.discard(line)
        self._free.release()

    def count_idle_activities(self) -> int:
        lately = time.monotonic() - SLOW
        return sum(each.idle_since < lately for each in list(self._of_activities))


class Line:
    """For one connection."""

    def __init__(self, lines: Lines | None = None) -> None:
        self._lines, self._last_wait = lines, 0.0
        self.idle_since = float("inf")

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """A hub that was slow last time is taken to be so again."""
        began = time.monotonic()
        self.idle_since = began - self._last_wait
        try:
            yield
        finally:
            self.idle_since, self._last_wait = float("inf"), time.monotonic() - began

    def hang_up(self) -> None:
        lines, self._lines = self._lines, None
        if lines:
            lines.give_back(self)
