"""Fetching a device's alerts now, and not at its next request (SRPD 17.3)."""

from temporalio import workflow

from activities.dsp.activities import Dsp
from domain.groups import THREE_TRIES
from domain.parties import Party
from schemas.payloads.services import AlertsJob, CollectedAlerts
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.inputs import UNDECODABLE, read_input
from workflows.common.retry_window import keep_trying


@workflow.defn(failure_exception_types=UNDECODABLE)
class DeviceAlerts(BaseWorkflow):
    """Whoever hears that a device has news starts it. The news itself is taken only from the device."""

    @workflow.run
    async def run(self, *given: object) -> CollectedAlerts:
        job = read_input(AlertsJob, given)
        attempt = Attempt(Party.DSP, Dsp.collect_alerts, job, "Have the S1SP read the device's log")
        return await keep_trying(self, attempt, THREE_TRIES, due=workflow.now())
