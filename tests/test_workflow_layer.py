"""Our layer over Temporal keeps what a Temporal engineer expects: types, the sandbox, and bugs that wait for a fix."""

import asyncio
import gzip
import json
import shutil
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from enum import Enum
from typing import get_args, get_type_hints

import pytest
from pydantic import BaseModel
from temporalio import activity, workflow
from temporalio.client import WorkflowExecutionStatus, WorkflowUpdateFailedError
from temporalio.worker import Worker

from activities.common.declaration import name_of
from activities.common.party import WorkerContext
from activities.common.starting import start_workflow
from domain.parties import WORKFLOW_TASK_QUEUE
from sandbox.processes import servers
from schemas import jobs, workflow_types
from schemas.workflow_types import SignalType, WorkflowType
from storage.exchange import Exchange
from storage.state_folder import StateFolder
from tests.record_histories import FOLDER
from tests.support import ROOT
from tests.users_workflow import Doubling, double
from worker import PARTY_ACTIVITIES
from workflows import registry
from workflows.common import compiled
from workflows.registry import WORKFLOWS, workflow_interceptors, workflow_runner

HUB = "06-A7-3C-91-00-00-01-01"
DEFINITIONS = {each.name: each for each in map(workflow._Definition.must_from_class, WORKFLOWS)}
WAIT = '        await self.wait_until(job.ends, "The UTRN Period")\n'
UPDATE = """
    @workflow.update
    async def add_one(self, count: int) -> int:
        return count + 1
"""


def declared(kind):
    """Return each entry of this kind in `workflow_types`, with the type of input that its annotation gives."""
    hints = get_type_hints(workflow_types)
    entries = {name: each for name, each in vars(workflow_types).items() if isinstance(each, kind)}
    return {each: get_args(hints[name])[0] for name, each in entries.items()}


def test_each_workflow_is_registered_with_the_input_that_its_run_takes():
    registered = {each.name: [input_type] for each, input_type in declared(WorkflowType).items()}
    assert registered == {name: each.arg_types or [type(None)] for name, each in DEFINITIONS.items()}


def test_each_signal_is_declared_with_the_input_that_its_handlers_take():
    for signal, input_type in declared(SignalType).items():
        handlers = [each.signals[signal.name] for each in DEFINITIONS.values() if signal.name in each.signals]
        assert {(each.arg_types or [type(None)])[0] for each in handlers} == {input_type}


def types_in(hint):
    """Yield each model and enumeration that a value of this type can hold."""
    if isinstance(hint, type) and issubclass(hint, BaseModel | Enum):
        yield hint
    fields = getattr(hint, "model_fields", {}).values()
    for inner in (*get_args(hint), *(each.annotation for each in fields)):
        yield from types_in(inner)


def test_schemas_jobs_has_every_type_in_a_workflows_input_or_result():
    hints = [hint for each in DEFINITIONS.values() for hint in (*(each.arg_types or ()), each.ret_type)]
    assert {each.__name__ for hint in hints for each in types_in(hint)} - set(jobs.__all__) == set()


def test_a_workflow_that_is_not_registered_stops_the_worker_from_starting(monkeypatch):
    monkeypatch.delitem(workflow_types.BY_NAME, "UtrnPeriod")
    with pytest.raises(TypeError, match=r"UtrnPeriod: .* schemas/workflow_types.py"):
        registry._find_workflows()


@pytest.mark.parametrize(
    ("definition", "entry", "said"),
    [
        ({"name": "UtrnPerido"}, {}, "UtrnPerido, UtrnPeriod: a workflow needs"),
        ({"cls": object}, {}, "must be a subclass of BaseWorkflow"),
        ({"arg_types": [str]}, {}, "one pydantic model"),
        ({"arg_types": [jobs.UtrnPeriodJob | None]}, {}, "one pydantic model"),
        ({"arg_types": []}, {}, "and none otherwise"),
        ({}, {"example": None}, "must have an example"),
        ({}, {"example": "{}"}, "is wrong: device_id: Field required"),
    ],
)
def test_so_does_one_whose_input_could_not_be_checked(definition, entry, said, monkeypatch):
    definitions = DEFINITIONS | {"UtrnPeriod": replace(DEFINITIONS["UtrnPeriod"], **definition)}
    monkeypatch.setattr(registry, "_definitions", definitions.values)
    monkeypatch.setitem(workflow_types.BY_NAME, "UtrnPeriod", replace(workflow_types.UTRN_PERIOD, **entry))
    with pytest.raises(TypeError, match=said):
        registry._find_workflows()


