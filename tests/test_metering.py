"""The emulated meter by itself, and the audit of what a migration does to it."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.emulator.consumption import ELECTRICITY, GAS, Household
from devices.emulator.meter import Meter
from devices.protocols.objects import SupplyState
from domain.device_events import DeviceEvent
from sandbox.audit.comparison import audit
from sandbox.audit.readings import compare_meters
from sandbox.world.world import World
from tests.support import NOW, add_home

DAY = timedelta(days=1)


@pytest.fixture(scope="module")
def unasked(world):
    return add_home(world, "AA", "GSME", payment="prepayment")[0]


@given(st.text(max_size=3), st.sampled_from([ELECTRICITY, GAS]), st.integers(0, 2**32), st.integers(0, 200_000))
def test_consumption_never_runs_backwards(seed, fuel, moment, later):
    household = Household(seed, fuel)
    assert household.used_by(moment) <= household.used_by(moment + later)


def test_a_year_is_like_a_british_homes_and_gas_is_burnt_in_winter():
    january, day = 1_798_761_600, 86_400

    def used(fuel, first, days):
        household = Household("a", fuel)
        return household.used_by(january + (first + days) * day) - household.used_by(january + first * day)

    assert 1_500_000 < used(ELECTRICITY, 0, 365) < 4_000_000
    assert used(GAS, 0, 30) > 3 * used(GAS, 182, 30)


@pytest.mark.parametrize("kind", ["ESME", "GSME"])
def test_a_meter_is_the_same_however_often_it_is_asked(unasked, kind):
    seldom, often = (unasked.devices[kind].model_copy(deep=True) for _ in range(2))
    Meter(seldom, NOW + 400 * DAY)
    for day in range(0, 401, 8):
        Meter(often, NOW + day * DAY)
    assert (seldom.energy, seldom.metering.credit, seldom.events) == (often.energy, often.metering.credit, often.events)
    assert [each.code for each in seldom.events] == [DeviceEvent.LOW_CREDIT, DeviceEvent.OUT_OF_CREDIT]
    meter = Meter(seldom, NOW)
    assert (meter.state.supply, meter.register_at(seldom.events[1].at)) == (SupplyState.DISABLED, seldom.energy)
    assert 70 < abs(meter.clock - meter.now) < 210


def test_a_migration_and_a_rollback_wake_no_meter_and_change_none(evidence):
    world = World(evidence.home)
    found = audit(world)
    outcomes = {home.chf: home.outcome for home in found.homes}
    assert {outcomes[world.estate.find(each.id).home.chf] for each in found.meters} == {
        *("commissioned", "migrated", "rolled-back")
    }
    assert all(each.now == each.if_left_alone for each in found.meters)
    assert [device.id for home in world.estate for device in home.devices.values() if device.metering] == []


@pytest.mark.parametrize(
    ("change", "named"),
    [({"energy": 1}, "reading"), ({"balance": 1}, "balance"), ({"prepayment": False}, "payment mode")],
)
def test_the_audit_names_a_change_that_no_user_asked_for(unasked, change, named):
    home = unasked.model_copy(deep=True)
    home.log.last_contact, home.devices["ESME"] = NOW, home.devices["ESME"].model_copy(update=change)
    [problem] = [problem for each in compare_meters(home, set()) for problem in each.problems]
    assert problem.startswith(f"the ESME's {named} is ")
    assert not any(each.problems for each in compare_meters(home, {home.devices["ESME"].id}))
