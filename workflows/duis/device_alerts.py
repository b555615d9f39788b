"""Fetching a device's alerts now, and not at its next request (SRPD 17.3)."""

from temporalio import workflow

from activities.dsp.device_alerts import DeviceAlertActivities
from domain.groups import THREE_TRIES
from domain.parties import Party
from schemas.payloads.services import AlertsJob, CollectedAlerts
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.retry_window import keep_trying


@workflow.defn(name="DeviceAlerts")
class DeviceAlerts(BaseWorkflow):
    """Has the S1SP read one device's alerts. Whoever hears that it has some starts this, and only the device is
    believed.
    """

    @workflow.run
    async def run(self, job: AlertsJob) -> CollectedAlerts:
        attempt = Attempt(Party.DSP, DeviceAlertActivities.collect_alerts, job, "Have the S1SP read the device's log")
        return await keep_trying(self, attempt, THREE_TRIES, due=workflow.now())
