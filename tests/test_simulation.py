"""`smets1 simulate` finds nothing in the code as it is, and finds a bug that is planted."""

import tomllib

import pytest

from activities.common.declaration import party_activity
from activities.common.party import started
from activities.s1sp.activities import S1sp
from devices.emulator.state import Faults, Habit
from domain.errors import InputError
from sandbox.processes.servers import ServerKind
from sandbox.rehearsal import rehearse
from sandbox.scenario import Scenario
from sandbox.simulation.drawing import worlds
from sandbox.simulation.search import search
from sandbox.simulation.shrinking import shrink
from schemas.payloads.activities import HomeTask, StepResult
from storage.state_folder import StateFolder
from tests.commands import data
from tests.support import case, play, scenario


def test_a_seed_draws_the_same_valid_worlds_with_several_faults_to_a_home():
    drawn = list(worlds(3, 2000))
    plots = list(map(Scenario.model_validate, drawn))
    assert drawn == list(worlds(3, 2000)) != list(worlds(4, 2000))
    assert sum(len(each.homes) for each in plots) == 2000
    assert min(len(home["faults"]) for world in drawn for home in world["installation"]) == 2
    assert {slip.verb for each in plots for slip in each.slips} == {"cancel", "terminate", "reset"}
    assert not any(each.needs_real_server and each.faults.need_one_clock for each in plots)


def test_every_fault_of_a_home_and_every_habit_is_drawn():
    faults = [home["faults"] for world in worlds(3, 2000) for home in world["installation"]]
    assert set().union(*faults) == Faults.model_fields.keys() - {"round_trip_ms"}  # That one only takes real time.
    assert {habit for each in faults for habit in each.get("habits", ())} == set(Habit)


@pytest.mark.sweep
def test_a_short_run_keeps_the_promise():
    found = data("simulate", "--seed", 2, "--homes", 7)
    assert (found["homes"], sum(found["outcomes"].values()), found["problems"]) == (7, 7, [])


@pytest.mark.sweep
async def test_a_planted_bug_is_found_and_shown_in_a_small_scenario(monkeypatch):
    @party_activity
    def hand_back(self, task: HomeTask) -> StepResult:
        """It never asks the SMSO to take the hub."""
        return StepResult(at=started())

    monkeypatch.setattr(S1sp, "hand_back", hand_back)
    [world] = worlds(916, 3)
    rolls_back = {"name": "rolls-back", "group": "AA", "faults": {"wrong_serial": "CHF", "habits": ["pushes"]}}
    world["installation"].insert(0, rolls_back)
    found = await search([world], lambda line: None)
    [home] = Scenario.model_validate(tomllib.loads(found.scenario)).installation
    assert "it is recorded as rolled-back, but is controlled by" in found.problems[0]
    assert len(home.faults.model_dump(exclude_defaults=True)) == 1


async def test_shrinking_keeps_two_homes_that_fail_only_together():
    world = next(worlds(1, 100))
    world["installation"][10]["priority"] = world["installation"][70]["priority"] = True

    async def fails(smaller):
        return sum(each.get("priority", False) for each in smaller["installation"]) == 2

    small = await shrink(world, {"home-11"}, fails)
    assert small["faults"].keys() == {"faults_end_after", "operator_recovers_after"}
    assert [{key for key in each if each[key]} for each in small["installation"]] == [{"name", "group", "priority"}] * 2


async def test_a_slip_is_made_at_its_step_in_a_migration_or_in_a_recovery(tmp_path):
    cancelled = {"outcome": "rolled-back", "failed_steps": ["cancelled"]}
    in_recovery = {"verb": "cancel", "at": "cutover", "of": "Recovery", "in_recovery": True}
    plot = scenario(
        case("EB", slip={"verb": "cancel", "at": "wan-test"}, expect=cancelled),
        case("EA", faults={"wrong_key": "ESME/G", "rollback_fails": True}, slip=in_recovery, expect=cancelled),
        faults_end_after="1d",
        operator_recovers_after="2d",
    )
    await play(plot, tmp_path)


async def test_a_slip_that_cannot_be_rehearsed_is_refused(tmp_path):
    plot = scenario(case("AA", slip={"verb": "reset", "at": "secure"}))
    with pytest.raises(InputError, match="--server dev"):
        await rehearse(plot, StateFolder(tmp_path))
    with pytest.raises(InputError, match="cannot be killed"):
        await rehearse(plot, StateFolder(tmp_path), ServerKind.DEV, kills=1)
    with pytest.raises(ValueError, match="cannot reset a FileSet"):
        scenario(case("AA", slip={"verb": "reset", "at": "secure", "of": "FileSet"}))
    with pytest.raises(ValueError, match="can only cancel a MigrationDay"):
        scenario(case("AA", slip={"verb": "reset", "at": "secure", "of": "MigrationDay"}))
