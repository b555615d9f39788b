"""The seven days after a SMETS2+ device is commissioned (Inventory Procedures 5)."""

from datetime import timedelta

from temporalio import workflow

from activities.dsp.station import Dsp
from activities.station import bad_input
from domain.incidents import Incident
from domain.parties import Party
from schemas.smets2_jobs import Outstanding, PostCommissioningJob
from workflows.inputs import UNDECODABLE, read_input
from workflows.process import Process

DSP = Party.DSP
_TRY_EVERY = timedelta(hours=6)


@workflow.defn(failure_exception_types=UNDECODABLE)
class PostCommissioning(Process):
    """Meets the DCC's own obligations on one device, and reports any that are still not met when they fall due."""

    @workflow.run
    async def run(self, *given: object) -> Outstanding:
        device_id = read_input(PostCommissioningJob, given).device_id
        left = await self._try(device_id)
        if (due := left.due) is None:
            raise bad_input(f"{device_id} is no SMETS2+ hub, GPF or meter that has been commissioned.")
        while left.of_the_dcc and workflow.now() < due:
            await self.wait_until(min(workflow.now() + _TRY_EVERY, due), "The next try")
            left = await self._try(device_id)
        if left.must_be_replaced:
            await self._raise(
                device_id, "does not have the DCC's certificate in its recovery cell, and must be replaced"
            )
        if left.of_the_dcc or left.of_the_supplier or left.must_be_replaced:
            await self.wait_until(due, "Until its obligations fall due")
            left = await self.call(DSP, Dsp.report_obligations, device_id, "Report what is still not done")
        if left.of_the_dcc:
            await self._raise(device_id, f"still lacks what the DCC owes it: {', '.join(left.of_the_dcc)}")
        return left

    async def _try(self, device_id: str) -> Outstanding:
        return await self.call(DSP, Dsp.meet_obligations, device_id, "Meet the DCC's own obligations")

    async def _raise(self, device_id: str, problem: str) -> None:
        key, summary = f"post-commissioning {device_id}", f"The device {device_id} {problem}."
        await self.raise_incident(
            Incident(key=key, step="post-commissioning", assigned_to=DSP, summary=summary, category=4)
        )
