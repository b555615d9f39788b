"""What a restore does to Users' schedules, critical requests and firmware, and to keys that were destroyed."""

import itertools
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest
from temporalio.testing import ActivityEnvironment

from activities.dco.activities import Dco
from activities.dsp import scheduling
from activities.duis.requests.schedules import DeleteSchedule, ReadSchedule
from activities.s1sp.duis import firmware
from activities.s1sp.duis.request_call import RequestCall
from activities.s1sp.keys.retirement import KeyRetirementActivities
from activities.s1sp.session.keyring import keyring_of
from domain.replacement import Action, ReplacementStep
from operations.reconciliation.records import reconcile_records
from sandbox.world.firmware import release
from schemas.duis import requests as duis
from schemas.payloads.services import TransferTask
from storage import backups
from storage.tables.dco import MefDetails
from storage.tables.s1sp import UtrnPeriodRecord
from tests.service_desk import DAY, daily_read, service_desk_of, set_faults
from tests.smets2_desk import smets2_desk_of
from tests.support import HOUR, NOW
from tests.test_firmware import distribute
from tests.test_schedules import MORNING, TOMORROW, issue
from tests.test_services import adjust
from tests.users import DSP

_hours = itertools.count()


@contextmanager
def restored(world, backup, desk_of=service_desk_of):
    backups.restore(world.home, backup, NOW + next(_hours) * HOUR)
    reconcile_records(world.home, NOW)
    with desk_of(world) as dcc:
        yield dcc


def test_schedules_that_were_made_or_ended_since_the_backup_stay_so_and_no_id_is_used_again(world, tmp_path):
    def schedule(meter, **keys):
        return dcc.send(DSP, daily_read(meter, TOMORROW, **keys))["DSPScheduleID"]

    with service_desk_of(world) as dcc:
        home, leaving = dcc.home("AA"), dcc.home("AA")
        kept, deleted = schedule(home.esme), schedule(home.esme)
        schedule(leaving.esme)
        backups.back_up(world.home, tmp_path, NOW)
        made, run_out, brief = schedule(home.esme), schedule(home.esme, last_day=TOMORROW), schedule(home.esme)
        for each in (deleted, brief):
            assert dcc.send(DSP, DeleteSchedule(schedule_id=each)).says == "I0"
        assert dcc.send(DSP, duis.DecommissionDevice(device_id=leaving.esme)).says == "I0"
        assert len(issue(dcc, MORNING)) == 3
    with restored(world, tmp_path) as dcc:
        assert dcc.send(DSP, ReadSchedule(device_id=home.esme)).all("DSPScheduleID") == [kept, made, run_out]
        new = schedule(home.esme)
        assert int(brief) < int(new) < 10**12
        assert {dcc.outcome(each)["DSPScheduleID"] for each in issue(dcc, MORNING)} == {kept, made, run_out, new}
        reconcile_records(world.home, NOW)
        assert (issue(dcc, MORNING), len(issue(dcc, MORNING + DAY))) == ([], 3)


def test_a_scheduler_that_has_lost_its_signal_is_woken(world, tmp_path):
    with service_desk_of(world) as dcc:
        home = dcc.home("AA")
        backups.back_up(world.home, tmp_path, NOW)
        dcc.send(DSP, daily_read(home.esme, TOMORROW))
    with restored(world, tmp_path) as dcc:
        scheduling.look_after_schedules(dcc.dsp, NOW)
        assert dcc.started == [("Scheduler", None, "look_again")]


def test_a_smets2_meter_that_has_new_keys_since_the_backup_can_still_be_reached(world, tmp_path):
    def renew(*actions):
        said = None
        for action in actions:
            dcc.now += HOUR
            body = home.writer(ReplacementStep(action=action, device="ESME"), dcc.now).body(
                said.reply.der if said else b""
            )
            said = dcc.said(dcc.ask(home.esme, body))
        return said.succeeded

    signing = Action.MAKE_SIGNING_KEY, Action.CERTIFY_SIGNING_KEY
    agreement = Action.MAKE_AGREEMENT_KEY, Action.CERTIFY_AGREEMENT_KEY
    with smets2_desk_of(world) as dcc:
        home = dcc.fit()
        backups.back_up(world.home, tmp_path, NOW)
        assert [renew(*each) for each in (signing, agreement, agreement)] == [True] * 3
    with restored(world, tmp_path, smets2_desk_of) as dcc:
        dcc.now += DAY
        assert dcc.said(dcc.ask(home.esme, duis.ReadImportRegisters())).succeeded
        assert renew(*agreement)


