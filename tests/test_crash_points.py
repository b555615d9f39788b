"""A crash or a timeout at any boundary loses no key, reuses no counter, and changes no result."""

import asyncio
import re
from collections import Counter

import pytest
from sqlalchemy import select

from activities.s1sp.session.home_session import HomeSession
from domain.parties import Party
from sandbox.rehearsal import result_of, surprises
from storage.tables.mail import Receipt
from tests.crashes import Boundaries, Snapshot, hubs_at_rest, lost_keys
from tests.support import HOUR, REQUESTING_PARTY, Around, case, scenario, steps, under_way
from tests.test_recovery import STRANDED, recover

CHANGES_DEVICES = {"install_devices", "check_devices", "secure_devices", "restore_devices", "renew_keys"}
RENEWAL = 30
"""A renewal repeats itself for each association of each device. This many boundaries go well into the repeats."""
DONE = {"outcome": "commissioned", "failed_steps": [], "migration_headers": 1, "cutover_attempts": 1}
BACK = {"outcome": "rolled-back", "controlled_by": "smso", "migration_headers": 1}
HOMES = {
    "DLMS": case("CB", payment="prepayment", expect=DONE),
    "TLS": case("EA", payment="prepayment", expect=DONE),
    "SUA": case("DA", "GSME", payment="prepayment", expect=DONE),
    "DLMS rollback": case("AA", "PPMID", faults={"not_whitelisted": "PPMID"}, expect=BACK),
    "TLS rollback": case("EB", faults={"wrong_master_key": "ESME"}, expect=BACK),
    "lossy": case("EA", faults={"message_loss": 0.05, "key_change_reply_lost": "ESME"}, expect=DONE),
}


def plain(result):
    """Without its time, or whether a failure would be tried again."""
    return re.sub(r"datetime\.datetime\((?:[^()]|\(\w*\))*\)|(?<=failure=None, )try_again=\w+", "", repr(result))


class Trial:
    """Runs each activity once for each of its boundaries, from the same start, before the workflow hears of it."""

    def __init__(self, monkeypatch, names):
        self.boundaries, self.names = Boundaries(monkeypatch), names
        self.world, self.places, self.faults = None, Counter(), []
        self._alone = asyncio.Lock()

    async def hook(self, info, run):
        async with self._alone:
            if self.world is None or not self.names(info.activity_type):
                return await run()
            await hubs_at_rest(self.world)
            start = Snapshot(self.world, self.boundaries)
            undisturbed = await run()
            for disturb in (self._crash, self._stall) if info.activity_type in CHANGES_DEVICES else (self._crash,):
                for number in range(1, RENEWAL if info.activity_type == "renew_keys" else 1000):
                    await hubs_at_rest(self.world)
                    start.restore()
                    place, result = await disturb(run, number)
                    if place is None:
                        break
                    lost = info.activity_type in CHANGES_DEVICES and lost_keys(self.world)
                    if lost or plain(result) != plain(undisturbed):
                        self.faults.append((info.activity_type, disturb.__name__, number, place, result, lost))
                    self.places[info.activity_type, place] += 1
            await hubs_at_rest(self.world)
            start.restore()
            return await self._crash_again_and_again(run)

    async def _crash(self, run, number):
        place = await self.boundaries.crash(run, number)
        return place, place and await run()

    async def _stall(self, run, number):
        return await self.boundaries.stall(run, number)

    async def _crash_again_and_again(self, run):
        """What the workflow goes on from has been through crashes too."""
        number = 1
        while await self.boundaries.crash(run, number):
            number += 1 + number // 3
        return await run()


async def go_through(trial, home, tmp_path, renewal=False):
    plot = scenario(home)
    async with under_way(plot, tmp_path, Around(trial.hook)) as run:
        trial.world = run.world
        report = await run.finish()
        if renewal:
            renewed = await result_of(run.workflow(f"key-renewal-{REQUESTING_PARTY}_1-{run.homes[0].chf}"))
            assert renewed == {"not_renewed": []}
        assert trial.faults == []
        assert trial.boundaries.reused == []
        assert list(surprises(plot, run.report())) == []
        # If a crash hides the refusal of a master key, no later refusal proves that the meter lacks it.
        may_be_in_doubt = "wrong_master_key" in home["faults"]
        assert steps(report) in ([], ["15.10.2"] * may_be_in_doubt)
        with run.records(Party.S1SP) as session:
            names = session.scalars(select(Receipt.name)).all()
        assert len(names) == len(set(names)) == (3 if home["group"] == "DA" else 4)


@pytest.mark.sweep
@pytest.mark.parametrize("family", HOMES)
async def test_work_on_devices_survives_a_crash_or_a_timeout_at_every_boundary(family, tmp_path, monkeypatch):
    names = CHANGES_DEVICES - ({"renew_keys"} if family != "DLMS" else set())
    names -= {"install_devices"} if family == "lossy" else set()
    trial = Trial(monkeypatch, (names | {"cut_over", "hand_back", "delete_keys"}).__contains__)
    await go_through(trial, HOMES[family], tmp_path, renewal=family == "DLMS")
    changing = "restore_devices" if "rollback" in family else "secure_devices"
    assert trial.places[changing, "after a device has acted"] >= 2


async def test_files_and_requests_take_effect_once_after_a_crash_at_every_boundary(tmp_path, monkeypatch):
    trial = Trial(monkeypatch, lambda name: name not in CHANGES_DEVICES)
    await go_through(trial, case("AA", "GSME", expect=DONE), tmp_path)
    assert {("issue_common_file", "after a delivery"), ("commission_devices", "before a commit")} <= set(trial.places)


async def test_a_recovery_survives_a_crash_at_every_boundary(tmp_path, monkeypatch):
    ours = {"find_stuck_homes", "examine_devices", "reopen_homes", "close_dead_ends", "find_standings"}
    trial = Trial(monkeypatch, (ours | {"confirm_way_back", "release_closed_hub"}).__contains__)
    async with under_way(scenario(STRANDED["closed hub"]), tmp_path, Around(trial.hook)) as run:
        await run.advance(HOUR)
        trial.world = run.world
        stuck = asyncio.ensure_future(recover(run, run.homes, way="back"))
        while not stuck.done():  # Its SIM still will not move, and the tries are minutes apart.
            await asyncio.wait([stuck], timeout=0.5)
            await run.advance(await run.now() - run.start + HOUR / 6)
        assert stuck.result()["left"] == 1
        run.world.fix()
        assert (await recover(run, run.homes, way="forward"))["left"] == 0
        [home] = run.report().installations
    assert (trial.faults, trial.boundaries.reused, home.outcome, home.migration_headers) == ([], [], "commissioned", 2)
    assert {"reopen_homes", "confirm_way_back", "release_closed_hub"} <= {name for name, _ in trial.places}


async def test_the_trial_catches_a_key_that_is_sent_before_it_is_stored(tmp_path, monkeypatch):
    save = HomeSession.save

    def careless(visit):
        if not any(each.pending for device in visit.ring.devices.values() for each in device.credentials.values()):
            save(visit)

    monkeypatch.setattr(HomeSession, "save", careless)
    trial = Trial(monkeypatch, {"secure_devices"}.__contains__)
    async with under_way(scenario(case("EA")), tmp_path, Around(trial.hook)) as run:
        trial.world = run.world
        await run.advance(HOUR)
    assert trial.faults
