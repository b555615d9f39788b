"""Sending one firmware image to the devices that its request lists (SRPD 18.1(d)(viii))."""

import asyncio

from temporalio import workflow

from activities.dsp.firmware import FirmwareActivities
from domain.parties import Party
from schemas.payloads.services import FirmwareJob, FirmwareResult, TransferState, TransferTask
from workflows.common.base import BaseWorkflow

_MOST_EVENTS = 2000


@workflow.defn(name="FirmwareUpdate")
class FirmwareUpdate(BaseWorkflow):
    """Sends an image to a few devices at a time, each in short spells that resume where the last one stopped.

    Its history has only IDs: the image and each device's progress are the DSP's. Cancelling it stops the sending.
    """

    def __init__(self) -> None:
        super().__init__()
        self._counts: dict[str, int] = {}

    def counts(self) -> dict[str, int]:
        return self._counts

    @workflow.run
    async def run(self, job: FirmwareJob) -> FirmwareResult:
        result = await self.run_shielded(self._distribute(job))
        if result is None:
            workflow.continue_as_new(job)
        return result

    async def _distribute(self, job: FirmwareJob) -> FirmwareResult | None:
        """Send the image until every device has ended. Return None if the history is full, so that a new run takes
        over.
        """
        while self.cancelled or workflow.info().get_current_history_length() < _MOST_EVENTS:
            transfers = await self.call(
                Party.DSP, FirmwareActivities.find_due_transfers, job, "Find the devices that are due"
            )
            self._counts = transfers.counts
            if transfers.next_at is None or self.cancelled:
                return await self._end(job)
            if transfers.due:
                await asyncio.gather(*(self._send(job, each) for each in transfers.due))
            else:
                await self.wait_until(transfers.next_at, "A silent device's next attempt", lambda: self.cancelled)
        return None

    async def _send(self, job: FirmwareJob, device_id: str) -> None:
        task = TransferTask(request_id=job.request_id, device_id=device_id)
        await self.call(Party.DSP, FirmwareActivities.send_firmware, task, f"Send the image to {device_id}")

    async def _end(self, job: FirmwareJob) -> FirmwareResult:
        await self.call(Party.DSP, FirmwareActivities.end_firmware_update, job, "Delete the image")
        verified = self._counts.get(TransferState.VERIFIED, 0)
        return FirmwareResult(verified=verified, failed=sum(self._counts.values()) - verified)
