"""Sealing every record afresh after `smets1 keys rotate`, so that none needs an earlier storage key."""

from itertools import product

from temporalio import workflow

from activities.control_centre.activities import ControlCentre
from activities.s1sp.keys.activities import KeyUpkeepActivities
from domain.parties import Party
from schemas.payloads.resealing import Page, ResealingJob, ResealingResult
from workflows.common.base import BaseWorkflow
from workflows.common.inputs import refusal

_MOST_EVENTS = 5000


@workflow.defn(name="Resealing")
class Resealing(BaseWorkflow):
    """Seals each of the S1SPs' records under the newest storage keys, a page at a time.

    It goes through them all again until it finds none that is stale, as a home in flight may put an old one back.
    """

    @workflow.run
    async def run(self, job: ResealingJob) -> ResealingResult:
        s1sps = await self.call(Party.CONTROL_CENTRE, ControlCentre.list_s1sps, None, "List the S1SPs")
        if unknown := sorted(job.storage_keys.keys() - {*s1sps, Party.DCO}):
            raise refusal(f"{unknown[0]} has no storage key")
        holders = [each for each in s1sps if job.storage_keys.keys() & {each, Party.DCO}]
        tables = list(product(holders, (KeyUpkeepActivities.reseal_keyrings, KeyUpkeepActivities.reseal_vending_keys)))
        while job.table < len(tables) or job.stale:
            if workflow.info().get_current_history_length() > _MOST_EVENTS:
                workflow.continue_as_new(job)
            if job.table >= len(tables):
                job = job.model_copy(update={"table": 0, "stale": 0})
            s1sp, reseal = tables[job.table]
            page = Page(storage_keys=job.storage_keys, after=job.after)
            done = await self.call(s1sp, reseal, page, f"Reseal, after {job.resealed:,} records")
            place = {"after": done.last} if done.last else {"table": job.table + 1, "after": ""}
            counts = {"stale": job.stale + done.stale, "resealed": job.resealed + done.stale}
            job = job.model_copy(update=place | counts)
        return ResealingResult(resealed=job.resealed)
