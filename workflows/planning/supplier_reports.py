"""Putting reports in suppliers' folders. Schedules start this."""

from temporalio import workflow

from activities.control_centre.activities import ControlCentre
from activities.requesting_party.reports.delivery import ReportDeliveryActivities
from activities.s1sp.activities import S1sp
from domain.parties import Party
from schemas.payloads.activities import ReportTask
from schemas.payloads.workflows import ReportJob
from workflows.common.base import BaseWorkflow


@workflow.defn(name="SupplierReports")
class SupplierReports(BaseWorkflow):
    """Delivers all that has happened since each report was last delivered."""

    @workflow.run
    async def run(self, job: ReportJob) -> dict[str, int]:
        """Deliver each report, and return how many suppliers got it."""
        delivered: dict[str, int] = {}
        for name in job.reports:
            task, summary = ReportTask(name=name, until=workflow.now()), f"Deliver report {name}"
            if name == "wan-audit":
                delivered[name] = await self._deliver_wan_audits(task, summary)
            else:
                delivered[name] = await self.call(
                    Party.REQUESTING_PARTY, ReportDeliveryActivities.deliver_report, task, summary
                )
        return delivered

    async def _deliver_wan_audits(self, task: ReportTask, summary: str) -> int:
        """Have each S1SP deliver its own WAN audit. A supplier counts once for each that it gets."""
        s1sps: tuple[str, ...] = (Party.S1SP,)
        if workflow.patched("each-s1sp-has-a-wan-audit"):
            s1sps = await self.call(Party.CONTROL_CENTRE, ControlCentre.list_s1sps, None, "List the S1SPs")
        delivered = 0
        for s1sp in s1sps:
            delivered += await self.call(s1sp, S1sp.deliver_wan_audit, task, summary)
        return delivered
