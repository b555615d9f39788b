"""A tripped breaker, for as long as it holds its combination of device models."""

from temporalio import workflow

from activities.common.party import bad_input
from activities.requesting_party.safeguards.activities import SafeguardActivities
from domain.parties import Party
from schemas.payloads.safeguards import BreakerJob
from workflows.common.base import BaseWorkflow

RP = Party.REQUESTING_PARTY


@workflow.defn(name="Breaker")
class Breaker(BaseWorkflow):
    """Raises the one Incident, and lets another canary go when that is resolved. Nothing else lifts the hold."""

    @workflow.run
    async def run(self, job: BreakerJob) -> None:
        if workflow.info().workflow_id != job.workflow_id:  # It would take the Incident from the one that waits for it.
            raise bad_input(f"A tripped breaker has one workflow, and this one's ID must be {job.workflow_id}.")
        await self.run_shielded(self._hold(job))

    async def _hold(self, job: BreakerJob) -> None:
        incident = await self.call(RP, SafeguardActivities.find_breaker_incident, job, "See what the failures share")
        if incident and await self.hold(incident, None):
            await self.call(RP, SafeguardActivities.reset_breaker, job, "Send another canary")
