"""A home that a release left in mid-migration opens whole: with its journal, its keys and the steps that it passed."""

import asyncio
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest

from activities.s1sp.activities import S1sp
from activities.s1sp.migration.enrolment import INSTALL
from activities.s1sp.session.home_session import HomeSession
from domain.devices import Network
from domain.groups import GROUPS
from operations.reconciliation.records import reconcile_records
from sandbox.audit.comparison import KeyStores, audit
from sandbox.processes import runtime, servers
from sandbox.rehearsal import result_of
from sandbox.world.world import World
from storage import backups
from storage.journal import KINDS, Journal
from tests.record_home_in_flight import FOLDER, PLOT
from tests.support import services
from tests.test_stored_names import JOURNALLED, read_back
from tests.test_upgrades import unpacked

IN_FLIGHT = ["second key unconfirmed", "master key changed", "rotated", "installed"]


@pytest.fixture(params=sorted(FOLDER.glob("*.tar.xz")), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_JOURNAL_KEEPS", "3650d")  # Or a worker would prune it, once the archive is old.
    home = unpacked(request.param, tmp_path)
    stopped_at = datetime.fromisoformat((tmp_path / "stopped-at").read_text())
    return SimpleNamespace(home=home, backup=tmp_path / "backup", stopped_at=stopped_at)


def keys_held(home):
    """Return the keyring of each home that has one, and every key that the DCC holds for it, by the home's name."""
    with closing(World(home)) as world, ExitStack() as stack:
        stores = KeyStores(home, stack)
        known = [each for each in world.estate if stores.keyring(each.chf)]
        return {each.name: (stores.keyring(each.chf), stores.dcc_keys(each)) for each in known}


def test_the_latest_entry_for_every_subject_in_the_journal_is_read(stored):
    kinds = set()
    for folder in stored.home.journal.iterdir():
        journal = Journal(stored.home, folder.name)
        subjects = {tuple(path.name.split("_")[:2]) for path in folder.glob("*/*")}
        read = [kind for kind, model in JOURNALLED.items() for _ in read_back(journal, model)]
        assert sorted(read) == sorted(kind for kind, _ in subjects)
        kinds.update(read)
    assert len(kinds) == 13
    assert kinds <= KINDS


def test_a_restore_to_before_the_migration_gets_every_key_back_from_the_journal(stored):
    before = keys_held(stored.home)
    assert list(before) == [each.name for each in PLOT.installation]
    assert [name for name, (ring, _) in before.items() if ring.has_pending_key] == IN_FLIGHT[:2]
    backups.restore(stored.home, stored.backup, stored.stopped_at)
    assert keys_held(stored.home) == {}
    found = reconcile_records(stored.home, stored.stopped_at)
    assert found.keyrings_from_the_journal == len(before)
    assert keys_held(stored.home) == before


@pytest.mark.parametrize("name", ["second key unconfirmed", "master key changed", "installed"])
def test_a_step_that_a_home_has_passed_is_not_done_again(stored, name, monkeypatch):
    monkeypatch.setattr(HomeSession, "dial", lambda *_, **__: pytest.fail("The hub was called."))
    ring, _ = keys_held(stored.home)[name]
    assert ring.passed
    with closing(World(stored.home)) as world:
        s1sp = S1sp(services(world))
        with closing(s1sp.database):
            visit = HomeSession(s1sp, ring.chf, ring.group, stored.stopped_at, Network.DCC)
            INSTALL[GROUPS[ring.group].family](visit)
    assert visit.ring.passed == ring.passed


@pytest.mark.parametrize("is_restored", [False, True], ids=["as it was left", "restored"])
async def test_the_homes_in_flight_are_carried_to_their_end_with_a_clean_audit(stored, is_restored):
    """Temporal's own records are not stored, so a Reconciliation takes the homes up, as it does after a restore."""
    with closing(World(stored.home)) as world:
        assert [each.name for each in audit(world).homes if each.outcome is None] == IN_FLIGHT
    if is_restored:
        backups.restore(stored.home, stored.backup, stored.stopped_at)
    async with servers.start(servers.ServerKind.TEST, stored.home) as server:
        if await server.now() < stored.stopped_at:
            await server.skip_to(stored.stopped_at, within=timedelta(seconds=30))
        reconcile_records(stored.home, await server.now())
        with closing(World(stored.home)) as world:
            async with runtime.running(world, server), asyncio.timeout(90):
                handle = await server.client.start_workflow("Reconciliation", id="again", task_queue="smets1")
                result = await result_of(handle)
            found = audit(world)
    assert (result["homes_left"], result["authorisations_refused"]) == (0, [])
    outcomes = {each.name: each.outcome for each in found.homes}
    assert [outcomes[each.name] for each in PLOT.installation] == ["commissioned"] * len(PLOT.installation)
    assert found.differences == []
