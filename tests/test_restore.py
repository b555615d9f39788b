"""`smets1 backup` and `smets1 restore`, of an embedded home. `make restore` does it with PostgreSQL."""

import json
import os
import shutil
from contextlib import closing

import pytest

from activities.duis.requests.supply import ReadSupplyStatus
from operations.key_rotation import rotate_storage_keys
from sandbox.world.world import World
from security import vault
from storage.state_folder import StateFolder
from tests.commands import data, smets1, temporal, up, wait_for_days
from tests.record_histories import keep
from tests.service_desk import service_desk_of
from tests.support import NOW

START = ("workflow", "start", "--task-queue", "smets1", "--type", "Authorisation", "--workflow-id", "sample")


@pytest.mark.drill
def test_a_backup_from_before_the_migration_loses_no_meter_and_migrates_none_twice(tmp_path):
    here = {"cwd": tmp_path}
    with up(tmp_path) as first:
        smets1("backup", "monday", **here)
        temporal(*START, "--input", '{"file": "authorisations/sample.csv"}', **first.shell)
        wait_for_days("sample", timeout=180, **first.shell)
        assert "another smets1 is running" in smets1("restore", "monday", code=2, **here).stderr
        assert "Stop every worker" in smets1("reconcile", code=2, **here).stderr
    keys = smets1("sandbox", "keys", **here).stdout

    found = data("restore", "monday", **here)
    assert found["keyrings_from_the_journal"] == 5
    with up(tmp_path) as second:
        asking = ("--workflow-id", found["workflow_id"], "-o", "json")
        result = json.loads(temporal("workflow", "result", *asking, timeout=180, **second.shell))["result"]
        if os.environ.get("KEEP_HISTORIES"):
            keep("restore", found["workflow_id"], json.loads(temporal("workflow", "show", *asking, **second.shell)))
        assert (result["authorisations_taken_again"], result["homes_recovered"], result["homes_left"]) == (1, 5, 0)
        audit = data("sandbox", "audit", **here)
    assert [each["outcome"] for each in audit["installations"]][:5] == ["commissioned"] * 5
    assert set(keys.split()) <= set(smets1("sandbox", "keys", **here).stdout.split())


def test_a_restore_needs_a_whole_backup_and_its_journal(world, tmp_path):
    home = shutil.copytree(world.home.path, tmp_path / "home")
    assert "reference.db" in data("backup", tmp_path / "monday", "--home", home)["databases"]
    assert "not empty" in smets1("backup", tmp_path / "monday", "--home", home, code=2).stderr
    assert "not a whole backup" in smets1("restore", tmp_path, "--home", home, code=2).stderr
    (damaged := shutil.copytree(tmp_path / "monday", tmp_path / "damaged") / "reference.db").write_bytes(b"half")
    assert "reference.db is missing or damaged" in smets1("restore", damaged.parent, "--home", home, code=2).stderr
    assert "Not a directory" in smets1("backup", damaged / "tuesday", "--home", home, code=2).stderr
    unmounted = os.environ | {"SMETS1_JOURNAL": str(tmp_path / "unmounted")}
    for command in (("restore", tmp_path / "monday"), ("reconcile",)):
        assert "--without-journal" in smets1(*command, "--home", home, code=2, env=unmounted).stderr
    (home / "journal").rmdir()
    assert "--without-journal" in smets1("restore", tmp_path / "monday", "--home", home, code=2).stderr
    assert list(home.glob("replaced-*")) == []


def test_a_restore_names_a_storage_key_that_was_made_after_the_backup_and_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(vault, "LOOKS_EVERY", 0)
    with closing(World.create(StateFolder(tmp_path / "old"), NOW)) as world, service_desk_of(world) as dcc:
        smets1("backup", tmp_path / "monday", "--home", world.home.path)
        rotate_storage_keys(world.home, ["s1sp"], use=True)
        assert dcc.ask(dcc.home("AA").esme, ReadSupplyStatus()).says == "I0"
    shutil.copytree(world.home.journal, tmp_path / "new/journal")
    refused = smets1("restore", tmp_path / "monday", "--home", tmp_path / "new", code=2)
    assert "sealed with storage key 2 of the s1sp" in " ".join(refused.stderr.split())
