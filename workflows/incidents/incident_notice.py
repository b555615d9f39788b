"""Telling those whom an Incident touches that it has been raised, or resolved (MEHRS 2.4 to 2.7)."""

import asyncio

from temporalio import workflow

from activities.control_centre.activities import ControlCentre
from activities.requesting_party.reports.interested_parties import InterestedPartyActivities
from domain.parties import Party
from schemas.payloads.notices import NoticeJob, NoticeResult
from workflows.common.base import BaseWorkflow


@workflow.defn(name="IncidentNotice")
class IncidentNotice(BaseWorkflow):
    """Tells the suppliers of an Incident, and calls the operator's webhook.

    Neither waits for the other, as the Incident may be that one of them is down.
    """

    @workflow.run
    async def run(self, job: NoticeJob) -> NoticeResult:
        return await self.run_shielded(self._tell(job))

    async def _tell(self, job: NoticeJob) -> NoticeResult:
        notice = await self.call(Party.CONTROL_CENTRE, ControlCentre.find_notice, job, f"Read {job.incident}")
        suppliers, webhook = await asyncio.gather(
            self.call(
                Party.REQUESTING_PARTY, InterestedPartyActivities.tell_interested_parties, notice, "Tell the suppliers"
            ),
            self.call(Party.CONTROL_CENTRE, ControlCentre.call_webhook, notice, "Call the operator's webhook"),
        )
        return NoticeResult(suppliers=suppliers, webhook=webhook)
