"""The timers that the TMAD puts on each party's holding of a file set."""

import asyncio
from collections.abc import Coroutine
from datetime import datetime, timedelta
from typing import Any, TypeVar

from temporalio import workflow

from activities.dco.station import Dco
from domain.durations import spell
from domain.parties import Party
from domain.policy import Policy
from workflows.post import Post
from workflows.process import Process

R = TypeVar("R")

DCO, CP = Party.DCO, Party.COMMISSIONING_PARTY

_AS_GOOD_AS_DUE = timedelta(minutes=1)
"""Several periods of 60 days begin moments apart. Temporal's test server hangs if a timer fires as it is cancelled."""


class SetTimers:
    """Each runs in the background, until its time or until the file set has ended."""

    def __init__(self, process: Process, policy: Policy) -> None:
        self._process, self._policy = process, policy
        self._tasks: list[asyncio.Task[None]] = []
        self._deadlines: list[datetime] = []
        self._steps_in_hand = 0
        self.has_expired = False
        """Whether a party has discarded the set for being incomplete."""

    def in_background(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.append(asyncio.create_task(work))
        return self._tasks[-1]

    async def cancel(self) -> None:
        """One may have fallen due just as the last home ended. It is left to fire, and its party to finish."""
        if self._any_is_due() and workflow.patched("a-fired-timer-is-seen-through"):
            await workflow.wait_condition(lambda: not self._any_is_due())
        for each in self._tasks:
            each.cancel()

    def start_completion(self, post: Post, party: Party, has_mvf_since: datetime) -> asyncio.Task[None]:
        """TMAD 5.18 and 5.24. Cancel it when the party has every file."""

        async def expire() -> None:
            window = self._policy.file_set_window
            summary = f"{party.label}: {spell(window)} to complete its file set"
            await self._wait_until(has_mvf_since + window, summary)
            self.has_expired = True
            await self._see_through(post.discard(party, f"{party.label}: discard the incomplete file set"))

        return self.in_background(expire())

    def start_custody(self, post: Post, has_mef_since: datetime) -> None:
        """TMAD 5.16 and 5.17."""

        async def discard_in_time() -> None:
            process, unused, retention = self._process, self._policy.dco_unused_window, self._policy.dco_retention
            await self._wait_until(has_mef_since + unused, f"DCO: {spell(unused)} for the first use of the MEF")
            asking = process.call(DCO, Dco.discard_if_unused, post.header, "DCO: discard the MEF if it is unused")
            found = await self._see_through(asking)
            if found.first_used_at:
                await self._wait_until(found.first_used_at + retention, f"DCO: {spell(retention)} from the first use")
                await self._see_through(post.discard(DCO, "DCO: discard the details that were never asked for"))

        self.in_background(discard_in_time())

    def start_commissioning(self, post: Post, kept_until: datetime) -> None:
        """TMAD 6.2."""

        async def discard_in_time() -> None:
            retention = spell(self._policy.commissioning_retention)
            await self._wait_until(kept_until, f"Commissioning Party: {retention} to keep the MCF")
            await self._see_through(post.discard(CP, "Commissioning Party: discard the MCF"))

        self.in_background(discard_in_time())

    def _any_is_due(self) -> bool:
        soon = workflow.now() + _AS_GOOD_AS_DUE
        return self._steps_in_hand > 0 or any(each <= soon for each in self._deadlines)

    async def _wait_until(self, deadline: datetime, summary: str) -> None:
        self._deadlines.append(deadline)
        try:
            await self._process.wait_until(deadline, summary)
        finally:
            self._deadlines.remove(deadline)

    async def _see_through(self, step: Coroutine[Any, Any, R]) -> R:
        self._steps_in_hand += 1
        try:
            return await step
        finally:
            self._steps_in_hand -= 1
