"""`smets1 doctor` on a deployment that is well, and on copies of it that each have something wrong."""

import shutil
import socket
import sqlite3
from contextlib import closing
from datetime import timedelta
from functools import partial

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from domain.parties import MIGRATION_PARTIES, Party, Role
from operations.doctor.examination import examine, examine_home
from sandbox.processes.servers import free_port
from sandbox.world.world import World
from storage.reference_files import load_reference
from storage.state_folder import StateFolder
from tests.commands import data, smets1, temporal
from tests.support import NOW
from worker import connect

CHECKS = {
    *("temporal", "retention", "search attributes", "schedules", "workers"),
    *("home", "database", "keys", "reference data", "endpoint"),
}


@pytest.fixture
def home(migrated, tmp_path):
    """A copy to damage. Its endpoints are still those of the running worker."""
    copy = tmp_path / "home"
    shutil.copytree(migrated.home.path, copy, ignore=shutil.ignore_patterns("*.db", "*.db-wal", "*.db-shm", "*.part"))
    for path in migrated.home.path.rglob("*.db"):
        target = copy / path.relative_to(migrated.home.path)
        with closing(sqlite3.connect(path)) as original, closing(sqlite3.connect(target)) as backup:
            original.backup(backup)
    return StateFolder(copy)


def troubles(home, now=NOW, parties=tuple(Party)):
    """What is not well, by its check and subject."""
    findings = [each for each in examine_home(home, parties, now) if each.status != "ok"]
    assert all(each.remedy for each in findings)
    return {f"{each.check} {each.subject}": each for each in findings}


def only_fault(home, name):
    found = troubles(home)
    assert {key: each.status for key, each in found.items()} == {name: "fault"}
    return f"{found[name].detail} {found[name].remedy}"


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def contents(home):
    return {path: path.read_bytes() for path in home.path.rglob("*") if path.is_file()}


def test_a_deployment_that_is_well_passes_every_kind_of_check(migrated):
    report = data("doctor", **migrated.shell)
    assert (report["faults"], report["warnings"]) == (0, 0)
    assert {each["check"] for each in report["findings"]} == CHECKS
    assert {(each["status"], each["remedy"]) for each in report["findings"]} == {("ok", None)}
    queues = {each["subject"] for each in report["findings"] if each["check"] == "workers"}
    assert queues == {"smets1", *(party.task_queue for party in MIGRATION_PARTIES)}


def test_with_nothing_running_it_exits_1_says_what_to_start_and_changes_nothing(home, monkeypatch):
    shutil.rmtree(home.path / "endpoints")
    monkeypatch.setenv("TEMPORAL_ADDRESS", f"127.0.0.1:{free_port()}")
    before = contents(home)
    printed = smets1("doctor", "--home", home.path, code=1).stdout
    assert "For temporal server:\n  Start it with `temporal server start-dev`" in printed
    assert "For endpoint smso, endpoint wan:\n  Run `python worker.py`, which starts the emulator" in printed
    assert "For endpoint dco:\n  Run `python worker.py`, or `smets1 worker --party dco`." in printed
    assert printed.endswith("6 faults and 0 warnings.\n")
    assert contents(home) == before


async def test_a_namespace_that_nobody_has_prepared_lacks_attributes_schedules_and_workers(migrated, home, monkeypatch):
    temporal("operator", "namespace", "create", "--namespace", "bare", **migrated.shell)
    monkeypatch.setenv("TEMPORAL_ADDRESS", migrated.address)
    monkeypatch.setenv("TEMPORAL_NAMESPACE", "bare")

    async def remedies():
        findings = await examine(home, connect, (), NOW)
        return {(each.check, each.subject): each.remedy for each in findings if each.status == "fault"}

    found = await remedies()
    assert "`smets1 register`" in found.pop(("search attributes", "bare"))
    assert "`smets1 register`" in found.pop(("schedules", "bare"))
    assert "--party control_centre`" in found.pop(("workers", "smets1"))
    assert found == {
        ("workers", party.task_queue): f"Run `python worker.py`, or `smets1 worker --party {party}`."
        for party in MIGRATION_PARTIES
    }

    home.files.write(home.decommissioning / "record.json", b"{}")
    after_decommissioning = await remedies()
    assert ("workers", Party.REQUESTING_PARTY.task_queue) not in after_decommissioning
    assert ("workers", Party.S1SP.task_queue) in after_decommissioning


async def test_a_folder_that_is_no_home_is_one_fault_and_temporal_is_still_checked(migrated, tmp_path):
    findings = await examine(StateFolder(tmp_path), partial(connect, migrated.address), list(Party), NOW)
    [fault] = [each for each in findings if each.status != "ok"]
    assert (fault.check, fault.remedy) == ("home", "Give --home, or run `smets1 sandbox init`.")
    assert findings[0].check == "temporal"
    assert list(tmp_path.iterdir()) == []


def test_a_misspelt_setting_is_named(home):
    (home.path / "settings.toml").write_text("emulater = false")
    assert "emulater" in only_fault(home, "home settings")


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda path: path.unlink(), "It is lost or empty, in SQLite. Restore it"),
        (lambda path: path.write_text("Something else. " * 100), "file is not a database. Restore it"),
        (lambda path: execute(path, "UPDATE alembic_version SET version_num = '9999'"), "9999). Upgrade smets1."),
    ],
    ids=["lost", "overwritten", "newer"],
)
def test_a_database_that_a_worker_could_not_open_is_a_fault(home, damage, said):
    damage(home.database(Party.S1SP))
    assert said in only_fault(home, "database s1sp")


