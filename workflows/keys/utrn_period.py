"""The 336 hours in which a DA meter's top-ups may still be asked of its SMSO (TMAD 3.14B)."""

from temporalio import workflow

from activities.s1sp.keys.activities import KeyUpkeepActivities
from schemas.payloads.workflows import UtrnPeriodJob
from workflows.common.base import BaseWorkflow


@workflow.defn(name="UtrnPeriod")
class UtrnPeriod(BaseWorkflow):
    """Waits out a DA meter's 336 hours, then ends its UTRN Period. It has no parent, so the migration need not wait."""

    @workflow.run
    async def run(self, job: UtrnPeriodJob) -> None:
        await self.wait_until(job.ends, "The UTRN Period")
        await self.call(job.s1sp, KeyUpkeepActivities.end_utrn_period, job, "End the UTRN Period")
