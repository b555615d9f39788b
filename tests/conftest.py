import asyncio
import gc
import logging
import os
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from hypothesis import settings

import drills.servers
from domain.working_days import start_of
from sandbox import live, rehearsal
from sandbox.world.world import World
from storage.state_folder import StateFolder
from tests.commands import own_temporal, temporal, wait_for_days, worker
from tests.desk import desk_of
from tests.servers import need, open_folder
from tests.service_desk import service_desk_of
from tests.support import NOW, case, scenario

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

LONGEST_TEST = timedelta(minutes=4)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol():
    """Many tests book homes for today, so one that might span midnight waits for it. Its time limit starts after."""
    now = datetime.now(UTC)
    left = start_of(now.date()) + timedelta(days=1) - now
    if left < LONGEST_TEST:
        time.sleep(left.total_seconds() + 1)
    return (yield)


@pytest.fixture(autouse=True, scope="session")
def _no_outside_settings():
    for name in [name for name in os.environ if name.startswith(("SMETS1_", "TEMPORAL_"))]:
        del os.environ[name]


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """As in a worker. On a busy machine, going through all that pytest holds can outlast a workflow task's 2 s."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Keys and reference data, with nothing running."""
    with closing(World.create(StateFolder(tmp_path_factory.mktemp("world")), NOW, seed=7)) as made:
        yield made


@contextmanager
def logged_to(path):
    root, level = logging.getLogger(), logging.getLogger().level
    with closing(logging.FileHandler(path)) as handler:
        root.addHandler(handler)
        root.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            root.setLevel(level)
            root.removeHandler(handler)


@pytest.fixture(scope="session")
def evidence(tmp_path_factory):
    """What a rehearsal of all three device families leaves behind."""
    folder = tmp_path_factory.mktemp("rehearsed")
    plot = scenario(
        case("AA", "GSME", "PPMID", "IHD", "CAD", payment="prepayment"),
        case("AA", name="invalid", faults={"revoked_certificate": "ESME"}),
        case("AA", name="rolled-back", faults={"wrong_master_key": "ESME"}),
        case("BA", commissioned_by="supplier"),
        case("DA", "GSME", payment="prepayment"),
        case("EA", "GSME"),
    )
    home = StateFolder(folder / "home")
    with logged_to(folder / "log"):
        report = asyncio.run(rehearsal.rehearse(plot, home, evidence_to=folder / "evidence"))
    return SimpleNamespace(folder=folder / "evidence", home=home, report=report, log=folder / "log")


@pytest.fixture(scope="module")
def migrated(tmp_path_factory):
    """The user's own Temporal and a worker, both still running, and the sample migrated by them."""
    folder = tmp_path_factory.mktemp("migrated")
    home = StateFolder(folder / ".smets1")
    live.init(home, None, replace=False)
    with own_temporal(folder) as server, worker(**server.shell):
        start = ("workflow", "start", "--task-queue", "smets1", "--type", "Authorisation", "--workflow-id", "sample")
        temporal(*start, "--input", '{"file": "authorisations/sample.csv"}', **server.shell)
        wait_for_days("sample", timeout=180, **server.shell)
        yield SimpleNamespace(home=home, **vars(server))


@pytest.fixture
async def desk(world):
    async with desk_of(world) as ready:
        yield ready


@pytest.fixture(scope="module")
def _service_desk(world):
    with service_desk_of(world) as ready:
        yield ready


@pytest.fixture
def dcc(_service_desk):
    """For requests to migrated homes, with no Temporal. Its time is NOW, and no post is waiting."""
    _service_desk.clear()
    return _service_desk


@pytest.fixture
def postgresql():
    """The URL of an empty database, on a server of its own."""
    need("initdb")
    with open_folder() as folder, drills.servers.postgresql(folder / "postgresql") as server:
        yield server.url()
