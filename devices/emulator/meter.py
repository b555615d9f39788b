"""A working meter: its register, its balance, its supply switch and its clock."""

import random
from bisect import bisect_left
from datetime import datetime

from devices.emulator.consumption import DAY, ELECTRICITY, GAS, Household
from devices.emulator.meter_state import Metering, Opening
from devices.emulator.state import EmulatedDevice
from devices.protocols.objects import SupplyState
from domain.device_events import DeviceEvent
from domain.devices import DeviceType

EMERGENCY_CREDIT = LOW_CREDIT = 500_000
_OPENING_CREDIT = range(10_000_000, 20_000_000, 1000)
_BUTTON_IS_PRESSED_AFTER = 3600
_WORST_OPENING_ERROR, _DRIFTS_A_DAY = 5, (0.2, 0.5)


class Meter:
    """A working meter at one moment.

    Making one brings the device up to that time, with all that has happened since it was last asked.

    Time never runs backwards for it. Money is in millipence, and times are Unix seconds.
    """

    def __init__(self, device: EmulatedDevice, now: datetime) -> None:
        self.device = device
        self.is_gas = device.model.device_type is DeviceType.GSME
        self._household = Household(device.id, GAS if self.is_gas else ELECTRICITY)
        chance = random.Random(f"{device.id} meter")
        self._drift = chance.choice((-1, 1)) * chance.uniform(*_DRIFTS_A_DAY)
        moment = int(now.timestamp())
        opening = device.opening or Opening(at=moment, energy=device.energy, prepayment=device.prepayment)
        self.state = device.metering = device.metering or Metering(
            settled=opening.at,
            credit=chance.choice(_OPENING_CREDIT) + self._paid_ahead(opening) if opening.prepayment else 0,
            clock_error=chance.uniform(-_WORST_OPENING_ERROR, _WORST_OPENING_ERROR),
            clock_set_at=opening.at,
        )
        while self.now < moment:
            self._run_until(self._next_turn(moment))
            self.review()

    @property
    def now(self) -> int:
        return self.state.settled

    # Energy

    def register_at(self, moment: int) -> int:
        """Return the register's reading at a moment, which is now or in the past."""
        state = self.state
        gaps = state.gaps if state.off_since is None else [*state.gaps, (state.off_since, self.now)]
        unsupplied = sum(self._demand(max(start, moment), end) for start, end in gaps if end > moment)
        return max(0, self.device.energy - self._demand(moment, self.now) + unsupplied)

    def _demand(self, start: int, end: int) -> int:
        return self._household.used_by(end) - self._household.used_by(start)

    # Money

    @property
    def balance(self) -> int:
        return self.state.credit + 1000 * self.device.balance

    @property
    def emergency_credit_left(self) -> int:
        return max(0, min(EMERGENCY_CREDIT, self.balance - self._floor)) * self.state.has_emergency_credit

    @property
    def _floor(self) -> int:
        """Return the balance at which the supply is disabled."""
        return self.state.disablement_threshold - EMERGENCY_CREDIT * self.state.has_emergency_credit

    def _paid_ahead(self, opening: Opening) -> int:
        until = max(opening.at, opening.paid_until)
        return self._charge(opening.at, until, self._demand(opening.at, until))

    def _charge(self, start: int, end: int, energy: int) -> int:
        """Return the cost of the energy, plus the standing charges from `start` to `end`.

        The standing charge is taken at midnight, with or without a supply.
        """
        fuel = self._household.fuel
        return fuel.price * energy + fuel.standing_charge * (end // DAY - start // DAY)

    def has_been_credited(self, amount: int) -> None:
        """End any emergency credit that this amount has just repaid, and then review the supply.

        Only emergency credit that has been used ends in this way.
        """
        if self.balance - amount < self.state.disablement_threshold < self.balance:
            self.state.has_emergency_credit = False
        self.review()

    # The supply

    def review(self) -> None:
        """Switch the supply and log events, as the balance and the supplier's last command now require."""
        state, is_prepayment = self.state, self.device.prepayment
        is_low = is_prepayment and self.balance <= state.disablement_threshold + LOW_CREDIT
        if is_low and not state.is_low:
            self.log(DeviceEvent.LOW_CREDIT)
        state.is_low = is_low
        is_out = is_prepayment and self.balance <= self._floor
        if is_out and state.supply is not SupplyState.DISABLED:
            self.log(DeviceEvent.OUT_OF_CREDIT)
        if is_out or state.is_locked:
            self._switch(SupplyState.DISABLED)
        elif state.supply is SupplyState.DISABLED:
            self._switch(SupplyState.ARMED)
            self.log(DeviceEvent.SUPPLY_ARMED)
        elif state.supply is SupplyState.ARMED and self.now >= state.supply_since + _BUTTON_IS_PRESSED_AFTER:
            self._switch(SupplyState.ENABLED)

    def log(self, event: DeviceEvent) -> None:
        self.device.log(event, self.now)

    def _switch(self, supply: SupplyState) -> None:
        state = self.state
        state.supply, state.supply_since = supply, self.now
        if supply is SupplyState.ENABLED and state.off_since is not None:
            state.gaps.append((state.off_since, self.now))
            state.off_since = None
        elif state.off_since is None:
            state.off_since = self.now

    # The clock

    @property
    def clock(self) -> int:
        drifted = self._drift * (self.now - self.state.clock_set_at) / DAY
        return round(self.now + self.state.clock_error + drifted)

    def set_clock(self, time: int) -> bool:
        """Set the clock and return True, unless that would move it further in one day than its limit allows."""
        state = self.state
        moved_today = state.clock_moved if state.clock_set_at // DAY == self.now // DAY else 0
        moved = moved_today + abs(time - self.clock)
        if moved > self.device.clock_adjustment_limit:
            return False
        state.clock_error, state.clock_set_at, state.clock_moved = time - self.now, self.now, moved
        return True

    # The passing of time

    def _next_turn(self, latest: int) -> int:
        """Return the first second at which something is due to change, or else `latest`."""
        state, turns = self.state, [latest]
        if state.supply is SupplyState.ARMED:
            turns.append(state.supply_since + _BUTTON_IS_PRESSED_AFTER)
        if self.device.prepayment:
            last_balance = self.balance - self._charge_until(latest)
            for level in (state.disablement_threshold + LOW_CREDIT, self._floor):
                if last_balance <= level < self.balance:
                    seconds = range(self.now, latest)
                    turns.append(self.now + bisect_left(seconds, self.balance - level, key=self._charge_until))
        return min(turns)

    def _run_until(self, moment: int) -> None:
        if self.device.prepayment:
            self.state.credit -= self._charge_until(moment)
        self.device.energy += self._supplied_until(moment)
        self.state.settled = moment

    def _supplied_until(self, moment: int) -> int:
        return self._demand(self.now, moment) if self.state.supply is SupplyState.ENABLED else 0

    def _charge_until(self, moment: int) -> int:
        return self._charge(self.now, moment, self._supplied_until(moment))
