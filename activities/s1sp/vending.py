"""The UTRN Period of group DA, in which the S1SP answers the top-ups that reach the SMSO (TMAD 3.14B to 3.14D)."""

from datetime import datetime

from activities.station import Station
from devices.protocols.utrn import make_utrn
from schemas import calls
from schemas.jobs import UtrnPeriodJob
from security.channel import Refused
from storage.tables.s1sp import UtrnPeriod


class Vending:
    def __init__(self, station: Station) -> None:
        self._station = station

    def begin(self, device_id: str, now: datetime) -> None:
        station = self._station
        handed = station.ask(calls.HAND_OVER_VENDING, calls.Meter(device_id=device_id), now)
        with station.database.write() as session:
            if (period := session.get(UtrnPeriod, device_id)) is None:
                period = UtrnPeriod(device_id=device_id, ends=now + station.policy.utrn_period, open=True)
                period.meter_id, period.last_counter = handed.meter_id, handed.last_counter
                key = station.keys.decrypter.device_key(handed.encrypted_key)
                period.sealed_key = station.keys.vault.seal(key, device_id)
                session.add(period)
        job = UtrnPeriodJob(device_id=device_id, ends=period.ends)
        station.services.start_workflow("UtrnPeriod", job, job.workflow_id)

    def end(self, device_id: str) -> None:
        with self._station.database.write() as session:
            session.get_one(UtrnPeriod, device_id).open = False

    def vend(self, top_up: calls.TopUp, now: datetime) -> calls.Utrn:
        with self._station.database.write() as session:
            period = session.get(UtrnPeriod, top_up.device_id)
            if period is None or not period.open or now >= period.ends:
                raise Refused("the meter is not in its UTRN Period, so a top-up must be asked of the DCC")
            period.last_counter += 1
            key = self._station.keys.vault.open(period.sealed_key, period.device_id)
            return calls.Utrn(digits=make_utrn(key, period.meter_id, top_up.pence, period.last_counter))
