"""Passing a device's alerts on to its Users (SRPD 17.3)."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import bad_input, started
from activities.dsp.context import DspContext, Work
from activities.dsp.inventory import Inventory
from activities.dsp.user_outbox import UserOutbox
from domain.inventory import HUB, METERS
from domain.parties import Party
from domain.smets2 import is_second_generation
from schemas.duis.responses import sr
from schemas.payloads.services import AlertsJob, CollectedAlerts
from schemas.rpc import calls
from storage.tables.dsp import InventoryDevice, MigratedDevice


class AlertDesk(DspContext):
    """A device's alerts come with each answer that it gives, and are fetched when it is known to have some."""

    @retried_if(lambda collected: collected.silence and f"the device gave no answer ({collected.silence})")
    @party_activity(name="collect_alerts", timeout=Timeout.BULK)
    def collect_alerts(self, job: AlertsJob) -> CollectedAlerts:
        now = started()
        inventory = self.home_of(job.device_id, now)
        device = inventory.devices.get(job.device_id)
        if device is None or device.chf is None or device.device_type not in (*HUB, *METERS):
            raise bad_input(f"The inventory has no hub or meter {job.device_id} on a HAN.")
        if is_second_generation(device.smets_version):
            raise bad_input(f"{job.device_id} is a SMETS2+ device, whose alerts come with its hub's answers.")
        asked = calls.AlertsOf(device_id=device.id, devices=tuple(inventory.extract(with_migrated=False).values()))
        with self.waiting_for_hub():
            served = self.ask(calls.COLLECT_ALERTS.at(self.s1sp_of(device.chf)), asked, now)
        with self.working(now, device.chf) as work:
            return CollectedAlerts(alerts=self.pass_on(served.device_alerts, work), silence=served.silence)

    def home_of(self, device_id: str, now: datetime) -> Inventory:
        """Only to be read."""
        with self.database.read() as session:
            return Inventory(session, self.reference, UserOutbox(None, now), [device_id])

    def s1sp_of(self, chf: str | None) -> str:
        with self.database.read() as session:
            return session.scalar(select(MigratedDevice.s1sp).where(MigratedDevice.chf == chf).limit(1)) or Party.S1SP

    def pass_on(self, alerts: Sequence[calls.DeviceAlert], work: Work) -> int:
        """Return how many were posted. The device's mark moves in the same transaction, so each is posted once."""
        posted = 0
        for alert in alerts:
            device = work.session.get(InventoryDevice, alert.device_id)
            if device and alert.number > device.last_event:
                device.last_event = alert.number
                for user_id, signed in alert.messages.items():
                    work.post.send(user_id, sr("SMETS1ResponseMessage", self._from_s1sp(signed, work.post.now)))
                posted += len(alert.messages)
        return posted
