"""Input that is too large or too deep is refused quickly, in little memory. docs/reliability.md has the limits."""

import io
import resource
import time
import zipfile
from contextlib import closing

import aiohttp
import pytest

from activities.dco.activities import Dco
from activities.dsp import gateway
from activities.dsp.activities import Dsp
from devices.protocols import axdr
from devices.protocols.octets import ProtocolError, Reader
from devices.protocols.wrapper import LARGEST_APDU, Frame
from domain.errors import InputError
from schemas.tabular import limits
from security import envelope
from tests.commands import smets1
from tests.support import NOW, services

MEMORY, SECONDS = 2**30, 60
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
XML = {
    "deep": lambda: b"<a>" * 100_000 + b"</a>" * 100_000,
    "wide": lambda: b"<a>" + b"<b/>" * 20_000_000 + b"</a>",
    "long": lambda: b"<a>" + b"x" * limits.LARGEST_XML + b"</a>",
    "entities": lambda: f'<!DOCTYPE a [<!ENTITY e0 "x">{LAUGHS}]><a b="&e12;">&e12;</a>'.encode(),
}


def refusal(*arguments, code):
    began = time.monotonic()
    run = smets1(*arguments, code=code, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY)))
    assert time.monotonic() - began < SECONDS
    return run.stdout + run.stderr


@pytest.mark.parametrize("kind", XML)
def test_xml(kind, world, tmp_path):
    (path := tmp_path / "MCF.xml").write_bytes(XML[kind]())
    words = {"deep": "depth", "entities": "entit"}.get(kind, "over the limit")
    assert words in refusal("verify", path, "--home", world.home.path, code=1).lower()
    path.unlink()


def test_a_huge_file_is_not_read(world, tmp_path):
    (inbox := world.home.path / "exchange/dco/inbox").mkdir(parents=True)
    for path in (tmp_path / "huge.csv", inbox / "huge.xml"):
        with path.open("wb") as sparse:
            sparse.truncate(2**36)
    assert "the limit is" in refusal("authorisation", "check", tmp_path / "huge.csv", code=2)
    with closing((dco := Dco(services(world))).database):
        dco.inbox.collect("test", NOW)
    assert [each.name[:8] for each in inbox.with_name("set-aside").iterdir()] == ["huge.xml"]


def test_a_workbook_that_unpacks_to_too_much(tmp_path):
    with (
        zipfile.ZipFile(path := tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("[Content_Types].xml", "w") as member,
    ):
        for _ in range(limits.MOST_BYTES // 2**20 + 1):
            member.write(bytes(2**20))
    assert "the limit is" in refusal("authorisation", "check", path, code=1)


def test_a_zip_that_unpacks_to_too_much_is_refused_before_its_password_is_tried(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 2**20)
    (path := tmp_path / "bomb.zip").write_bytes(envelope.seal(bytes(2**21), "a.csv"))
    with pytest.raises(InputError, match="the limit is"):
        envelope.unseal(path, envelope.PasswordFile("", "a.csv", "wrong", None, b"", b""))


@pytest.mark.parametrize("declared", [True, False])
async def test_http(world, declared):
    async def chunks():
        yield bytes(limits.LARGEST_DUIS_REQUEST + 1)

    with closing((dsp := Dsp(services(world))).database):
        async with gateway.serving(dsp, "127.0.0.1:0") as url, aiohttp.ClientSession() as client:
            body = bytes(limits.LARGEST_DUIS_REQUEST + 1) if declared else chunks()
            response = await client.post(
                f"{url}/api/v1/serviceD", data=body, headers={"Content-Type": "application/xml"}
            )
    assert response.status == 413


def test_dlms():
    with pytest.raises(ProtocolError):
        Frame.read(io.BytesIO(Frame(1, 1, bytes(LARGEST_APDU + 1)).encode()).read)
    for octets in (b"\x01\x01" * 2000 + b"\0", b"\x01\x84\xff\xff\xff\xff" + bytes(9), b"\x09\x84\xff\xff\xff\xff"):
        with pytest.raises(ProtocolError):
            axdr.decode(Reader(octets))
