"""Making UTRNs, the codes that top up a prepayment meter.

They are made for a supplier's request, and for the top-ups that still reach the SMSO in group DA's UTRN Period (TMAD
3.14B).
"""

from datetime import datetime

from sqlalchemy.orm import Session

from activities.common.party import PartyActivities, bad_input
from activities.s1sp.session.keyring import Keyring
from devices.protocols.utrn import make_utrn
from schemas import workflow_types
from schemas.payloads.workflows import UtrnPeriodJob
from schemas.rpc import calls
from security.channel import Refused
from storage.tables.mail import Counter, next_count
from storage.tables.s1sp import UtrnPeriodRecord

_FIRST_COUNTER = 50_000  # Clear of those that the SMSO has used.


class UtrnVendor:
    """The maker of UTRNs, from a meter's prepayment key or from the vending key that its SMSO has handed over."""

    def __init__(self, station: PartyActivities) -> None:
        self._s1sp = station

    def begin(self, device_id: str, now: datetime, smso: str = "") -> None:
        """Begin a meter's UTRN Period: take over its vending key from the SMSO, and start the workflow that ends it."""
        s1sp = self._s1sp
        handed = s1sp.ask_smso(smso, calls.HAND_OVER_VENDING, calls.MeterId(device_id=device_id), now)
        with s1sp.database.write(device_id) as session:
            if (period := session.get(UtrnPeriodRecord, device_id)) is None:
                period = UtrnPeriodRecord(device_id=device_id, ends=now + s1sp.policy.utrn_period, open=True)
                period.meter_id, period.last_counter = handed.meter_id, handed.last_counter
                key = s1sp.keys.decrypter.device_key(handed.encrypted_key)
                period.sealed_key = s1sp.keys.vault.seal(key, device_id)
                session.add(period)
                s1sp.journal.add_row(period, period.last_counter)
        job = UtrnPeriodJob(device_id=device_id, ends=period.ends, s1sp=s1sp.name)
        s1sp.services.start_workflow(workflow_types.UTRN_PERIOD, job, job.workflow_id)

    def confirm_ends(self, job: UtrnPeriodJob) -> None:
        """Refuse a job that ends before the period does, as a UtrnPeriod that is started by hand might."""
        with self._s1sp.database.read() as session:
            period = session.get(UtrnPeriodRecord, job.device_id)
        if period is None or job.ends < period.ends:
            raise bad_input(f"{job.device_id} has no UTRN Period that ends by {job.ends:%Y-%m-%d %H:%M} UTC.")

    def end(self, device_id: str) -> None:
        """End a meter's UTRN Period. The key is kept, for its supplier's requests."""
        with self._s1sp.database.write() as session:
            session.get_one(UtrnPeriodRecord, device_id).open = False

    def vend(self, top_up: calls.TopUpQuestion, now: datetime) -> calls.Utrn:
        """Make a UTRN for a top-up that has reached the SMSO. Raise Refused outside the meter's UTRN Period."""
        with self._s1sp.database.write(top_up.device_id) as session:
            period = session.get(UtrnPeriodRecord, top_up.device_id)
            if period is None or not period.open or now >= period.ends:
                raise Refused("the meter is not in its UTRN Period, so a top-up must be asked of the DCC")
            return calls.Utrn(digits=self._from_period(period, top_up.pence))

    def has_key(self, ring: Keyring, device_id: str) -> bool:
        """Return whether we have a key with which to make UTRNs for this meter."""
        if any(each.id == device_id and each.prepayment.has("prepayment_key") for each in ring.devices.values()):
            return True
        with self._s1sp.database.read() as session:
            return session.get(UtrnPeriodRecord, device_id) is not None

    def make(self, session: Session, ring: Keyring, device_id: str, pence: int) -> str | None:
        """Make a UTRN for a supplier's request, or return None if we have no key for the meter."""
        if period := session.get(UtrnPeriodRecord, device_id):
            return self._from_period(period, pence)
        meter = next(each for each in ring.devices.values() if each.id == device_id)
        if not meter.prepayment.has("prepayment_key"):
            return None
        counter = next_count(session, f"UTRN {device_id}", _FIRST_COUNTER, floored=False)
        self._s1sp.journal.add_row(Counter(name=f"UTRN {device_id}", value=counter), counter)
        key = bytes.fromhex(meter.prepayment.prepayment_key or "")
        return make_utrn(key, meter.utrn_meter_id or device_id.replace("-", ""), pence, counter)

    def _from_period(self, period: UtrnPeriodRecord, pence: int) -> str:
        """Make a UTRN with the key that the SMSO handed over, under the next counter."""
        period.last_counter += 1
        self._s1sp.journal.add_row(period, period.last_counter)
        key = self._s1sp.keys.vault.open(period.sealed_key, period.device_id)
        return make_utrn(key, period.meter_id, pence, period.last_counter)
