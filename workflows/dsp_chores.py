"""The DSP's work that nobody asks for: taking Users their post, and keeping the inventory."""

from datetime import timedelta

from temporalio import workflow

from activities.dsp.station import Dsp
from domain.parties import Party
from schemas.jobs import DeliveryJob, UpkeepResult
from workflows.process import Process

_FIRST_PAUSE, _MOST_FAILURES, _MOST_ROUNDS = timedelta(seconds=5), 10, 200


@workflow.defn
class Delivery(Process):
    """What it cannot deliver stays to be collected, and the next message or upkeep starts it again."""

    def __init__(self) -> None:
        super().__init__()
        self._more = True

    @workflow.run
    async def run(self, job: DeliveryJob) -> None:
        failures = 0
        for _ in range(_MOST_ROUNDS):
            self._more = False
            delivered = await self.call(Party.DSP, Dsp.deliver_post, job, "Post what is waiting to the User's URL")
            if failures := failures + 1 if delivered.problem else 0:
                await self.wait_until(
                    workflow.now() + _FIRST_PAUSE * 2 ** (failures - 1), f"After {failures} failed tries"
                )
            if failures == _MOST_FAILURES or not (self._more or delivered.more):
                return
        workflow.continue_as_new(job)

    @workflow.signal
    def posted(self) -> None:
        self._more = True


@workflow.defn
class InventoryUpkeep(Process):
    @workflow.run
    async def run(self) -> UpkeepResult:
        return await self.call(Party.DSP, Dsp.keep_inventory, None, "Suspend, restore and remove devices")
