"""A home that an earlier version stored opens whole, and one that a later version stored is left alone."""

import shutil
import sqlite3
import tarfile
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import text

from domain.parties import Party
from storage import database
from storage.parties import TABLES, open_database
from storage.reference import Reference
from storage.state_folder import StateFolder
from storage.tables import reference
from tests.commands import data, smets1
from tests.record_home import FOLDER, PLOT
from tests.support import ROOT


def unpacked(path, folder):
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")
    return StateFolder(folder / "home")


@pytest.fixture
def home(tmp_path):
    return unpacked(FOLDER / f"{database.HEAD}.tar.xz", tmp_path)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.tar.xz")), ids=lambda path: path.name)
def test_a_stored_home_opens_with_its_keys_and_todays_tables(path, tmp_path):
    home = unpacked(path, tmp_path)
    homes = data("sandbox", "audit", "--home", home.path)["installations"]
    assert [each["outcome"] for each in homes] == [each.expect.outcome for each in PLOT.installation]
    assert "12.9.7.DP01" in smets1("status", homes[3]["chf"], "--home", home.path).stdout
    owners = [(open_database(home, party), TABLES[party]) for party in Party]
    for stored, tables in [*owners, (Reference(home).database, [reference.Base.metadata])]:
        with closing(stored), stored.read() as session:
            assert compare_metadata(MigrationContext.configure(session.connection()), list(tables)) == []
            for table in (table for each in tables for table in each.tables.values()):
                session.execute(table.select()).all()  # Each stored document is read into today's model.


def test_the_newest_revision_is_the_one_that_the_code_expects():
    assert ScriptDirectory(str(ROOT / "storage/migrations")).get_heads() == [database.HEAD]


def test_a_new_revision_runs_on_start_and_the_old_code_then_refuses_the_home(home, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "storage/migrations", tmp_path / "migrations")
    (tmp_path / "migrations/versions/9999_later.py").write_text(
        f"from alembic import op\nrevision, down_revision = '9999', '{database.HEAD}'\n"
        "def upgrade(): op.execute('CREATE TABLE later AS SELECT 7')\n"
    )
    monkeypatch.setattr(database, "files", lambda package: tmp_path)
    monkeypatch.setattr(database, "HEAD", "9999")
    with closing(open_database(home, Party.S1SP)) as upgraded, upgraded.read() as session:
        assert session.scalar(text("SELECT * FROM later")) == 7
    assert "a newer smets1 made this" in smets1("sandbox", "audit", "--home", home.path, code=2).stderr
    with closing(sqlite3.connect(home.database(Party.S1SP))) as untouched:
        assert untouched.execute("SELECT * FROM alembic_version").fetchall() == [("9999",)]
