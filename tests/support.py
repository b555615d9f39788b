"""Ways for a test to build a world, run it, and step in at a chosen moment."""

import asyncio
import os
import shutil
import sys
import tomllib
from contextlib import asynccontextmanager, closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from temporalio import activity
from temporalio.worker import ActivityInboundInterceptor, Interceptor

from activities.common.party import WorkerContext
from activities.requesting_party.checks.sites import draft
from devices.emulator.smso import Smso
from domain.parties import FILE_SIGNERS, Party
from sandbox import rehearsal
from sandbox.processes.servers import ServerKind
from sandbox.scenario import Scenario
from sandbox.world import catalogue, suppliers
from schemas.payloads.activities import HomeTask
from schemas.rpc.calls import DeviceIds
from security.signatures import sign
from storage.exchange import Exchange
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.requesting_party import Consent
from workflows.common import runner

ROOT = Path(__file__).parent.parent
NOW = datetime.now(UTC)
"""When the run began, which may be yesterday. A test of what goes by the real clock must ask that clock."""
HOUR = timedelta(hours=1)
REQUESTING_PARTY = catalogue.PARTY_IDS[Party.REQUESTING_PARTY]


def missing(what):
    """CI has everything, so there a test may not be skipped."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def shared(path):
    found = ROOT.parent / "shared" / path
    return found if found.exists() else missing(f"../shared/{path}, which is not part of the project")


def program(*names):
    found = (shutil.which(name, path=path) for name in names for path in (Path(sys.executable).parent, None))
    return next(filter(None, found), None) or missing(f"the program {names[0]}")


def case(group, *devices, name=None, expect=None, faults=None, **keys):
    return {
        "name": name or group,
        "group": group,
        "devices": devices,
        "faults": faults or {},
        "expect": expect or {},
        **keys,
    }


def scenario(*cases, **faults):
    return Scenario.model_validate({"seed": 1, "installation": cases, "faults": faults})


async def play(plot, tmp_path, *interceptors):
    """Rehearse, and hold the result to the scenario's expectations and to the audit."""
    report = await rehearsal.rehearse(plot, StateFolder(tmp_path / "home"), interceptors=interceptors)
    assert list(rehearsal.surprises(plot, report)) == []
    assert report.audit == []
    return report


@asynccontextmanager
async def under_way(plot, tmp_path, *interceptors, server="test"):
    """A world whose homes are booked. Time moves only by `advance`, or by `finish`."""
    async with rehearsal.staged(
        plot, StateFolder(tmp_path / "home"), ServerKind(server), interceptors=interceptors
    ) as stage:
        yield Run(stage, *await stage.book())


class Run:
    def __init__(self, stage, roots=(), days=()):
        self.roots = roots
        self.stage, self.days, self.world, self.client = stage, days, stage.world, stage.server.client
        self.start = datetime.combine(stage.day, datetime.min.time(), UTC)

    async def now(self):
        return await self.stage.server.now()

    async def advance(self, to):
        """To this long after the migration day begins.

        Stop well short of any timer that the test then cancels. If it fires just then, the test server hangs.
        """
        await self.stage.server.skip_to(self.start + to, within=timedelta(minutes=2))

    async def wait(self):
        """For the days to end, which must need no timer."""
        await asyncio.wait_for(self.stage.wait_for(self.days), 120)
        return self.report()

    async def finish(self):
        """On the test server nothing can follow this, as its clock then runs on by years."""
        await self.stage.let_time_skip(self.days)
        await self.stage.wait_for(self.days)
        return self.report()

    def report(self):
        report = self.stage.report()
        assert report.audit == []
        return report

    @property
    def homes(self):
        return list(self.world.estate)

    def workflow(self, workflow_id):
        return self.client.get_workflow_handle(workflow_id)

    @contextmanager
    def records(self, party):
        with closing(open_database(self.world.home, party)) as database, database.write() as session:
            yield session


class Around(Interceptor):
    """Runs `hook(info, run)` in place of each activity. `run` is the activity.

    So that it can step in at any stage, no activity goes on to the next one, unless `stage_by_stage` is false.
    """

    def __init__(self, hook, *, stage_by_stage=True):
        self.hook, self.stage_by_stage = hook, stage_by_stage

    def intercept_activity(self, next):
        hook, stage_by_stage = self.hook, self.stage_by_stage

        class Hooked(ActivityInboundInterceptor):
            async def execute_activity(self, input):
                if stage_by_stage and isinstance(input.args[0], HomeTask):
                    input.args = [changed(input.args[0], then=())]
                return await hook(activity.info(), lambda: self.next.execute_activity(input))

        return Hooked(next)


async def events_of(run, workflow_id):
    return (await run.workflow(workflow_id).fetch_history()).events


def timers_in(events):
    """Each timer's label, its length, and whether it fired."""
    fired = {each.timer_fired_event_attributes.started_event_id for each in events}
    return [
        (
            each.user_metadata.summary.data.decode().strip('"'),
            each.timer_started_event_attributes.start_to_fire_timeout.ToTimedelta(),
            each.event_id in fired,
        )
        for each in events
        if each.HasField("timer_started_event_attributes")
    ]


def steps(report):
    return [incident.step for incident in report.incidents]


def services(world):
    """For a party that is called directly, with no Temporal."""
    return WorkerContext(world.home, world.reference, Exchange(world.home), None, None)


def add_home(world, *arguments, **keys):
    """Add a home, and return it and its description in an MCF."""
    plot = scenario(case(*arguments, **keys))
    world.populate(plot, NOW.date(), NOW)
    home = world.estate.find(world.estate.last_chf()).home
    [known] = Smso(world.estate, world.reference, None, None).describe_homes(DeviceIds(ids=(home.chf,)), NOW).homes
    rows = suppliers.rows(home, plot.installation[0], NOW.date(), world.manifest.certificates, {})
    consents = [Consent(supplier="", commissioned_by_dcc=True, row=row) for _, row in rows]
    return home, draft(known, consents, world.reference.lists()).site


def signed(world, file, signer=None):
    party, role = FILE_SIGNERS[file.file_type]
    return sign(file.to_element(), signer or world.home.keys(party).signer(role))


def changed(model, **changes):
    """A copy with fields changed. `esme__detail__model="X"` reaches inside."""
    for path, value in changes.items():
        name, _, rest = path.partition("__")
        model = model.model_copy(update={name: changed(getattr(model, name), **{rest: value}) if rest else value})
    return model


def set_in_workflows(monkeypatch, module, name, value):
    """Change a name in a workflow's module. The sandbox would import the module afresh, so it is passed through."""
    monkeypatch.setattr(runner, "_PASSED_THROUGH", (*runner._PASSED_THROUGH, "workflows"))
    monkeypatch.setattr(module, name, value)


def source_files():
    """Return the Python files that are installed, but for the database migrations."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    tops = [ROOT / each for each in project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]]
    files = [path for top in tops for path in (top.rglob("*.py") if top.is_dir() else [top])]
    return sorted(path for path in files if "migrations" not in path.parts)
