"""An alert that a SMETS2+ device owes us by a certain time."""

from datetime import timedelta

from temporalio import workflow

from activities.dsp.smets2.hubs import AwaitedAlertActivities
from domain.parties import Party
from domain.schedules import RetrySchedule
from schemas.payloads.smets2 import AlertTask, AwaitedAlertJob
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.retry_window import keep_trying

_HOURLY_FOR_A_DAY = RetrySchedule(rounds=25, period=timedelta(hours=1))


@workflow.defn(name="AwaitedAlert")
class AwaitedAlert(BaseWorkflow):
    """Fetches the alert that a device has joined its HAN or obeyed a future-dated Command, or acts on the
    lack of it.
    """

    @workflow.run
    async def run(self, job: AwaitedAlertJob) -> None:
        task = AlertTask(request_id=job.request_id)
        attempt = Attempt(Party.DSP, AwaitedAlertActivities.look_for_alert, task, "Ask the hub for the alert")
        await keep_trying(self, attempt, _HOURLY_FOR_A_DAY, due=job.due)
