"""The DSP's hourly upkeep of the Smart Metering Inventory."""

from temporalio import workflow

from activities.dsp.upkeep import UpkeepActivities
from domain.parties import Party
from schemas.payloads.workflows import UpkeepResult
from workflows.common.base import BaseWorkflow


@workflow.defn(name="InventoryUpkeep")
class InventoryUpkeep(BaseWorkflow):
    """Suspends, restores and removes devices, and restarts any request or delivery that has no workflow."""

    @workflow.run
    async def run(self) -> UpkeepResult:
        return await self.call(Party.DSP, UpkeepActivities.keep_inventory, None, "Suspend, restore and remove devices")
