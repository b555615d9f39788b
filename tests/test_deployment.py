"""The workers as `python worker.py` runs them, against a Temporal that they did not start."""

import asyncio
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from datetime import timedelta

from domain.parties import MIGRATION_PARTIES
from domain.working_days import monday_of
from sandbox.processes import runtime, servers
from sandbox.rehearsal import RunningWorld, surprises
from sandbox.world.world import World
from storage.reference import Reference
from storage.state_folder import StateFolder
from tests.commands import data, eventually
from tests.support import NOW, ROOT, Run, case, scenario

DONE = {"outcome": "commissioned"}
PLOT = scenario(
    *(case(group, "GSME", payment="prepayment", count=2, expect=DONE) for group in ("AA", "DA", "EA")),
    case("AA", faults={"wrong_master_key": "ESME"}, expect={"outcome": "rolled-back"}),
)


@asynccontextmanager
async def deployed(world, workers):
    """`workers` has each one's arguments."""
    day = monday_of(NOW.date()) + timedelta(days=35)
    async with servers.start(servers.ServerKind.DEV, world.home) as server, runtime.emulating(world):
        stage = RunningWorld(world, server, day, world.populate(PLOT, day, NOW))
        options = {"env": {**os.environ, "TEMPORAL_ADDRESS": server.address}, "stdout": subprocess.PIPE}
        processes = [
            await asyncio.create_subprocess_exec(sys.executable, ROOT / "worker.py", *each, **options)
            for each in workers
        ]
        try:
            for each in processes:
                assert b"Working as" in await each.stdout.readline()
            yield Run(stage, *await stage.book()), processes
        finally:
            for each in processes:
                if each.returncode is None:
                    each.terminate()
            codes = [await each.wait() for each in processes]
    assert codes == [0] * len(processes)


async def test_each_party_works_with_only_its_own_keys_and_database(tmp_path):
    with closing(World.create(StateFolder(common := tmp_path / "common"), NOW)) as world:
        for party in MIGRATION_PARTIES:
            (own := tmp_path / party / "parties").mkdir(parents=True)
            (common / "parties" / party).mkdir(exist_ok=True)
            (common / "parties" / party).rename(own / party)
            (common / "parties" / party).symlink_to(own / party)  # For the audit.
            (own.parent / "settings.toml").write_text("plain_files = true\ncallers_clock = true")
            for name in ("exchange", "endpoints", "suppliers", "authorisations", "reference.db", "reference.db-made"):
                if not (common / name).exists():
                    (common / name).mkdir()
                (own.parent / name).symlink_to(common / name)
        async with deployed(world, [("--party", each, "--home", tmp_path / each) for each in MIGRATION_PARTIES]) as (
            run,
            _,
        ):
            report = await run.finish()
    assert (list(surprises(PLOT, report)), report.incidents) == ([], [])
    assert [[each.name for each in (tmp_path / party / "parties").iterdir()] for party in MIGRATION_PARTIES] == [
        [p] for p in MIGRATION_PARTIES
    ]


async def test_two_workers_to_a_party_share_postgresql_and_sigterm_drains_one(postgresql, tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_DATABASE", postgresql)
    with closing(World.create(StateFolder(tmp_path), NOW)) as world:
        async with deployed(world, [("--home", tmp_path)] * 2) as (run, processes):
            finishing = asyncio.ensure_future(run.finish())
            while sum(bool(home.log.wan_attempts) for home in run.homes) < 3 and not finishing.done():
                await asyncio.sleep(0.1)
            processes[0].send_signal(signal.SIGTERM)
            report = await finishing
    assert (list(surprises(PLOT, report)), report.incidents) == ([], [])
    assert list(tmp_path.glob("parties/*/records.db")) == []
    monkeypatch.setenv("SMETS1_DECOMMISSIONING_DATE", "2020-01-01")
    assert data("decommission", "--home", tmp_path)["deleted_rows"]["requesting_party.migrations"] == 7


def test_a_load_on_another_machine_is_seen(world, tmp_path):
    for name in ("reference.db", "reference.db-made"):
        (tmp_path / name).symlink_to(world.home.path / name)
    before, elsewhere = world.reference.lists(), Reference(StateFolder(tmp_path))
    with closing(elsewhere.database), elsewhere.loading():
        pass
    assert eventually(lambda: world.reference.lists() is not before, 10)
