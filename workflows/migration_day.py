"""One SMSO's day: wait for it, cut its homes into file sets, and run a few at a time."""

import asyncio
from collections import Counter
from contextlib import suppress

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError

from activities.requesting_party.station import RequestingParty
from domain.outcomes import Result
from domain.parties import Party
from domain.working_days import start_of
from schemas.jobs import DayJob, FileSetJob, Tally
from schemas.tasks import CutOrder
from workflows.file_set import FileSet
from workflows.process import Process


@workflow.defn
class MigrationDay(Process):
    @workflow.init
    def __init__(self, job: DayJob) -> None:
        super().__init__()
        self._job = job
        self._may_have_homes = True
        self._withdrawn = False
        self._busy: set[int] = set()
        self._running: dict[int, workflow.ChildWorkflowHandle[FileSet, Tally]] = {}
        self._followers: list[asyncio.Task[None]] = []
        self._outcomes: Counter[Result] = Counter()

    @workflow.run
    async def run(self, job: DayJob) -> Tally:
        return await self.see_through(self._migrate())

    @workflow.signal
    def homes_booked(self) -> None:
        self._may_have_homes = True

    @workflow.signal
    def file_set_idle(self, number: int) -> None:
        """It has only sleepers left, and they hold no slot."""
        self._busy.discard(number)

    async def _migrate(self) -> Tally:
        day, refused, next_day = self._job, 0, None
        await self.wait_until(start_of(day.day), f"Until {day.day:%A %d %B %Y}", lambda: self.cancelled)
        while self._may_have_homes or self._running:
            if self._must_withdraw():
                await self._withdraw()
            if self._can_cut():
                self._may_have_homes = False
                order = CutOrder(day=day, most=day.policy.busy_file_sets - len(self._busy))
                cut = await self.call(
                    Party.REQUESTING_PARTY, RequestingParty.cut_file_sets, order, "Check and cut file sets"
                )
                self._may_have_homes, refused = self._may_have_homes or cut.more, cut.refused
                await asyncio.gather(*map(self._start, cut.file_sets))
                if cut.overflow:
                    next_day = cut.overflow.workflow_id
                    summary = f"Hand over to {next_day} the homes that have no room"
                    await self.call(Party.REQUESTING_PARTY, RequestingParty.open_migration_day, cut.overflow, summary)
            await workflow.wait_condition(lambda: self._can_cut() or self._must_withdraw() or not self._running)
        del self._outcomes[Result.RESUBMITTED]
        return Tally(outcomes=self._outcomes + Counter({Result.NOT_STARTED: refused}), next_day=next_day)

    def _can_cut(self) -> bool:
        return self._may_have_homes and len(self._busy) < self._job.policy.busy_file_sets

    def _must_withdraw(self) -> bool:
        return self.cancelled and not self._withdrawn

    async def _withdraw(self) -> None:
        self._withdrawn = self._may_have_homes = True
        for child in self._running.values():
            child.cancel()
        await self.call(
            Party.REQUESTING_PARTY, RequestingParty.withdraw_bookings, self._job, "Withdraw what has not begun"
        )

    async def _start(self, job: FileSetJob) -> None:
        self._busy.add(job.number)
        self._running[job.number] = await workflow.start_child_workflow(
            FileSet.run,
            job,
            id=job.workflow_id,
            parent_close_policy=workflow.ParentClosePolicy.REQUEST_CANCEL,
            static_summary=f"Group {job.group}, {len(job.homes)} homes",
        )
        self._followers.append(asyncio.create_task(self._follow(job.number)))

    async def _follow(self, number: int) -> None:
        with suppress(ChildWorkflowError):  # Its Installations are then cancelled, and each records its own outcome.
            outcomes = (await self._running[number]).outcomes
            self._outcomes.update(outcomes)
            self._may_have_homes |= Result.RESUBMITTED in outcomes
        del self._running[number]
        self._busy.discard(number)
