"""`smets1 keys rotate`."""

import asyncio
import os
import shutil
from datetime import timedelta

import pytest
from cryptography import x509
from sqlalchemy import select

from activities.s1sp.session.keyring import unseal
from domain.parties import MESSAGE_SIGNERS, Party
from sandbox.processes.servers import free_port
from sandbox.rehearsal import surprises
from sandbox.world.certifying import certify
from security import vault
from security.vault import KeyNotHere, number_of
from storage.reference import REVOKED
from storage.state_folder import StateFolder
from storage.tables.reference import Item
from storage.tables.s1sp import HomeKeys, UtrnPeriodRecord
from tests.commands import data, smets1
from tests.support import HOUR, NOW, case, scenario, under_way

DONE = {"outcome": "commissioned"}
PLOT = scenario(
    case("AA", expect=DONE),
    case("DA", payment="prepayment", expect=DONE),
    *(case(group, name=f"late {group}", faults={"hub_silent_for": "5h"}, expect=DONE) for group in ("AA", "EA")),
)


def numbers_in_use(run):
    with run.records(Party.S1SP) as session:
        rows, opener = session.scalars(select(HomeKeys)).all(), run.world.home.keys("s1sp").vault
        devices = [device for row in rows for device in unseal(row, opener).devices.values()]
        return {
            "keyrings": {number_of(row.sealed) for row in rows},
            "packages": {number_of(each.master_key.sealed) for each in devices if each.master_key},
            "vending": set(map(number_of, session.scalars(select(UtrnPeriodRecord.sealed_key)))),
        }


async def rotate_in_flight(run):
    """Two homes are commissioned, and two are cut over and asleep. The S1SP's old certificate is then revoked."""
    options = {"cwd": run.world.home.path, "env": os.environ | {"TEMPORAL_ADDRESS": run.stage.server.address}}
    await run.advance(2 * HOUR)
    assert [each.outcome for each in run.report().installations] == ["commissioned"] * 2 + [None] * 2
    assert numbers_in_use(run) == {"keyrings": {1}, "packages": {1}, "vending": {1}}
    old = run.world.home.keys("s1sp").certificate(MESSAGE_SIGNERS[Party.S1SP])

    done = await asyncio.to_thread(data, "keys", "rotate", "--home", ".", **options)
    assert [(each["party"], each["number"]) for each in done["storage"]] == [("s1sp", 2), ("dco", 2)]
    assert {each["in_use"] for each in done["signing"]} == {True}
    assert (await run.workflow(done["workflow_id"]).result())["resealed"] == 5
    assert numbers_in_use(run) == {"keyrings": {2}, "packages": {2}, "vending": {2}}

    for path in run.world.home.path.glob("parties/*/keys/storage.key"):
        path.unlink()
    with run.world.reference.loading() as session:
        session.add(Item(kind=REVOKED, key=str(old.id), content=old.id.model_dump_json().encode()))
    await run.advance(timedelta(days=6))  # Past the renewal of every key.
    report = run.report()
    assert (list(surprises(PLOT, report)), report.incidents) == ([], [])
    assert (await asyncio.to_thread(data, "report", "overdue-keys", "--home", ".", **options))["rows"] == []
    return done["workflow_id"]


async def test_keys_rotate_with_homes_in_flight_and_the_old_ones_are_then_not_needed(tmp_path):
    async with under_way(PLOT, tmp_path) as run:
        await rotate_in_flight(run)


@pytest.fixture
def home(world, tmp_path, monkeypatch):
    monkeypatch.setattr(vault, "LOOKS_EVERY", 0)
    monkeypatch.setenv("TEMPORAL_ADDRESS", f"127.0.0.1:{free_port()}")
    return StateFolder(shutil.copytree(world.home.path, tmp_path / "home"))


def test_a_prepared_key_opens_and_does_not_seal_and_a_missing_one_is_an_outage(home, tmp_path):
    here, late = home.keys("dco").vault, StateFolder(shutil.copytree(home.path, tmp_path / "late")).keys("dco").vault
    for _ in range(2):
        prepared = data("keys", "rotate", "storage", "--prepare", "--party", "dco", "--home", home.path)
        assert prepared["storage"] == [{"party": "dco", "number": 2, "in_use": False}]
    ready = StateFolder(shutil.copytree(home.path, tmp_path / "ready")).keys("dco").vault
    assert number_of(here.seal(b"secret", "row")) == 1

    assert "smets1 keys reseal" in smets1("keys", "rotate", "storage", "--party", "dco", "--home", home.path).stderr
    sealed = here.seal(b"secret", "row")
    assert (number_of(sealed), ready.open(sealed, "row")) == (2, b"secret")
    for use in (lambda: late.open(sealed, "row"), lambda: ready.confirm_in_use(2)):
        with pytest.raises(KeyNotHere, match="storage key 2"):
            use()


def test_keys_that_come_from_outside_are_rotated_there(home, tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_DCO_STORAGE_KEY_FILE", str(mounted := tmp_path / "mounted"))
    mounted.write_text("ab" * 32)
    running = home.keys("dco").vault
    first = running.seal(b"secret", "row")
    assert "Add a new key" in smets1("keys", "rotate", "storage", "--home", home.path, code=2).stderr
    mounted.write_text(f"{'ab' * 32}\r\n{'cd' * 32}\r\n")
    second = running.seal(running.open(first, "row"), "row")
    mounted.write_text(f"-\n{'cd' * 32}\n")
    assert (number_of(second), running.open(second, "row")) == (2, b"secret")


def test_outside_a_sandbox_a_signing_key_waits_for_its_certificate(home):
    role, keys, command = MESSAGE_SIGNERS[Party.DSP], home.keys("dsp"), ("keys", "rotate", "signing", "--party", "dsp")
    old, mark = keys.signer(role), home.sandbox_mark.read_bytes()
    home.sandbox_mark.unlink()
    [waiting] = data(*command, "--home", home.path)["signing"]
    with open(waiting["request"], "rb") as file:  # noqa: PTH123
        request = x509.load_pem_x509_csr(file.read())
    assert (waiting["in_use"], request.subject, keys.signer(role)) == (False, old.certificate.x509.subject, old)

    home.sandbox_mark.write_bytes(mark)
    certify(home, NOW - timedelta(days=4000), [request])
    assert "is valid only from" in smets1(*command, "--home", home.path, code=2).stderr
    certify(home, NOW, [request])
    [done] = data(*command, "--home", home.path)["signing"]
    new = keys.signer(role)
    assert (done["in_use"], done["serial"]) == (True, new.certificate.id.serial)
    assert new.key.public_key() == request.public_key() != old.key.public_key()