def test_postgresql_that_does_not_answer_is_a_fault_that_shows_no_password(home, monkeypatch):
    monkeypatch.setenv("SMETS1_DATABASES__DCO", f"postgresql://dco:open-sesame@127.0.0.1:{free_port()}/smets1")
    home.journal.mkdir()
    said = only_fault(home, "database dco")
    assert "Start PostgreSQL" in said
    assert "open-sesame" not in said


@pytest.mark.parametrize(
    ("file", "replacement", "said"),
    [
        ("dco/sua.pem", None, "No such file"),
        ("dsp/dSPXmlSign.pem", None, "No such file"),
        ("s1sp/tls.pem", None, "No such file"),
        ("s1sp/storage.key", "dco/storage.key", "not the one that the database was sealed with"),
        ("s1sp/transport.pem", "dco/transport.pem", "published/s1sp-transport.pem"),
        ("dco/packages.pem", "dco/sua.pem", "published/dco-packages.pem"),
        ("dco/transport.pem", "dco/sua.pem", "must hold an RSA key"),
        ("s1sp/s1SPxmlSigning.pem", "dsp/dSPXmlSign.pem", "role is not s1SPxmlSigning"),
    ],
)
def test_a_key_that_is_lost_or_is_another_is_a_fault(home, file, replacement, said):
    def path(name):
        return home.path / "parties" / name.replace("/", "/keys/")

    path(file).unlink()
    if replacement:
        shutil.copy(path(replacement), path(file))
    assert said in only_fault(home, f"keys {file}")


def test_a_revoked_certificate_is_a_fault(home):
    revoked = home.keys(Party.S1SP).certificate(Role.S1SP_XML_SIGNING)
    with closing(World(home)) as world:
        revocations = world.smki.revocation_list(world.smki.issuer, [revoked], NOW)
    (home.path / "reference/certificates/new.crl").write_bytes(revocations.public_bytes(Encoding.DER))
    load_reference(home, home.path / "reference")
    assert "revoked" in only_fault(home, "keys s1sp/s1SPxmlSigning.pem")


def test_a_key_that_others_can_read_is_a_warning(home):
    path = home.keys(Party.DCO).path / "sua.pem"
    path.chmod(0o644)
    [finding] = troubles(home).values()
    assert (finding.status, finding.remedy) == ("warning", f"Run `chmod 600 {path}`.")


def test_only_the_keys_and_databases_of_the_parties_given_need_be_here(home):
    shutil.rmtree(home.path / "parties" / Party.DCO)
    assert troubles(home, parties=[Party.S1SP]) == {}
    assert "keys dco/storage.key" in troubles(home)


def test_what_runs_out_is_a_warning_for_thirty_days_and_then_a_fault(home):
    end = home.keys(Party.DSP).certificate(Role.DSP_XML_SIGN).x509.not_valid_after_utc
    dated = ("keys dsp/dSPXmlSign.pem", "keys s1sp/tls.pem", "reference data revocation lists")
    assert troubles(home, end - timedelta(days=31)) == {}
    soon, after = troubles(home, end - timedelta(days=29)), troubles(home, end + timedelta(days=1))
    assert [soon[name].status for name in dated] == ["warning"] * 3
    assert f"runs out on {end:%Y-%m-%d}" in soon[dated[0]].detail
    assert [after[name].status for name in dated] == ["fault"] * 3
    assert after["reference data suppliers' IKI"].status == "warning"  # It stops one supplier alone.


def test_reference_data_that_was_never_loaded_is_named_by_its_file(home):
    execute(home.reference_database, "DELETE FROM registrations")
    execute(home.reference_database, "DELETE FROM items WHERE kind = 'CertifiedProduct'")
    said = only_fault(home, "reference data contents")
    assert said == "Missing: central-products.csv, registrations.csv. Load them with `smets1 reference load DIR`."


def test_lost_reference_data_is_a_fault_and_the_other_checks_still_run(home):
    home.reference_database.write_text("Something else. " * 100)
    assert list(troubles(home)) == ["database reference", "reference data contents"]


@pytest.mark.parametrize(
    ("service", "remedy"), [("wan", "smets1 sandbox serve"), ("s1sp", "--party s1sp"), ("duis", "--party dsp")]
)
def test_an_endpoint_that_is_set_to_where_nothing_listens_is_a_fault(home, monkeypatch, service, remedy):
    address = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv(f"SMETS1_ENDPOINTS__{service.upper()}", address)
    said = only_fault(home, f"endpoint {service}")
    assert f"It does not answer at {address}." in said
    assert f"{remedy}`, or correct endpoints.{service}." in said


def test_a_service_that_takes_a_connection_and_says_nothing_is_a_fault(home, monkeypatch):
    monkeypatch.setattr("operations.doctor.endpoints._PATIENCE", 2)
    with socket.create_server(("127.0.0.1", 0)) as hung:
        monkeypatch.setenv("SMETS1_ENDPOINTS__DCO", f"127.0.0.1:{hung.getsockname()[1]}")
        assert "does not answer" in only_fault(home, "endpoint dco")
