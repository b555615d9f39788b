"""Showing that a migration changed nothing that a customer pays for: each meter against a twin that was left alone."""

from collections.abc import Set
from datetime import UTC, datetime
from typing import Self

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.duis.requests import offered
from devices.emulator.meter import Meter
from devices.emulator.state import EmulatedDevice, EmulatedHome
from domain.model import Value
from schemas.duis import requests as duis
from storage.tables.dsp import RequestRecord


class MeterReading(Value):
    """What a meter shows at one time: its register, its balance, its payment mode and its supply's state."""

    reading: int
    """The import register, in Wh or litres."""
    balance: int
    """The meter's balance, in millipence."""
    payment_mode: str
    supply: str

    @classmethod
    def of(cls, device: EmulatedDevice, at: datetime) -> Self:
        meter = Meter(device.model_copy(deep=True), at)
        return cls(
            reading=meter.device.energy,
            balance=meter.balance,
            payment_mode="prepayment" if device.prepayment else "credit",
            supply=meter.state.supply.name.lower(),
        )


class MeterResult(Value):
    """One meter as it is now, beside a twin that was never migrated."""

    id: str
    device_type: str
    at: datetime
    """The time of the comparison, which is when the home was last in touch."""
    now: MeterReading
    if_left_alone: MeterReading
    is_in_use: bool
    """Whether a User has asked to change it since, so that the two may rightly differ."""

    @property
    def problems(self) -> list[str]:
        """Return each way in which the meter differs from its twin, unless a User has changed it."""
        pairs = () if self.is_in_use else zip(self.now, self.if_left_alone, strict=True)
        return [
            f"the {self.device_type}'s {name.replace('_', ' ')} is {found}, and left alone it would be {expected}"
            for (name, found), (_, expected) in pairs
            if found != expected
        ]


def meters_in_use(dsp: Session) -> set[str]:
    """Return the meters to which a User has sent a top-up, or a critical request that is not for commissioning."""
    critical = {variant for variant, kind in offered().items() if kind.guards_against_replay}
    changing = RequestRecord.variant.in_(critical - duis.COMMISSIONING_REQUESTS)
    return set(dsp.scalars(select(RequestRecord.target).where(changing).distinct()))


def compare_meters(home: EmulatedHome, in_use: Set[str]) -> list[MeterResult]:
    """Compare each of a home's meters with its twin. A home that has never been cut over gives no results."""
    results = []
    for kind, device in home.devices.items():
        if device.opening and home.log.last_contact:
            last_asked = datetime.fromtimestamp(device.metering.settled if device.metering else 0, UTC)
            at, opening = max(home.log.last_contact, last_asked), device.opening
            twin = EmulatedDevice(
                id=device.id,
                model=device.model,
                serial=device.serial,
                opening=opening,
                energy=opening.energy,
                prepayment=opening.prepayment,
            )
            results.append(
                MeterResult(
                    id=device.id,
                    device_type=kind,
                    at=at,
                    now=MeterReading.of(device, at),
                    if_left_alone=MeterReading.of(twin, at),
                    is_in_use=device.id in in_use,
                )
            )
    return results
