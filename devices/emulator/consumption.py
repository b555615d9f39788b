"""What a household would use, as a function of its seed and the time. Nothing is stored, and nothing ticks.

Each day's total is the difference of a running total that has a closed form, so any moment costs as little as any
other, however long the meter has been left alone. Times are Unix seconds, and amounts are Wh or litres.
"""

import math
import random
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

DAY, HALF_HOUR = 86_400, 1800
_YEAR, _COLDEST_DAY = 365.25, 15
_UNEVENNESS = 0.2
"""The most by which chance alters a day's use, as a fraction of a mean day.

It is less than the lightest day's share, so that no day's total can be negative.
"""


@dataclass(frozen=True)
class Fuel:
    """The pattern of use, and the tariff, of electricity or of gas."""

    mean_day: int
    seasonal_swing: float
    by_hour: tuple[int, ...]
    price: int
    """The price of a Wh or a litre, in millipence."""
    standing_charge: int
    """The daily standing charge, in millipence."""


ELECTRICITY = Fuel(
    7400, 0.2, (4, 3, 3, 3, 3, 4, 7, 11, 10, 7, 6, 6, 7, 6, 6, 7, 11, 16, 18, 16, 14, 12, 9, 6), 25, 55_000
)
GAS = Fuel(2800, 0.7, (1, 1, 1, 1, 1, 4, 16, 20, 13, 6, 4, 4, 5, 4, 4, 6, 12, 18, 18, 15, 12, 8, 3, 1), 70, 32_000)


@dataclass(frozen=True)
class Household:
    """One household's use of one fuel, which its seed decides."""

    seed: str
    fuel: Fuel

    def used_by(self, moment: int) -> int:
        """Return the total used from 1970 to that moment. It never falls."""
        day, seconds = divmod(moment, DAY)
        slot, into_slot = divmod(seconds, HALF_HOUR)
        totals = _running_totals(self, day)
        return totals[slot] + (totals[slot + 1] - totals[slot]) * into_slot // HALF_HOUR


@lru_cache(2048)
def _running_totals(household: Household, day: int) -> tuple[int, ...]:
    """Return the total used since 1970 at each of the day's 49 half-hour marks."""
    start, end = _used_before(household, day), _used_before(household, day + 1)
    chance = random.Random(f"{household.seed} shape {day}")
    weights = (hour * chance.lognormvariate(0, 0.35) for hour in household.fuel.by_hour for _ in range(2))
    shares = list(accumulate(weights, initial=0.0))
    return tuple(start + round((end - start) * share / shares[-1]) for share in shares)


def _used_before(household: Household, day: int) -> int:
    fuel = household.fuel
    size = random.Random(f"{household.seed} size").uniform(0.6, 1.4)
    season = fuel.seasonal_swing * _YEAR / math.tau * math.sin(math.tau * (day - _COLDEST_DAY) / _YEAR)
    luck = _UNEVENNESS * random.Random(f"{household.seed} {day}").random()
    return round(fuel.mean_day * size * (day + season + luck))
