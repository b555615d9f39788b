"""The rule for when an S1SP or the DSP takes another activity: one that is waiting for a hub gives up its slot."""

import asyncio
import threading
from contextlib import suppress

from temporalio.worker import (
    CustomSlotSupplier,
    SlotMarkUsedContext,
    SlotPermit,
    SlotReleaseContext,
    SlotReserveContext,
)

from devices.drivers.lines import SLOW, Lines


class HubSlots(CustomSlotSupplier):
    """A Temporal slot supplier that does not count the activities that are waiting for a hub.

    So on a slow network a worker has hundreds in hand, and on a fast one it leaves the rest to other workers.
    """

    def __init__(self, at_work: int, lines: Lines) -> None:
        self._at_work, self._lines = at_work, lines
        self._taken = 0
        self._lock = threading.Lock()
        self._loop = asyncio.get_running_loop()
        self._released = asyncio.Event()

    @property
    def most(self) -> int:
        """The most activities that the worker may have in hand, whether at work or waiting."""
        return max(self._at_work, self._lines.most)

    async def reserve_slot(self, ctx: SlotReserveContext) -> SlotPermit:
        while (permit := self.try_reserve_slot(ctx)) is None:
            self._released.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(SLOW):
                    await self._released.wait()
        return permit

    def try_reserve_slot(self, ctx: SlotReserveContext) -> SlotPermit | None:
        with self._lock:
            if self._taken >= self.most or self._taken - self._lines.count_idle_activities() >= self._at_work:
                return None
            self._taken += 1
        return SlotPermit()

    def mark_slot_used(self, ctx: SlotMarkUsedContext) -> None:
        """Do nothing, as a slot counts from when it is reserved."""

    def release_slot(self, ctx: SlotReleaseContext) -> None:
        with self._lock:
            self._taken -= 1
        with suppress(RuntimeError):  # The worker has stopped.
            self._loop.call_soon_threadsafe(self._released.set)
