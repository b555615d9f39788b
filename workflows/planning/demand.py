"""Demand and commitment (TMAD 4.5 to 4.14)."""

from temporalio import workflow

from activities.requesting_party.intake.demands import DemandActivities
from domain.parties import Party
from domain.working_days import demand_deadline
from schemas.payloads.workflows import DemandJob, DemandResult, WeekJob
from workflows.common.base import BaseWorkflow

RP = Party.REQUESTING_PARTY


@workflow.defn(name="Demand")
class Demand(BaseWorkflow):
    """Records a supplier's demand or forecast, and opens the weeks that it is for."""

    @workflow.run
    async def run(self, job: DemandJob) -> DemandResult:
        if workflow.patched("a-demand-is-seen-through"):  # Or a cancellation could leave its weeks unopened.
            return await self.run_shielded(self._record(job))
        return await self._record(job)

    async def _record(self, job: DemandJob) -> DemandResult:
        result = await self.call(RP, DemandActivities.record_demand, job, "Record the demand")
        for week in (WeekJob(week=each) for each in result.weeks):
            await self.call(RP, DemandActivities.open_migration_week, week, f"Hand over to {week.workflow_id}")
        return result


@workflow.defn(name="MigrationWeek")
class MigrationWeek(BaseWorkflow):
    """Waits for a week's demand to close, and confirms the commitments."""

    @workflow.run
    async def run(self, job: WeekJob) -> int:
        """Confirm the week's commitments when its demand closes, and return how many homes they are for."""
        await self.wait_until(demand_deadline(job.week), "Until demand closes (4.8(a))")
        return await self.call(RP, DemandActivities.confirm_commitments, job, "Confirm the commitments (4.8(b))")


@workflow.defn(name="DemandUpkeep")
class DemandUpkeep(BaseWorkflow):
    """Confirms a week for which nobody sent demand, and tells suppliers of shortfalls. A Schedule starts it daily."""

    @workflow.run
    async def run(self) -> dict[str, int]:
        committed = await self.call(RP, DemandActivities.confirm_last_closed_week, None, "Confirm commitments (4.9)")
        notices = await self.call(RP, DemandActivities.notify_shortfalls, None, "Tell of shortfalls (4.14)")
        return {"committed": committed, "shortfall_notices": notices}
