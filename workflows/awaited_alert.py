"""An alert that a SMETS2+ device owes us by a certain time."""

from datetime import timedelta

from temporalio import workflow

from activities.dsp.station import Dsp
from domain.parties import Party
from schemas.smets2_jobs import AlertTask, AwaitedAlertJob
from workflows.inputs import UNDECODABLE, read_input
from workflows.process import Process

_TRIES, _TRY_EVERY = 25, timedelta(hours=1)


@workflow.defn(failure_exception_types=UNDECODABLE)
class AwaitedAlert(Process):
    """Fetches the word that a device has joined its HAN or obeyed a future-dated Command, or acts on the lack of it."""

    @workflow.run
    async def run(self, *given: object) -> None:
        job = read_input(AwaitedAlertJob, given)
        for number in range(_TRIES):
            await self.wait_until(job.due + number * _TRY_EVERY, f"Try {number + 1} of {_TRIES}")
            task = AlertTask(request_id=job.request_id, is_last=number + 1 == _TRIES)
            if await self.call(Party.DSP, Dsp.look_for_alert, task, "Ask the hub for the alert"):
                return
