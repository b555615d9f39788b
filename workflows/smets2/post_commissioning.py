"""The seven days after a SMETS2+ device is commissioned (Inventory Procedures 5)."""

import math
from datetime import datetime, timedelta

from temporalio import workflow

from activities.common.party import bad_input
from activities.dsp.smets2.post_commissioning import PostCommissioningActivities
from domain.incidents import Incident
from domain.parties import Party
from domain.schedules import RetrySchedule
from schemas.payloads.attempts import Position
from schemas.payloads.smets2 import Outstanding, PostCommissioningJob
from workflows.common import released_waiting
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.retry_window import RetryWindow

DSP = Party.DSP
_TRY_EVERY = timedelta(hours=6)


@workflow.defn(name="PostCommissioning")
class PostCommissioning(BaseWorkflow):
    """Meets the DCC's own obligations on one device, and reports any that are still not met when they fall due."""

    @workflow.run
    async def run(self, job: PostCommissioningJob) -> Outstanding:
        device_id = job.device_id
        attempt = Attempt(
            DSP, PostCommissioningActivities.meet_obligations, device_id, "Meet the DCC's own obligations"
        )
        left = await self.call(DSP, attempt.method, device_id, attempt.name)
        if (due := left.due) is None:
            raise bad_input(f"{device_id} is no SMETS2+ hub, GPF or meter that has been commissioned.")
        if left.of_the_dcc and workflow.now() < due:
            left = await self._retry_until(due, attempt, left)
        if left.must_be_replaced:
            await self._raise(
                device_id, "does not have the DCC's certificate in its recovery cell, and must be replaced"
            )
        if left.of_the_dcc or left.of_the_supplier or left.must_be_replaced:
            await self.wait_until(due, "Until its obligations fall due")
            left = await self.call(
                DSP, PostCommissioningActivities.report_obligations, device_id, "Report what is still not done"
            )
        if left.of_the_dcc:
            await self._raise(device_id, f"still lacks what the DCC owes it: {', '.join(left.of_the_dcc)}")
        return left

    async def _retry_until(self, due: datetime, attempt: Attempt[Outstanding], left: Outstanding) -> Outstanding:
        """Try every six hours, and for the last time when the obligations fall due."""
        if released_waiting.has_a_timer_for_each_attempt():
            return await released_waiting.retry_obligations(self, attempt, due, left)
        rounds = math.ceil((due - workflow.now()) / _TRY_EVERY)
        position = Position(schedule=RetrySchedule(rounds=rounds, period=_TRY_EVERY), first_at=workflow.now(), made=1)
        left = await RetryWindow(self, attempt, position, left, is_waited_out=True, deadline=due).run()
        if left.of_the_dcc:
            left = await self.call(DSP, attempt.method, attempt.argument, f"{attempt.name}, for the last time")
        return left

    async def _raise(self, device_id: str, problem: str) -> None:
        key, summary = f"post-commissioning {device_id}", f"The device {device_id} {problem}."
        await self.raise_incident(
            Incident(key=key, step="post-commissioning", assigned_to=DSP, summary=summary, category=4)
        )
