"""What the journal gives back, when the records of an embedded home have gone back to a backup."""

import asyncio
import os
import shutil
from contextlib import closing
from datetime import timedelta

import pytest
from sqlalchemy import delete, select

from activities.s1sp.session.keyring import unseal
from domain.outcomes import RESTORED, Result
from domain.parties import MESSAGE_SIGNERS, Party
from domain.recovery import Mode
from operations.key_rotation import rotate_signing_keys
from operations.reconciliation.records import reconcile_records
from sandbox.world.certifying import certify
from schemas.duis import requests as duis
from schemas.payloads.workflows import FileJob
from storage import backups
from storage.parties import open_database
from storage.reference import Reference
from storage.state_folder import StateFolder
from storage.tables.dsp import RequestRecord, RequestState, UserMessage
from storage.tables.requesting_party import AuthorisationRecord, AuthorisedRow, Migration, State
from storage.tables.s1sp import HomeKeys, KeyDebt, TopUpRecord
from tests.commands import data
from tests.support import HOUR, NOW, case, scenario, under_way
from tests.users import User

DAY = timedelta(days=1)


async def test_a_utrn_a_deletion_a_resealing_and_a_response_id_all_outlast_a_restore(tmp_path):
    async with under_way(scenario(case("AA", payment="prepayment")), tmp_path) as run:
        home, early, late = run.world.home, tmp_path / "early", tmp_path / "late"
        backups.back_up(home, early, NOW)
        await run.advance(HOUR)
        user, meter = User(run), run.homes[0].devices["ESME"].id
        await user.send(meter, duis.ReadImportRegisters(execution_time=run.start + 2 * DAY))
        cancelled = user.last
        backups.back_up(home, late, NOW)
        await user.send(meter, duis.ReadImportRegisters(execution_time=duis.NEVER))
        await user.ask(meter, duis.TopUp(utrn=f"{700:020d}"), command_variant=2)
        paid, [utrn], [response_id] = user.last, user.found("UTRN"), user.found("ResponseID")
        options = {"env": os.environ | {"TEMPORAL_ADDRESS": run.stage.server.address}}
        rotated = await asyncio.to_thread(data, "keys", "rotate", "storage", "--home", home.path, **options)
        await run.workflow(rotated["workflow_id"]).result()
    (home.keys("s1sp").path / "storage.key").unlink()
    assert reconcile_records(home, NOW).keyrings_from_the_journal == 0

    backups.restore(home, late, NOW)
    reconcile_records(home, NOW)
    with closing(open_database(home, Party.DSP)) as database, database.write() as session:
        assert session.get(RequestRecord, cancelled).state is RequestState.DELETED
        session.add(post := UserMessage(user_id=user.id, code="I0", made_at=NOW, body=b""))
    assert post.number > int(response_id.rpartition(":")[2])

    backups.restore(home, early, NOW + HOUR)
    (home.keys("s1sp").path / "storage.key").unlink()
    reconcile_records(home, NOW)
    with closing(open_database(home, Party.S1SP)) as database, database.read() as session:
        assert session.get(TopUpRecord, paid).utrn == utrn
        assert unseal(session.scalars(select(HomeKeys)).one(), home.keys("s1sp").vault).commissioned
        assert len(session.scalars(select(KeyDebt)).all()) == 3


def test_a_restore_keeps_the_certificate_of_a_key_that_was_rotated_since(world, tmp_path, monkeypatch):
    monkeypatch.setattr("operations.key_rotation._SEEN_BY_ALL_WITHIN", 0)
    home = StateFolder(shutil.copytree(world.home.path, tmp_path / "home"))
    backups.back_up(home, tmp_path / "monday", NOW)
    with closing((reference := Reference(home)).database):
        rotate_signing_keys(home, reference, ["dsp"], NOW, use=True, certify=lambda asked: certify(home, NOW, asked))
    new = home.keys("dsp").certificate(MESSAGE_SIGNERS[Party.DSP])

    def is_known_after_a_restore(at):
        backups.restore(home, tmp_path / "monday", at)
        with closing((restored := Reference(home)).database):
            return new.id in {each.id for each in restored.lists().repository.certificates}

    assert is_known_after_a_restore(NOW)
    home.reference_database.write_bytes(b"damaged")
    assert not is_known_after_a_restore(NOW + HOUR)


@pytest.fixture
def journal(world):
    world.home.journal.mkdir()
    yield
    shutil.rmtree(world.home.journal)


async def test_a_lost_authorisation_is_judged_as_when_it_came_though_its_file_has_gone(desk, journal):
    home, row = desk.home("AA")
    await desk.call("book_authorisation", FileJob(file=str(path := desk.write(home, row))))
    path.unlink()
    with desk.party.database.write() as session:
        for table in (AuthorisationRecord, AuthorisedRow, Migration):
            session.execute(delete(table))

    next_week = desk.week + 8 * DAY
    [job] = await desk.call("find_lost_authorisations", None, next_week)
    assert (await desk.call("book_authorisation", job, next_week)).result.booked == 1
    assert await desk.call("find_lost_authorisations", None, next_week) == []


async def test_a_home_that_an_operator_was_taking_back_is_not_taken_forward(desk):
    homes = {mode: desk.home("AA") for mode in (Mode.BACK, Mode.AGAIN)}
    for home, row in homes.values():
        await desk.book(home, row)
    await desk.cut(home)
    for mode, (home, _) in homes.items():
        with desk.party.database.write() as session:
            migration = session.get(Migration, desk.migration(home).id)
            migration.state, migration.recovery, migration.stopped_by = State.RUNNING, mode, RESTORED
    reconcile_records(desk.world.home, NOW)
    assert [desk.migration(home).outcome.result for home, _ in homes.values()] == [Result.STRANDED] * 2
    assert [chf for _, chf in await desk.call("find_homes_cut_short", 0)] == [homes[Mode.AGAIN][0].chf]
