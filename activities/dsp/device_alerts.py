"""Passing a device's alerts on to its Users (SRPD 17.3)."""

from collections.abc import Sequence

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import bad_input, started
from activities.dsp.context import DspContext, Work
from activities.dsp.smets1.countersigning import s1sp_of, verified_from_s1sp
from domain.inventory import HUB, METERS
from domain.smets2 import is_second_generation
from schemas.duis.responses import sr
from schemas.payloads.services import AlertsJob, CollectedAlerts
from schemas.rpc import calls
from storage.tables.dsp import InventoryDevice


class DeviceAlertActivities:
    """The activity that fetches a SMETS1 device's alerts, when it is known to have some.

    Otherwise its alerts come with each answer that it gives.
    """

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @retried_if(lambda collected: collected.silence and f"the device gave no answer ({collected.silence})")
    @party_activity(name="collect_alerts", timeout=Timeout.DEVICES)
    def collect_alerts(self, job: AlertsJob) -> CollectedAlerts:
        """Have the S1SP read a device's event log, and pass any new alerts on to the device's Users."""
        now = started()
        inventory = self.context.home_of(job.device_id, now)
        device = inventory.devices.get(job.device_id)
        if device is None or device.chf is None or device.device_type not in (*HUB, *METERS):
            raise bad_input(f"The inventory has no hub or meter {job.device_id} on a HAN.")
        if is_second_generation(device.smets_version):
            raise bad_input(f"{job.device_id} is a SMETS2+ device, whose alerts come with its hub's answers.")
        asked = calls.AlertsOf(device_id=device.id, devices=tuple(inventory.extract(with_migrated=False).values()))
        with self.context.waiting_for_hub():
            served = self.context.ask(calls.COLLECT_ALERTS.at(s1sp_of(self.context, device.chf)), asked, now)
        with self.context.working(now, device.chf) as work:
            return CollectedAlerts(alerts=pass_on(self.context, served.device_alerts, work), silence=served.silence)


def pass_on(context: DspContext, alerts: Sequence[calls.DeviceAlert], work: Work) -> int:
    """Put new alerts in their Users' outboxes, and return how many messages that makes.

    The number of the device's last event is stored in the same transaction, so each is passed on once.
    """
    posted = 0
    for alert in alerts:
        device = work.session.get(InventoryDevice, alert.device_id)
        if device and alert.number > device.last_event:
            device.last_event = alert.number
            for user_id, signed in alert.messages.items():
                work.post.send(user_id, sr("SMETS1ResponseMessage", verified_from_s1sp(context, signed, work.post.now)))
            posted += len(alert.messages)
    return posted
