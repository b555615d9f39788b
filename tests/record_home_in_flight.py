"""Store a home whose workers stopped in mid-migration, with its journal and an earlier backup. Its keys guard nothing.

Run `python -m tests.record_home_in_flight RELEASE`, which writes `tests/homes/in-flight/RELEASE.tar.xz`. To record by
an earlier release's code, copy this file into the `tests/` of that release, run it there, and copy the archive back.
That is why it imports by the released names.
"""

import asyncio
import os
import sys
import tarfile
import tempfile
import threading
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

from temporalio import activity
from temporalio.testing import ActivityEnvironment

from activities.rotation import rotate_storage_keys
from activities.s1sp.keys.activities import KeyUpkeepActivities
from devices.drivers import operations
from domain.replacement import Action, Step
from sandbox import rehearsal
from sandbox.servers import Kind
from sandbox.world import World
from schemas import duis
from schemas.resealing import Page
from security import vault
from storage import backups
from storage.home import Home
from tests import record_home
from tests.service_desk import DAY, daily_read
from tests.smets2_desk import smets2_desk_of
from tests.support import HOUR, NOW, Around, Run, case, scenario
from tests.test_services import adjust
from tests.users import DSP

FOLDER = record_home.FOLDER / "in-flight"
PLOT = scenario(
    case("BA", name="commissioned", payment="prepayment"),
    case("DA", name="vending", payment="prepayment"),
    case("AA", "GSME", name="second key unconfirmed"),
    case("EA", "GSME", name="master key changed"),
    case("DA", name="rotated"),
    case("CB", name="installed"),
)
STOPS_BEFORE = {"rotated": "commission_hub", "installed": "secure_devices"}
"""The activity that each of these homes never begins."""
STOPS_AT_KEY = {"second key unconfirmed": 2, "master key changed": 2}
"""How many key transfers each of these homes' devices take. The S1SP never learns what came of the last."""
STOPPED_AFTER = 3 * HOUR
"""Nothing in the stored home is later than this, counted from the start of its migration day."""


class Stopper:
    """Holds each home that is to be in flight at its place, as if its worker had been killed there."""

    def __init__(self):
        self.names, self.keys_sent = {}, {}
        self.stopped, self.over = set(), threading.Event()
        self._transfer = operations.transfer_keys

    async def step_in(self, info, run):
        name = self.names.get(info.workflow_id)
        if STOPS_BEFORE.get(name) == info.activity_type:
            await asyncio.to_thread(self._stop, name)
        return await run()

    def transfer_keys(self, *arguments):
        name = self.names.get(activity.info().workflow_id)
        self._transfer(*arguments)
        self.keys_sent[name] = self.keys_sent.get(name, 0) + 1
        if STOPS_AT_KEY.get(name) == self.keys_sent[name]:
            self._stop(name)

    def _stop(self, name):
        self.stopped.add(name)
        self.over.wait()
        raise OSError("the worker has stopped")


async def migrate_in_part(folder):
    """Back the home up before anything is authorised, and migrate until each home has ended or is held."""
    stopper = Stopper()
    with patch.object(operations, "transfer_keys", stopper.transfer_keys):
        hook = Around(stopper.step_in)
        async with rehearsal.staged(PLOT, Home(folder / "home"), Kind.TEST, interceptors=[hook]) as stage:
            stopper.names = {f"installation-{each.chf}": each.name for each in stage.world.estate}
            backups.back_up(stage.world.home, folder / "backup", NOW)
            run = Run(stage, *await stage.book())
            try:
                await run.advance(timedelta(seconds=1))
                async with asyncio.timeout(90):
                    while len(stopper.stopped) + ended(stage) < len(PLOT.installation):
                        await asyncio.sleep(0.5)
            finally:
                stopper.over.set()
    return run.start


def ended(stage):
    return sum(each.outcome is not None for each in stage.report().installations)


def use_the_services(world, now):
    """Do what puts the other kinds of entry into the journal: a top-up, a command, a schedule and a SMETS2+ key."""
    homes = {each.name: each for each in world.estate}
    with smets2_desk_of(world) as dcc:
        dcc.now = now
        for name in ("commissioned", "vending"):
            meter = homes[name].devices["ESME"].id
            assert dcc.ask(meter, duis.TopUp(utrn=f"{700:020d}"), command_variant=2).says in ("I0", "S1UT")
        meter = homes["commissioned"].devices["ESME"].id
        assert dcc.ask(meter, adjust(1000), command_variant=4).says == "I0"
        tomorrow = now.date() + DAY  # With no last day, each day of the archive's age would be a run to catch up on.
        assert dcc.send(DSP, daily_read(meter, tomorrow, last_day=tomorrow)).says == "I0"
        renew_a_smets2_key(dcc)
        reseal(dcc)


def renew_a_smets2_key(dcc):
    home, request = dcc.fit(), b""
    for action in (Action.MAKE_SIGNING_KEY, Action.CERTIFY_SIGNING_KEY):
        dcc.now += HOUR / 4
        body = home.writer(Step(action=action, device="ESME"), dcc.now).body(request)
        said = dcc.said(dcc.ask(home.esme, body))
        assert said.succeeded
        request = getattr(said.reply, "der", b"")


def reseal(dcc):
    environment = ActivityEnvironment()
    environment.info = replace(environment.info, started_time=dcc.now)
    rotate_storage_keys(dcc.world.home, ["s1sp"], use=True)
    environment.run(KeyUpkeepActivities(dcc.s1sp).reseal_keyrings, Page(storage_keys={"s1sp": 2}))


def record(path):
    settings = {"SMETS1_POLICY__FILE_SET_SIZE": "1", "SMETS1_POLICY__BUSY_FILE_SETS": "10"}
    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.dict(os.environ, settings),
        patch.object(vault, "LOOKS_EVERY", 0),
    ):
        folder = Path(scratch)
        start = asyncio.run(migrate_in_part(folder))
        with closing(World(Home(folder / "home"))) as world:
            use_the_services(world, start + HOUR)
        (folder / "stopped-at").write_text((start + STOPPED_AFTER).isoformat())
        path.parent.mkdir(parents=True, exist_ok=True)
        with tarfile.open(path, "w:xz") as archive:
            for name in ("home", "backup", "stopped-at"):
                archive.add(folder / name, name, filter=record_home.anonymous)


if __name__ == "__main__":
    [release] = sys.argv[1:]
    record(FOLDER / f"{release}.tar.xz")
