"""Processes that are really killed, a disk that is really full, and a database that is really gone."""

import asyncio
import resource
from contextlib import closing, contextmanager

import psutil
import pytest

from domain.errors import InputError
from domain.parties import Party
from sandbox.world.world import World
from storage.parties import open_database
from storage.state_folder import StateFolder, write_whole
from tests.commands import data, eventually, smets1, up
from tests.support import Around, case, play, scenario


@pytest.mark.drill
def test_killed_workers_lose_no_home(tmp_path):
    homes = (
        f'[[installation]]\nname = "a"\ngroup = "{each}"\ndevices = ["GSME"]\ncount = 3\n'
        for each in ("AA", "DA", "EA")
    )
    (tmp_path / "plot.toml").write_text("".join(homes))
    assert "--server dev" in smets1("rehearse", "plot.toml", "--kill-workers", 2, code=2, cwd=tmp_path).stderr
    report = data("rehearse", "plot.toml", "--server", "dev", "--kill-workers", 2, cwd=tmp_path)
    assert (report["kills"], report["audit"]) == (2, [])
    assert [each["outcome"] for each in report["installations"]] == ["commissioned"] * 9


@pytest.mark.drill
def test_the_work_resumes_after_temporal_is_killed_and_after_all_of_up_is(tmp_path):
    with up(tmp_path) as running:
        data("authorisation", "submit", ".smets1/authorisations/sample.csv", **running.shell)
        [temporal] = psutil.Process(running.process.pid).children()
        temporal.kill()
        assert running.process.wait(120) == 2
    with up(tmp_path) as running:
        [temporal] = psutil.Process(running.process.pid).children()
        with closing(World(StateFolder(tmp_path / ".smets1"))) as world:
            eventually(lambda: any(home.log.first_dialled for home in world.estate))
        running.process.kill()
        eventually(lambda: not temporal.is_running() or temporal.status() == psutil.STATUS_ZOMBIE)
    with up(tmp_path):

        def outcomes():
            return [each["outcome"] for each in data("sandbox", "audit", cwd=tmp_path)["installations"][:5]]

        eventually(lambda: all(outcomes()), 200)
        assert outcomes() == ["commissioned"] * 5


@contextmanager
def no_room(beyond):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (beyond, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_leaves_no_half_file(tmp_path):
    (path := tmp_path / "MCF.xml").write_bytes(b"earlier")
    with pytest.raises(OSError, match="too large"), no_room(100):
        write_whole(path, bytes(1000))
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"earlier"]


async def test_a_full_disk_or_a_missing_database_only_delays(tmp_path):
    alone, failed, records = asyncio.Lock(), set(), tmp_path / "home/parties/s1sp/records.db"

    @contextmanager
    def unmounted():
        records.rename(tmp_path / "away")
        try:
            yield
        finally:
            (tmp_path / "away").rename(records)

    async def hook(info, run):
        async with alone:
            if info.attempt > 1 or info.activity_type in ("test_wan", "cut_over"):  # The devices' disk is not ours.
                return await run()
            try:
                with unmounted() if info.activity_type == "secure_devices" else no_room(0):
                    return await run()
            except Exception:
                failed.add(info.activity_type)
                raise

    plot = scenario(case("EA", expect={"outcome": "commissioned", "migration_headers": 1}))
    assert (await play(plot, tmp_path, Around(hook))).incidents == []
    assert {"issue_common_file", "collect_files", "install_devices", "secure_devices", "record_outcome"} <= failed


def test_a_lost_database_is_not_made_afresh(world):
    open_database(world.home, Party.S1SP).close()
    world.home.database(Party.S1SP).unlink()
    with pytest.raises(InputError, match="lost or empty"):
        open_database(world.home, Party.S1SP)
