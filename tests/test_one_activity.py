"""A healthy home passes the S1SP's stages in one activity. It is as safe as when each has its own."""

import json
from datetime import timedelta

import pytest

from activities.s1sp.migration import hub_commissioning
from schemas.payloads.workflows import Stage
from tests.support import HOUR, Around, case, scenario, set_in_workflows, under_way
from tests.test_crash_points import DONE, Trial
from workflows.installation import state


def activities_of(events):
    scheduled = (each.get("activityTaskScheduledEventAttributes") for each in events)
    return [each["activityType"]["name"] for each in scheduled if each]


def test_a_healthy_home_has_four_activities_and_two_changes_of_its_labels(evidence):
    home = evidence.report.installations[0]
    [path] = (evidence.folder / "histories").glob(f"installation-{home.chf}*")
    events = json.loads(path.read_text())["events"]
    assert activities_of(events) == ["cut_over", "test_wan", "commission_devices", "record_outcome"]
    assert sum("upsertWorkflowSearchAttributesEventAttributes" in each for each in events) == 2


async def test_a_home_that_is_cancelled_while_its_activity_waits_gets_no_new_key(tmp_path):
    async def cancel_first(info, activity):
        if info.activity_type in ("test_wan", "secure_devices") and info.workflow_id not in cancelled:
            cancelled.add(info.workflow_id)
            await run.workflow(info.workflow_id).cancel()
        return await activity()

    cancelled, plot = set(), scenario(case("AA"), case("EA"))
    async with under_way(plot, tmp_path, Around(cancel_first, stage_by_stage=False)) as run:
        before = [[each.secrets.all for each in home.devices.values()] for home in run.homes]
        report = await run.finish()
        assert [[each.secrets.all for each in home.devices.values()] for home in run.homes] == before
    assert [(each.outcome, each.failed_steps) for each in report.installations] == [("rolled-back", ["cancelled"])] * 2


@pytest.mark.parametrize("group", ["AA", "EA"])
async def test_a_second_attempt_finishes_what_the_first_began_though_the_hub_has_gone(tmp_path, monkeypatch, group):
    def add_and_die(visit, task):
        add(visit, task)
        if not died:
            died.append(site := run.world.estate.find(task.home.chf))
            site.home.faults = site.home.faults.model_copy(update={"hub_silent_for": timedelta(days=90)})
            site.save()
            raise OSError("the worker has died")

    died, add = [], hub_commissioning._add_to_inventory
    monkeypatch.setattr(hub_commissioning, "_add_to_inventory", add_and_die)
    async with under_way(scenario(case(group)), tmp_path) as run:
        await run.advance(HOUR)
        assert ([each.outcome for each in run.stage.report().installations], len(died)) == (["commissioned"], 1)


@pytest.mark.drill
@pytest.mark.parametrize("group", ["AA", "EA"])
async def test_it_survives_a_crash_or_a_timeout_at_every_boundary(tmp_path, monkeypatch, group):
    monkeypatch.setattr("tests.test_crash_points.CHANGES_DEVICES", {"test_wan"})
    monkeypatch.setattr("tests.test_crash_points.plain", lambda done: [each.failure for each in done.then.values()])
    trial = Trial(monkeypatch, {"test_wan"}.__contains__)
    async with under_way(scenario(case(group, expect=DONE)), tmp_path, Around(trial.hook, stage_by_stage=False)) as run:
        trial.world = run.world
        [home] = (await run.finish()).installations
    assert (trial.faults, trial.boundaries.reused, home.outcome) == ([], [], "commissioned")
    assert trial.places["test_wan", "after a device has acted"] >= 2


async def test_a_schedule_that_would_fill_the_history_goes_on_in_a_new_run(tmp_path, monkeypatch):
    async def interrupt_each_retry(info, activity):
        """Each interruption goes back to the workflow, and so into its history."""
        if info.activity_type == "test_wan" and info.attempt > 1:
            raise OSError("the disk is away")
        return await activity()

    set_in_workflows(monkeypatch, state, "_FULL_HISTORY", 150)
    monkeypatch.setenv("SMETS1_POLICY__WAN_TEST__AA", '{"rounds": 30, "period": "1h"}')
    plot = scenario(*(case("AA", faults={"hub_silent_for": each}) for each in ("forever", "25h30m")))
    async with under_way(plot, tmp_path, Around(interrupt_each_retry, stage_by_stage=False)) as run:
        await run.advance(29.5 * HOUR)
        assert [each.outcome for each in run.stage.report().installations] == [None, "commissioned"]
        events = (await run.workflow(f"installation-{run.homes[0].chf}").fetch_history()).events
        assert events[0].workflow_execution_started_event_attributes.continued_execution_run_id
        assert len(events) < 200
        await run.advance(31 * HOUR)
        assert [each.outcome for each in run.report().installations] == ["rolled-back", "commissioned"]


async def test_a_home_that_waits_long_at_a_gate_is_listed_so(tmp_path):
    async with under_way(scenario(case("AA"), withhold_file="MEF"), tmp_path) as run:
        await run.advance(HOUR)
        found = await run.workflow(f"installation-{run.homes[0].chf}").describe()
        assert found.search_attributes["Stage"] == ["waiting for the file set"]


@pytest.mark.parametrize(
    ("delayed", "stage"), [("issue_group_file", Stage.CUT_OVER), ("issue_commissioning_file", Stage.INSTALLED)]
)
async def test_a_home_whose_file_set_meets_an_outage_is_listed_as_waiting_for_it(tmp_path, delayed, stage):
    async def fail(info, activity):
        if info.activity_type == delayed:
            raise OSError("the disk is full")
        return await activity()

    async with under_way(scenario(case("AA")), tmp_path, Around(fail)) as run:
        await run.advance(HOUR)
        found = await run.workflow(f"installation-{run.homes[0].chf}").describe()
        assert found.search_attributes["Stage"] == [stage]
