"""An object store does what folders do."""

import pytest

from drills import servers
from operations.doctor.examination import examine_home
from sandbox.processes.servers import free_port
from storage.files import Bucket, Files
from storage.journal import Journal
from storage.state_folder import StateFolder
from storage.tables.s1sp import HomeKeys
from tests.servers import need
from tests.support import NOW, case, play, scenario


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    need("weed")
    with servers.object_store(tmp_path_factory.mktemp("s3") / "store") as running:
        yield running


@pytest.fixture(params=["folders", "bucket"])
def files(request, tmp_path):
    if request.param == "folders":
        return Files()
    store = request.getfixturevalue("store")
    return Bucket(tmp_path, f"{store.url}/{tmp_path.name}", store.options)


def test_files_are_written_listed_moved_and_removed(files, tmp_path):
    inbox, name = tmp_path / "suppliers" / "A" / "Migration Authorisation", "Ünï 100% #1.zip"
    files.write(inbox / name, b"first")
    files.write(inbox / "taken" / "earlier.zip", b"earlier")
    [before] = files.entries(inbox)
    files.write(inbox / name, b"second")
    [after] = files.entries(inbox)
    assert (after.path, after.size, after.version != before.version) == (inbox / name, 6, True)
    assert (files.read(inbox / name, 3), (files.local_copy(inbox) / name).read_bytes()) == (b"sec", b"second")
    assert (files.folders(inbox), len(files.entries(inbox, deep=True))) == (["taken"], 2)

    files.move(inbox / name, inbox / "taken" / name)
    files.remove(inbox / name)
    assert (files.entries(inbox), (files.local_copy(inbox) / name).exists()) == ([], False)
    with pytest.raises(FileNotFoundError):
        files.read(inbox / name)
    files.empty(inbox)
    assert files.entries(inbox, deep=True) == []


async def test_a_migration_leaves_no_shared_file_in_the_home(store, tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_STORE", f"{store.url}/migration")
    for name, value in store.options.items():
        monkeypatch.setenv(f"SMETS1_STORE_OPTIONS__{name.upper()}", value)
    report = await play(scenario(case("AA", expect={"outcome": "commissioned"})), tmp_path)
    home = StateFolder(tmp_path / "home")
    for folder in ("exchange", "suppliers", "journal"):
        assert [each for each in (home.path / folder).rglob("*") if each.is_file()] == []
    assert any("COF" in each.path.name for each in home.files.entries(home.path / "suppliers", deep=True))
    assert [each.chf for each in Journal(home, "s1sp").rows(HomeKeys)] == [report.installations[0].chf]
    assert [each.status for each in examine_home(home, [], NOW) if each.check == "store"] == ["ok"]


def test_a_store_that_does_not_answer_is_an_outage_and_a_fault(world, monkeypatch):
    monkeypatch.setenv("SMETS1_STORE", "s3://nowhere")
    options = {"endpoint": f"http://127.0.0.1:{free_port()}", "access_key_id": "a", "secret_access_key": "hush"}
    for name, value in options.items():
        monkeypatch.setenv(f"SMETS1_STORE_OPTIONS__{name.upper()}", value)
    [found] = (each for each in examine_home(StateFolder(world.home.path), [], NOW) if each.check == "store")
    assert (found.status, "does not answer" in found.detail, "hush" in found.detail) == ("fault", True, False)
