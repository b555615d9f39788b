"""Putting reports in suppliers' folders. Schedules start this."""

from temporalio import workflow

from activities.requesting_party.station import RequestingParty
from activities.s1sp.station import S1sp
from domain.parties import Party
from schemas.jobs import ReportJob
from schemas.tasks import ReportTask
from workflows.inputs import UNDECODABLE, read_input
from workflows.process import Process


@workflow.defn(failure_exception_types=UNDECODABLE)
class SupplierReports(Process):
    """Delivers all that has happened since each report was last delivered."""

    @workflow.run
    async def run(self, *given: object) -> dict[str, int]:
        """Return how many suppliers got each."""
        job = read_input(ReportJob, given)
        delivered: dict[str, int] = {}
        for name in job.reports:
            task, summary = ReportTask(name=name, until=workflow.now()), f"Deliver report {name}"
            if name == "wan-audit":
                delivered[name] = await self.call(Party.S1SP, S1sp.deliver_wan_audit, task, summary)
            else:
                delivered[name] = await self.call(Party.REQUESTING_PARTY, RequestingParty.deliver_report, task, summary)
        return delivered
