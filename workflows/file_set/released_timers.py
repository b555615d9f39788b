"""A FileSet's timers, as the last release kept them. `common/released_waiting.py` explains."""

import asyncio
from datetime import datetime

from activities.dco.activities import Dco
from domain.durations import spell
from domain.parties import Party
from schemas.payloads.workflows import FileSetJob
from workflows.common.restartable import RestartableWorkflow
from workflows.file_set.deadlines import Deadlines
from workflows.file_set.delivery import FileDelivery


class TimersInFileSet(Deadlines):
    """Keeps the 24 h and 192 h timers in the FileSet's own history."""

    def __init__(self, owner: RestartableWorkflow, job: FileSetJob) -> None:
        super().__init__(owner, job)
        self._windows: dict[Party, asyncio.Task[None]] = {}

    def start_completion(self, delivery: FileDelivery, party: Party, has_mvf_since: datetime) -> None:
        async def expire() -> None:
            window = self._policy.file_set_window
            summary = f"{party.label}: {spell(window)} to complete its file set"
            await self._wait_until(has_mvf_since + window, summary)
            self.has_expired = True
            await self._run_step(delivery.discard(party, f"{party.label}: discard the incomplete file set"))

        self._windows[party] = self.in_background(expire())

    def stop_completion(self, party: Party) -> None:
        self._windows.pop(party).cancel()

    def start_custody(self, delivery: FileDelivery, has_mef_since: datetime) -> None:
        async def discard_in_time() -> None:
            owner, unused, retention = self._owner, self._policy.dco_unused_window, self._policy.dco_retention
            await self._wait_until(has_mef_since + unused, f"DCO: {spell(unused)} for the first use of the MEF")
            asking = owner.call(
                Party.DCO, Dco.discard_if_unused, delivery.header, "DCO: discard the MEF if it is unused"
            )
            found = await self._run_step(asking)
            if found.first_used_at:
                await self._wait_until(found.first_used_at + retention, f"DCO: {spell(retention)} from the first use")
                await self._run_step(delivery.discard(Party.DCO, "DCO: discard the details that were never asked for"))

        self.in_background(discard_in_time())
