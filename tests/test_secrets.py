"""Where keys are, and where they are not."""

import base64
import re
import zipfile
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from sqlalchemy import select

from activities.s1sp.activities import S1sp
from domain.errors import InputError
from domain.parties import Party
from sandbox.audit.custody import KeyStores
from sandbox.world.world import World
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.commissioning_party import McfHome
from storage.tables.dco import Custody, MefDetails
from storage.tables.mail import HeldFile, Outgoing
from tests.commands import smets1
from tests.support import case, play, scenario, services

USED = set()


def contents(path):
    if path.suffix != ".xlsx":
        return path.read_bytes()
    with zipfile.ZipFile(path) as book:
        return b"".join(map(book.read, book.namelist()))


def test_no_device_key_is_in_a_history_log_report_file_or_party_database(evidence):
    home = evidence.home.path
    for report in ("2", "6", "8", "10", "wan-audit", "html"):
        smets1("report", report, "--home", home, cwd=home)
    with closing(World(evidence.home)) as world:
        homes = list(world.estate)
    histories = b"".join(path.read_bytes() for path in (evidence.folder / "histories").iterdir())
    histories += b" ".join(map(base64.b64decode, re.findall(rb'"data": "([^"]*)"', histories)))
    ours = [path for path in home.rglob("*") if path.is_file() and "sandbox" not in path.relative_to(home).parts]
    everything = b" ".join([histories, *map(contents, [evidence.log, *ours, *evidence.folder.glob("*/*.xml")])])
    assert homes[0].chf.encode() in evidence.log.read_bytes()
    assert {"records.db", "report.html"} <= {path.name for path in ours}

    def spellings(key):
        yield from (key, key.hex().encode(), key.hex().upper().encode())
        for encode in (base64.b64encode, base64.urlsafe_b64encode):
            yield from (encode(key[shift:])[:16] for shift in range(3))

    keys = [key for each in homes for key in each.keys_ever_held]
    assert len(keys) > 100
    assert [key for key in keys if any(form in everything for form in spellings(key))] == []
    points = [mpxn.encode() for each in homes for mpxn in (each.account.mpan, each.account.mprn) if mpxn]
    assert [each for each in points if each in histories] == []
    assert {path.stat().st_mode & 0o777 for path in home.glob("**/keys/**/*.*")} == {0o600}


def test_what_is_to_be_discarded_is_gone(evidence):
    with_dcc = {each.chf for each in evidence.report.installations if each.controlled_by == "dcc"}

    def rows(party, column):
        with closing(open_database(evidence.home, party)) as database, database.read() as session:
            return set(session.scalars(select(column)))

    for party in (Party.REQUESTING_PARTY, Party.S1SP, Party.DCO, Party.COMMISSIONING_PARTY):
        assert not any(rows(party, HeldFile.content) | rows(party, Outgoing.content))
    assert rows(Party.DCO, Custody.header) == rows(Party.COMMISSIONING_PARTY, McfHome.chf) == set()
    assert rows(Party.DCO, MefDetails.chf) == with_dcc
    assert list(evidence.home.path.glob("exchange/*/inbox/*")) == []
    with ExitStack() as stack:
        stores = KeyStores(evidence.home, stack)
        assert {each.chf for each in evidence.report.installations if stores.keyring(each.chf)} == with_dcc


def module(folder):
    """Like hardware, it shows no private key."""

    def key(name, *methods):
        real = load_pem_private_key((folder / f"{name}.pem").read_bytes(), None)

        def counted(method):
            return lambda *given, **named: USED.add(method) or getattr(real, method)(*given, **named)

        return SimpleNamespace(key_size=real.key_size, **{each: counted(each) for each in ("public_key", *methods)})

    return SimpleNamespace(
        elliptic_key=lambda name: key(name, "sign", "exchange"), transport_key=lambda: key("transport", "decrypt")
    )


async def test_storage_keys_come_from_outside_and_private_keys_from_a_module(tmp_path, monkeypatch):
    (tmp_path / "mounted").write_text("ab" * 32 + "\n")
    monkeypatch.setenv("SMETS1_S1SP_STORAGE_KEY", "cd" * 32)
    monkeypatch.setenv("SMETS1_DCO_STORAGE_KEY_FILE", str(tmp_path / "mounted"))
    monkeypatch.setenv("SMETS1_KEY_MODULE", f"{__name__}:module")
    done = {"outcome": "commissioned"}
    await play(scenario(case("DA", expect=done), case("EA", expect=done)), tmp_path)
    assert {"sign", "exchange", "decrypt"} <= USED
    assert list(tmp_path.rglob("storage.key")) == []

    monkeypatch.setenv("SMETS1_S1SP_STORAGE_KEY", "ef" * 32)
    with closing(World(StateFolder(tmp_path / "home"))) as world, pytest.raises(InputError, match="not the one"):
        S1sp(services(world)).confirm_keys()
