"""File sets that were made elsewhere, and days that are too big for one workflow."""

import pytest
from temporalio.client import WorkflowFailureError, WorkflowUpdateFailedError

from domain.devices import Network
from sandbox.actors.file_faults import tampered
from sandbox.actors.other_requesting_party import make_file_set
from sandbox.rehearsal import result_of
from tests.support import HOUR, NOW, case, play, scenario, set_in_workflows, under_way
from workflows import migration_day


async def start(run, *paths):
    return await run.client.start_workflow(
        "FileSet", {"files": list(map(str, paths))}, id="outside", task_queue="smets1"
    )


@pytest.mark.parametrize("group", ["DA", "EA"])
async def test_a_large_set_is_run_in_parts_and_only_once(tmp_path, monkeypatch, group):
    monkeypatch.setenv("SMETS1_POLICY__FILE_SET_SIZE", "2")
    async with under_way(scenario(case("AA")), tmp_path) as run:
        plot = scenario(case(group, count=2), case(group, faults={"already_in_inventory": "ESME"}))
        *first, mef = make_file_set(run.world, plot, tmp_path, NOW)
        (altered := tmp_path / "altered.xml").write_bytes(tampered(mef.read_bytes()))
        handle = await start(run, *first)
        for wrong, cause in ((altered, "5.9.2"), (first[0], "must be an MGF or MEF")):
            with pytest.raises(WorkflowUpdateFailedError) as refusal:
                await handle.execute_update("hand_in", str(wrong))
            assert cause in refusal.value.cause.message
        await handle.execute_update("hand_in", str(mef))
        assert (await result_of(handle))["outcomes"] == {"commissioned": 2, "not-started": 1}
        assert run.report().installations[-1].failed_steps == ["5.10.4"]
        with pytest.raises(WorkflowFailureError) as failure:
            await result_of(await start(run, *first, mef))
        assert "has been used" in failure.value.cause.message


async def test_a_set_that_is_never_complete_rolls_back_what_its_maker_cut_over(tmp_path):
    async with under_way(scenario(case("AA")), tmp_path) as run:
        mcf, *_ = make_file_set(run.world, scenario(case("AA", count=2)), tmp_path, NOW)
        site = run.world.estate.find(run.homes[1].chf)
        site.home.network = Network.DCC
        site.save()
        handle = await start(run, mcf)
        await run.advance(-HOUR)
        assert (await result_of(handle))["outcomes"] == {"rolled-back": 1, "not-started": 1}
        assert [home.controlled_by for home in run.report().installations] == ["smso"] * 3


async def test_a_day_with_many_file_sets_is_run_in_shifts(tmp_path, monkeypatch):
    for name in ("FILE_SET_SIZE", "FILE_SETS_TO_A_SHIFT", "BUSY_FILE_SETS"):
        monkeypatch.setenv(f"SMETS1_POLICY__{name}", "1")
    done = {"outcome": "commissioned"}
    plot = scenario(case("EA", faults={"hub_silent_for": "3h"}, expect=done), case("EA", count=2, expect=done))
    assert (await play(plot, tmp_path)).incidents == []


async def test_a_shift_that_has_handed_over_hears_no_more_of_its_homes_resubmissions(tmp_path, monkeypatch):
    for name, value in {"FILE_SET_SIZE": 2, "FILE_SETS_TO_A_SHIFT": 1, "BUSY_FILE_SETS": 1, "CANARY": 0}.items():
        monkeypatch.setenv(f"SMETS1_POLICY__{name}", str(value))
    sleeper, unviable = case("EA", faults={"hub_silent_for": "100h"}), case("EA", faults={"missing_imsi": True})
    async with under_way(scenario(sleeper, unviable, case("EA")), tmp_path) as run:
        await run.advance(80 * HOUR)
        assert [each.migration_headers for each in run.report().installations] == [1, 2, 1]
        events = (await run.workflow(run.days[0]).fetch_history()).events
        signals = [each.workflow_execution_signaled_event_attributes.signal_name for each in events]
        assert signals.count("homes_booked") == 1  # The Authorisation's.


async def test_a_shift_whose_history_is_full_hands_over(tmp_path, monkeypatch):
    for name in ("FILE_SET_SIZE", "BUSY_FILE_SETS"):
        monkeypatch.setenv(f"SMETS1_POLICY__{name}", "1")
    set_in_workflows(monkeypatch, migration_day, "_FULL_HISTORY", 30)
    async with under_way(scenario(case("EA", count=3)), tmp_path) as run:
        assert [each.outcome for each in (await run.finish()).installations] == ["commissioned"] * 3
        assert (await result_of(run.workflow(run.days[0])))["next_day"] == f"{run.days[0]}-shift-2"


async def test_a_day_withdraws_a_home_by_its_hub_and_nothing_else(tmp_path):
    async with under_way(scenario(case("AA", count=2)), tmp_path) as run:
        day = run.workflow(run.days[0])
        with pytest.raises(WorkflowUpdateFailedError):
            await day.execute_update("withdraw", "the first")
        assert (await day.execute_update("withdraw", run.homes[0].chf))["count"] == 1
        assert (await day.query("progress"))["waiting"][0]["until"].startswith(str(run.stage.day))
        assert [home.outcome for home in (await run.finish()).installations] == ["not-started", "commissioned"]
