"""Demand and commitment (TMAD 4.5 to 4.11)."""

from pydantic import ValidationError
from temporalio import workflow

from activities.requesting_party.station import RequestingParty
from domain.parties import Party
from domain.working_days import demand_deadline
from schemas.jobs import DemandJob, DemandResult, WeekJob
from workflows.process import Process

RP = Party.REQUESTING_PARTY


@workflow.defn(failure_exception_types=[ValidationError, TypeError])
class Demand(Process):
    @workflow.run
    async def run(self, job: DemandJob) -> DemandResult:
        result = await self.call(RP, RequestingParty.record_demand, job, "Record the demand")
        for week in (WeekJob(week=each) for each in result.weeks):
            await self.call(RP, RequestingParty.open_migration_week, week, f"Hand over to {week.workflow_id}")
        return result


@workflow.defn(failure_exception_types=[ValidationError, TypeError])
class MigrationWeek(Process):
    @workflow.run
    async def run(self, job: WeekJob) -> int:
        """Return how many homes the DCC has committed to."""
        await self.wait_until(demand_deadline(job.week), "Until demand closes (4.8(a))")
        return await self.call(RP, RequestingParty.confirm_commitments, job, "Confirm the commitments (4.8(b))")
