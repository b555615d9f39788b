"""Homes whose meters are all Dormant. The DCC schedules these itself (TMAD 4.24 to 4.32A)."""

from datetime import timedelta

from temporalio import workflow

from activities.requesting_party.file_sets.days import MigrationDayActivities
from activities.requesting_party.intake.dormant import DormantHomeActivities
from domain.parties import Party
from domain.working_days import monday_of, start_of
from schemas.payloads.activities import DormantOrder, DormantPlan, UpgradeOrder
from schemas.payloads.workflows import DormantJob, DormantResult, FileJob, ReplyResult
from workflows.common.base import BaseWorkflow
from workflows.planning.authorisation import FromSupplier

RP = Party.REQUESTING_PARTY


@workflow.defn(name="DormantHomes")
class DormantHomes(BaseWorkflow):
    """Schedules an SMSO's Dormant homes, has them upgraded, and schedules again those that fail.

    Cancelling it stops further upgrades and tries. The homes that it has booked keep their days.
    """

    @workflow.run
    async def run(self, job: DormantJob) -> DormantResult:
        return await self.run_shielded(self._schedule(job))

    async def _schedule(self, job: DormantJob) -> DormantResult:
        plans: list[DormantPlan] = []
        while not self.cancelled:
            order = DormantOrder(job=job, first=not plans)
            summary = "Reschedule those that failed" if plans else "Schedule the homes, and give their suppliers notice"
            plans.append(plan := await self.call(RP, DormantHomeActivities.schedule_dormant_homes, order, summary))
            for day in plan.days:
                await self.call(RP, MigrationDayActivities.open_migration_day, day, f"Hand over to {day.workflow_id}")
            await self._upgrade(plan)
            if job.tries == 1 or not (plan.scheduled or plan.refused or plan.under_way):
                break
            week = monday_of(max((each.day for each in plan.days), default=workflow.now().date()))
            summary = f"Until the Migration Week of {week} is over"
            await self.wait_until(start_of(week + timedelta(days=7)), summary, lambda: self.cancelled)
        return DormantResult(
            scheduled=sum(each.scheduled for each in plans),
            refused=sum(each.refused for each in plans),
            migration_days=tuple(day.workflow_id for each in plans for day in each.days),
        )

    async def _upgrade(self, plan: DormantPlan) -> None:
        for day in plan.upgrades:
            if await self.wait_until(start_of(day), f"Notice of the upgrade, until {day}", lambda: self.cancelled):
                return
            order = UpgradeOrder(plan=plan.key, day=day)
            await self.call(
                RP, DormantHomeActivities.upgrade_dormant_homes, order, "Have the SMSO upgrade the devices (4.26)"
            )


@workflow.defn(name="DormantReply")
class DormantReply(FromSupplier):
    """Takes a supplier's priorities and certificates for its Dormant homes."""

    @workflow.run
    async def run(self, job: FileJob) -> ReplyResult:
        return await self.take(
            DormantHomeActivities.take_dormant_reply, job, "Take the priorities and certificates (4.32)"
        )


@workflow.defn(name="DormantNotices")
class DormantNotices(BaseWorkflow):
    """Tells the new supplier of each scheduled Dormant home that has changed hands. A Schedule starts it daily."""

    @workflow.run
    async def run(self) -> int:
        summary = "Tell the new supplier of each scheduled home that has changed hands (4.30)"
        return await self.call(RP, DormantHomeActivities.notify_new_suppliers, None, summary)
