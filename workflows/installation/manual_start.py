"""An Installation that an operator starts. A home migrates only in a file set, so this has one cut for it alone."""

from temporalio import workflow

from activities.common.party import bad_input
from activities.requesting_party.file_sets.manual_start import ManualStartActivities
from domain.outcomes import Outcome, Result
from domain.parties import Party
from workflows.common.file_set_children import FileSetChildren
from workflows.common.restartable import RestartableWorkflow

RP = Party.REQUESTING_PARTY


class ManualStart:
    """Runs the home's file set, and then another for each time that the home is resubmitted."""

    def __init__(self, owner: RestartableWorkflow, chf: str) -> None:
        self._owner, self._chf = owner, chf
        self._sets = FileSetChildren(owner)

    async def run(self) -> Outcome:
        outcome = await self._resume() if self._owner.restart else None
        while outcome is None or outcome.result is Result.RESUBMITTED:
            outcome = await self._migrate()
        workflow.set_current_details(f"**{outcome.result.capitalize()}.**")
        return outcome

    async def _resume(self) -> Outcome | None:
        """Follow an earlier run's file set to its end, and return the home's outcome if there was one."""
        if await self._sets.resume() or self._sets.outcomes:
            return await self._outcome()
        if self._owner.cancelled:
            raise bad_input(f"It was terminated before it began. {self._chf} keeps its booking.")
        return None

    async def _migrate(self) -> Outcome | None:
        summary = "Check the home, and cut a file set for it"
        if file_set := await self._owner.call(RP, ManualStartActivities.cut_one_home, self._chf, summary):
            await self._sets.start(file_set)
        return await self._outcome()

    async def _outcome(self) -> Outcome | None:
        """Wait for the file set to end, passing on any cancellation, and return the home's outcome."""
        owner, sets = self._owner, self._sets
        await owner.wait_until(None, "Its file set", lambda: not sets.running or owner.cancelled)
        sets.cancel()
        await owner.wait_until(None, "Its file set to be wound up", lambda: not sets.running)
        return await owner.call(RP, ManualStartActivities.find_outcome, self._chf, "Read the outcome")