async def test_each_activity_in_a_stored_history_is_still_offered_under_its_name(world):
    context = WorkerContext(world.home, world.reference, Exchange(world.home), None, asyncio.get_running_loop())
    offered = set()
    for kind in PARTY_ACTIVITIES:
        party = kind(context)
        party.database.close()
        assert all(activity._Definition.must_from_callable(each).name == name_of(each) for each in party.activities)
        offered |= set(map(name_of, party.activities))
    stored = set()
    for path in FOLDER.glob("*.json.gz"):
        for event in json.loads(gzip.decompress(path.read_bytes()))["history"]["events"]:
            if scheduled := event.get("activityTaskScheduledEventAttributes"):
                stored.add(scheduled["activityType"]["name"])
    assert len(stored) > 80
    assert stored <= offered


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """Put a line into UtrnPeriod's `run`, in a copy of the source that only the sandbox's own imports will find."""
    shutil.copytree(ROOT / "workflows", tmp_path / "source/workflows", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.syspath_prepend(tmp_path / "source")
    path = tmp_path / "source/workflows/keys/utrn_period.py"
    source = path.read_text()
    assert WAIT in source
    return lambda line: path.write_text(source.replace(WAIT, f"        {line}\n{WAIT}"))


@asynccontextmanager
async def workflow_worker(tmp_path, *others, **options):
    """Yield a client of a server that has our workflows' worker, and no party's."""
    async with servers.start(servers.ServerKind.DEV, StateFolder(tmp_path / "home"), skips_time=False) as server:
        ours = {
            "workflows": [*WORKFLOWS, *others],
            "workflow_runner": workflow_runner(),
            "interceptors": workflow_interceptors(),
        }
        async with Worker(server.client, task_queue=WORKFLOW_TASK_QUEUE, build_id="test", **ours, **options):
            yield server.client


async def first_event(handle, attributes):
    async with asyncio.timeout(60):
        async for event in handle.fetch_history_events(wait_new_event=True):
            if event.HasField(attributes):
                return getattr(event, attributes)
    return pytest.fail(f"The workflow ended with no {attributes}.")


@pytest.mark.parametrize(
    ("bug", "said"),
    [
        ("import datetime; datetime.datetime.now()", "Cannot access datetime.datetime.now"),
        ("raise RuntimeError('a bug')", "a bug"),
    ],
    ids=["the wall clock", "RuntimeError"],
)
async def test_a_bug_in_a_workflow_fails_only_its_task_and_the_workflow_goes_on_after_the_fix(
    bug, said, plant, tmp_path
):
    job = jobs.UtrnPeriodJob(device_id=HUB, ends=datetime.now(UTC) + timedelta(days=1))
    plant(bug)
    async with workflow_worker(tmp_path) as client:
        handle = await start_workflow(client, workflow_types.UTRN_PERIOD, job, job.workflow_id)
        failed = await first_event(handle, "workflow_task_failed_event_attributes")
        assert said in failed.failure.message
        plant("pass")
        compiled._loader_of.cache_clear()  # As when the worker is started again.
        await first_event(handle, "timer_started_event_attributes")
        assert (await handle.describe()).status is WorkflowExecutionStatus.RUNNING


async def test_a_running_worker_keeps_its_workflows_when_their_files_change(plant, tmp_path):
    job = jobs.UtrnPeriodJob(device_id=HUB, ends=datetime.now(UTC) + timedelta(days=1))
    async with workflow_worker(tmp_path) as client:
        before = await start_workflow(client, workflow_types.UTRN_PERIOD, job, "before")
        await first_event(before, "timer_started_event_attributes")
        plant("return")
        after = await start_workflow(client, workflow_types.UTRN_PERIOD, job, "after")
        assert (await first_event(after, "timer_started_event_attributes")).timer_id == "1"


async def test_an_activity_is_scheduled_with_its_own_timeout_on_the_queue_of_the_s1sp_that_is_named(tmp_path):
    ended = jobs.UtrnPeriodJob(device_id=HUB, ends=datetime.now(UTC), s1sp="s1sp_east")
    async with workflow_worker(tmp_path) as client:
        brief = await start_workflow(client, workflow_types.UTRN_PERIOD, ended, "brief")
        bulk = await start_workflow(client, workflow_types.AUTHORISATION, jobs.FileJob(file="a.csv"), "bulk")
        scheduled = [await first_event(each, "activity_task_scheduled_event_attributes") for each in (brief, bulk)]
    assert [(each.task_queue.name, each.start_to_close_timeout.ToTimedelta()) for each in scheduled] == [
        ("smets1-s1sp-east", timedelta(minutes=10)),
        ("smets1-requesting-party", timedelta(hours=2)),
    ]


async def test_a_users_own_workflow_runs_untouched_on_the_same_worker(tmp_path):
    async with workflow_worker(tmp_path, Doubling, activities=[double]) as client:
        handle = await client.start_workflow(Doubling.run, id="theirs", task_queue=WORKFLOW_TASK_QUEUE)
        await handle.execute_update(Doubling.give, 21)
        assert await handle.result() == 42


async def test_an_update_that_takes_no_string_gets_its_input_and_is_refused_without_it(plant, tmp_path):
    plant("pass")
    path = tmp_path / "source/workflows/keys/utrn_period.py"
    path.write_text(path.read_text() + UPDATE)
    job = jobs.UtrnPeriodJob(device_id=HUB, ends=datetime.now(UTC) + timedelta(days=1))
    async with workflow_worker(tmp_path) as client:
        handle = await start_workflow(client, workflow_types.UTRN_PERIOD, job, job.workflow_id)
        with pytest.raises(WorkflowUpdateFailedError) as refused:
            await handle.execute_update("add_one")
        assert refused.value.cause.message == "The update add_one takes count."
        assert await handle.execute_update("add_one", 3) == 4
