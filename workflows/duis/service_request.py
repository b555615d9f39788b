"""One User's request to a device: quarantine, its date, its place in a sequence, and then the device."""

from datetime import datetime, timedelta

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.common.party import bad_input
from activities.dsp.service_requests import ServiceRequestActivities
from domain.duis_codes import UNSIGNED
from domain.durations import spell
from domain.groups import THREE_TRIES
from domain.incidents import Incident
from domain.parties import Party
from schemas.payloads.activities import RequestTask
from schemas.payloads.workflows import RequestJob, RequestResult, RequestStanding
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.retry_window import keep_trying

DSP = Party.DSP
_LOOK_UNASKED = timedelta(hours=12)
_FIRST_LOOK_DOWN_THE_LINE = timedelta(minutes=15)
"""How soon a waiting request looks again unasked. This and `_LOOK_UNASKED` are for when a crash has lost the signal."""


@workflow.defn(name="ServiceRequest")
class ServiceRequest(BaseWorkflow):
    """Waits until a User's request may go, and then has it carried out on the device. Cancelling it deletes the
    request.
    """

    @workflow.init
    def __init__(self, job: RequestJob) -> None:
        super().__init__()
        self._job = job
        self._changed = False
        self._standing: RequestStanding | None = None

    @workflow.run
    async def run(self, job: RequestJob) -> RequestResult:
        if workflow.info().workflow_id != job.workflow_id:  # Two would each send it.
            raise bad_input(f"A request has one workflow, and this one's ID must be {job.workflow_id}.")
        return await self.run_shielded(self._carry_out())

    @workflow.signal(name="look_again")
    def look_again(self) -> None:
        """Look at the request again, as it has been replaced, or one that it was waiting for has ended."""
        self._changed = True

    @workflow.update(name="release")
    async def release(self) -> None:
        """Release the request from quarantine (SRPD 12.3(a))."""
        await self.call(
            DSP, ServiceRequestActivities.release_request, self._job.request_id, "Release it from quarantine"
        )
        self._changed = True

    @release.validator
    def _is_quarantined(self) -> None:
        if self._standing not in (RequestStanding.QUARANTINED, None):
            raise ApplicationError("It is not in quarantine.")

    @workflow.update(name="delete")
    async def delete(self) -> None:
        """Delete the request, so that it is never sent (SRPD 12.3(b))."""
        await self._delete()
        self._changed = True

    async def _carry_out(self) -> RequestResult:
        if not await self._wait_for_its_turn():
            if self._standing is not RequestStanding.GONE:  # Or it might delete one that has been sent again since.
                await self._delete()
            return RequestResult(state="deleted")
        task = RequestTask(request_id=self._job.request_id)
        attempt = Attempt(
            DSP, ServiceRequestActivities.carry_out_request, task, "Check it again, and send it to the S1SP"
        )
        result = await keep_trying(self, attempt, THREE_TRIES, due=workflow.now())
        if result.code == UNSIGNED:
            await self._report_unsigned()
        return result

    async def _report_unsigned(self) -> None:
        """Raise an Incident for a Pre-Command that came with no signature (SRPD 13.3(b))."""
        summary = f"{self._job.request_id} came to the Access Control Broker as a Pre-Command, with no signature."
        incident = Incident(key=self._job.workflow_id, step="SRPD 13.3", assigned_to=DSP, summary=summary, category=5)
        await self.raise_incident(incident)

    async def _wait_for_its_turn(self) -> bool:
        """Wait out quarantine, the request's date and earlier requests. Return False if it is not to be sent
        after all.
        """
        job, received = self._job, workflow.now()
        quarantine, patience = job.policy.quarantine, job.policy.sequence_wait
        next_look = _FIRST_LOOK_DOWN_THE_LINE
        while not self.cancelled:
            self._changed = False
            self._standing = await self.call(
                DSP, ServiceRequestActivities.look_at_request, job.request_id, "See how it stands"
            )
            if self._standing is RequestStanding.GONE:
                break
            if self._standing is RequestStanding.QUARANTINED:
                if not await self._wait(received + quarantine, f"In quarantine for {spell(quarantine)} at most"):
                    break
            elif job.due and workflow.now() < job.due:
                await self._wait(job.due, "Until its ExecutionDateTime")
            elif self._standing is RequestStanding.BEHIND:
                await self._wait(workflow.now() + _LOOK_UNASKED, "Until the request before it has ended")
            elif self._standing is RequestStanding.IN_LINE:
                await self._wait(workflow.now() + next_look, "Until its device's earlier commands have ended")
                next_look = min(2 * next_look, _LOOK_UNASKED)
            elif self._standing is RequestStanding.ALONE and workflow.now() < received + patience:
                await self._wait(received + patience, f"{spell(patience)} for the request before it to come")
            else:
                return True
        return False

    async def _wait(self, until: datetime, summary: str) -> bool:
        return await self.wait_until(until, summary, lambda: self._changed or self.cancelled)

    async def _delete(self) -> None:
        await self.call(DSP, ServiceRequestActivities.delete_request, self._job.request_id, "Delete it")
