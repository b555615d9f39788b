"""The 336 hours in which a DA meter's top-ups may still be asked of its SMSO (TMAD 3.14B)."""

from temporalio import workflow

from activities.s1sp.activities import S1sp
from domain.parties import Party
from schemas.payloads.workflows import UtrnPeriodJob
from workflows.common.base import BaseWorkflow
from workflows.common.inputs import UNDECODABLE, read_input


@workflow.defn(failure_exception_types=UNDECODABLE)
class UtrnPeriod(BaseWorkflow):
    """It is nobody's child, so a migration ends without waiting for it."""

    @workflow.run
    async def run(self, *given: object) -> None:
        job = read_input(UtrnPeriodJob, given)
        self.s1sp = job.s1sp
        await self.wait_until(job.ends, "The UTRN Period")
        await self.call(Party.S1SP, S1sp.end_utrn_period, job, "End the UTRN Period")
