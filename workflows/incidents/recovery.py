"""The way out for homes that are stranded or part-commissioned."""

import asyncio
from collections.abc import Sequence

from temporalio import workflow

from activities.control_centre.activities import ControlCentre
from activities.requesting_party.recovery.activities import StuckHomeActivities
from activities.s1sp.activities import S1sp
from domain.outcomes import STUCK
from domain.parties import Party
from domain.pieces import pieces
from domain.policy import Policy
from domain.recovery import Examination, Way, closed_ways, safest_way
from schemas.payloads.recovery import Decision, Decisions, RecoveredHome, RecoveryJob, RecoveryResult, StuckHome
from workflows.common.file_set_children import FileSetChildren
from workflows.common.restartable import RestartableWorkflow

RP = Party.REQUESTING_PARTY
_TO_A_BATCH = 100
_EXAMINED_AT_ONCE = 8


@workflow.defn(name="Recovery")
class Recovery(RestartableWorkflow):
    """Asks each home's devices how things stand, and then takes it forward, takes it back or writes it off.

    It changes no device itself. It puts the homes into file sets, whose Installations have every stage that is needed.
    """

    @workflow.init
    def __init__(self, job: RecoveryJob) -> None:
        super().__init__(job, Policy())
        self._job = job
        self._sets = FileSetChildren(self)
        self._homes = {chf: RecoveredHome(chf=chf, note="It was not begun.") for chf in self._job.homes}
        self._examining = asyncio.Semaphore(_EXAMINED_AT_ONCE)

    @workflow.run
    async def run(self, job: RecoveryJob) -> RecoveryResult:
        return await self.run_shielded(self._recover())

    def counts(self) -> dict[str, int]:
        outcomes = {str(name): count for name, count in self._sets.outcomes.items()}
        return {"file sets running": len(self._sets.running), **outcomes}

    @workflow.signal(name="file_set_idle")
    def file_set_idle(self, number: int) -> None:
        """Free the slot of a file set that is only waiting. Only its FileSets send this."""
        self._sets.note_idle(number)

    async def _recover(self) -> RecoveryResult:
        chfs, sets = list(self._homes), self._sets
        if self.restart:
            await sets.resume()
        for batch in pieces(chfs, _TO_A_BATCH):
            if not self.cancelled:
                await self._begin(batch)
        await self.wait_until(None, "Its file sets", lambda: not sets.running or self.cancelled)
        sets.cancel()
        await self.wait_until(None, "Its file sets to be wound up", lambda: not sets.running)
        return await self._sum_up(tuple(chfs))

    async def _begin(self, chfs: Sequence[str]) -> None:
        """Examine a batch of homes, choose each one's way, and start the file sets that take it."""
        found = await self.call(RP, StuckHomeActivities.find_stuck_homes, tuple(chfs), "Find the homes' records")
        self._homes |= {each.chf: each for each in found.others}
        decisions: list[Decision] = []
        for s1sp in sorted({found.policy.s1sp_for(each.task.group) for each in found.stuck}):
            its_own = [each for each in found.stuck if found.policy.s1sp_for(each.task.group) == s1sp]
            examinations = await asyncio.gather(*(self._examine(s1sp, each) for each in its_own))
            decisions += filter(None, map(self._decide, its_own, examinations))
        await workflow.wait_condition(lambda: self._sets.busy < found.policy.busy_file_sets or self.cancelled)
        if decisions and not (self._job.dry_run or self.cancelled):
            order = Decisions(decisions=tuple(decisions))
            for job in await self.call(RP, StuckHomeActivities.reopen_homes, order, "Cut file sets, or write off"):
                await self._sets.start(job)

    async def _examine(self, s1sp: str, home: StuckHome) -> Examination:
        async with self._examining:
            summary = f"Ask the devices of {home.task.home.chf}"
            return await self.call(s1sp, S1sp.examine_devices, home.task, summary)

    def _decide(self, home: StuckHome, found: Examination) -> Decision | None:
        """Choose the way for one home, and note it for the result. Return None if no way is open."""
        closed, chf = closed_ways(found, home.why_no_record), home.task.home.chf
        way = self._job.way or safest_way(found, closed)
        note = ""
        if way is None:
            note = f"No way is safe now: {closed[Way.BACK]}. Try again later, go forward, or write it off."
        elif way in closed:
            note = f"It cannot go {way}: {closed[way]}."
            way = None
        self._homes[chf] = RecoveredHome(
            chf=chf,
            was=home.was,
            found=found if self._job.dry_run else None,
            open_ways=tuple(each for each in Way if each not in closed),
            way=way,
            note=note,
        )
        return Decision(home=home, way=way, in_inventory=found.in_inventory) if way else None

    async def _sum_up(self, chfs: tuple[str, ...]) -> RecoveryResult:
        """Close the Incidents of the homes that were written off, and return what became of each home."""
        standings = (await self.call(RP, StuckHomeActivities.find_standings, chfs, "Read the outcomes")).homes
        written_off = tuple(chf for chf, each in standings.items() if each.result in STUCK and not each.is_stuck)
        if written_off and not self._job.dry_run:
            await self.call(Party.CONTROL_CENTRE, ControlCentre.close_dead_ends, written_off, "Close their Incidents")
        for chf, standing in standings.items():
            self._homes[chf] = self._homes[chf].model_copy(update={"outcome": standing.result})
        left = sum(each.is_stuck for each in standings.values())
        workflow.set_current_details(f"**{left} of {len(chfs)} still need a person.**")
        return RecoveryResult(homes=tuple(self._homes.values()), left=left)