def test_an_adjustment_that_failed_and_was_sent_again_is_not_made_twice(world, tmp_path):
    with service_desk_of(world) as dcc:
        home = dcc.home("AA")
        backups.back_up(world.home, tmp_path, NOW)
        set_faults(world, home.chf, hub_silent_for="forever")
        assert dcc.ask(home.esme, adjust(1000)).says == "N12"
        failed = dcc.last
        set_faults(world, home.chf)
        assert dcc.ask(home.esme, adjust(1000)).says == "I0"
        again = dcc.last
    with restored(world, tmp_path) as dcc:
        assert [dcc.attempt(each).state for each in (failed, again)] == ["failed", "succeeded"]
        assert dcc.meter(home.esme).balance == 1000


@pytest.mark.parametrize("backup", ["first", "in doubt"])
def test_a_command_that_was_never_sent_does_not_take_a_later_ones_proof(world, tmp_path, monkeypatch, backup):
    def crash(call, record, *, is_done):
        store(call, record, is_done=is_done)
        raise OSError("killed")

    store = RequestCall._store
    with service_desk_of(world) as dcc:
        home = dcc.home("AA")
        dcc.send(home.esme, adjust(1))
        interrupted = dcc.last
        backups.back_up(world.home, tmp_path / "first", NOW)
        with monkeypatch.context() as patched:
            patched.setattr(RequestCall, "_store", crash)
            with pytest.raises(Exception, match="unavailable"):
                dcc.attempt(interrupted)
        backups.back_up(world.home, tmp_path / "in doubt", NOW)
        assert dcc.ask(home.esme, adjust(10)).says == "I0"
    with restored(world, tmp_path / backup) as dcc:
        assert (dcc.outcome(interrupted).says, dcc.meter(home.esme).balance) == ("S1VE63", 10)


def test_a_transfer_does_not_take_another_image_for_its_own(world, tmp_path, monkeypatch):
    with service_desk_of(world) as dcc:
        home = dcc.home("AA")
        first, second = (release(world, home.esme, each, 20_000, NOW) for each in ("00020000", "00030000"))
        dcc.send(DSP, first.update)
        begun = dcc.last
        with monkeypatch.context() as patched:
            patched.setattr(firmware, "SPELL", 0 * HOUR)
            assert dcc.call("send_firmware", TransferTask(request_id=begun, device_id=home.esme)) == "sending"
        backups.back_up(world.home, tmp_path, NOW)
        distribute(dcc, begun)
        dcc.send(DSP, second.update)
        assert distribute(dcc, dcc.last) == {"verified": 1}
    with restored(world, tmp_path) as dcc:
        assert distribute(dcc, begun) == {"verified": 1}
        assert dcc.ask(home.esme, first.activate).says == "I0"


def test_keys_that_were_destroyed_since_the_backup_do_not_come_back(world, tmp_path):
    environment = ActivityEnvironment()
    environment.info = replace(environment.info, started_time=NOW)
    with smets2_desk_of(world) as dcc, closing((dco := Dco(dcc.dsp.services)).database):
        home, vault = dcc.home("DA"), dcc.s1sp.keys.vault
        with dco.database.write() as session:
            session.add(MefDetails(header="1", chf=home.chf, used=True, commissioned=True))
        backups.back_up(world.home, tmp_path, NOW)
        for each in (home.esme, home.chf):
            assert dcc.ask(DSP, duis.DecommissionDevice(device_id=each)).says == "I0"
        environment.run(KeyRetirementActivities(dcc.s1sp).destroy_keys, home.chf)
        environment.run(dco.destroy_keys, home.chf)
    with restored(world, tmp_path) as dcc, closing((dco := Dco(dcc.dsp.services)).database):
        assert keyring_of(dcc.s1sp, home.chf) is None
        with dcc.s1sp.database.read() as session:
            assert vault.open(session.get_one(UtrnPeriodRecord, home.esme).sealed_key, home.esme) == b""
        with dco.database.read() as session:
            assert session.get(MefDetails, ("1", home.chf)) is None
