"""MAM 7.5: the zip, its signed password file, and the folder that they are dropped in."""

import asyncio
import hashlib
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
from temporalio.exceptions import ApplicationError

from activities.requesting_party.intake.folders import Watcher
from domain.settings import Settings
from sandbox.rehearsal import result_of
from sandbox.world.catalogue import RIVAL, SUPPLIER
from sandbox.world.packing import officer_of
from schemas.payloads.workflows import FileJob
from schemas.tabular import limits
from security.envelope import Officer, password_path, seal, sign_password
from storage.state_folder import SupplierFolder
from tests.desk import DAY
from tests.support import case, program, scenario, steps, under_way


def pack(home, path, user=SUPPLIER, signer=None):
    officer, packed = Officer.read(officer_of(home, (signer or user).signifier)[1]), path.with_suffix(".zip")
    password_path(packed).write_bytes(sign_password(path.read_bytes(), path.name, user.user_id, officer))
    packed.write_bytes(seal(path.read_bytes(), path.name))
    return packed


async def submit(desk, packed, at=None, **keys):
    return (await desk.call("book_authorisation", FileJob(file=str(packed), **keys), at)).result.booked


async def test_our_zip_opens_in_7_zip_and_one_of_7_zips_opens_here(desk):
    seven = program("7zz", "7z")
    packed = pack(desk.world.home, path := desk.write(*desk.home("AA")))
    password = f"-p{hashlib.md5(path.read_bytes()).hexdigest()}"
    assert subprocess.run([seven, "x", "-so", password, packed], capture_output=True).stdout == path.read_bytes()
    for method in ("ZipCrypto", "AES128", "AES256"):
        packed.unlink()
        subprocess.run([seven, "a", "-tzip", f"-mem={method}", password, packed, path], check=True, capture_output=True)
        if method != "AES256":
            with pytest.raises(ApplicationError, match="not encrypted with AES-256"):
                await submit(desk, packed)
    assert await submit(desk, packed) == 1


async def test_a_file_is_taken_only_whole_and_from_its_own_supplier(desk, monkeypatch):
    home, path = desk.world.home, desk.write(*desk.home("AA"))

    async def refused(packed, message, **keys):
        with pytest.raises(ApplicationError, match=message):
            await submit(desk, packed, **keys)

    await refused(pack(home, path, SUPPLIER, RIVAL), "not signed with an IKI certificate of")
    await refused(pack(home, path, RIVAL), "it is SUPP01's, and came from SUPP03")
    assert "Send only your own" in desk.inbox(RIVAL, "*_refused.txt")[-1].read_text()
    await refused(packed := pack(home, path), "another supplier signed it", folder_of="SUPP03")
    await refused(packed, "out of date", at=desk.before + 4000 * DAY)
    packed.write_bytes(seal(path.read_bytes() + b"\n", path.name))
    await refused(packed, "does not open it")
    with zipfile.ZipFile(packed, "w") as archive:
        archive.write(path, path.name)
    await refused(packed, "not encrypted")
    password_path(packed).write_bytes(password_path(pack(home, path)).read_bytes().replace(b".csv\n", b".csv \n"))
    await refused(packed, "changed since it was signed")
    password_path(packed).unlink()
    await refused(packed, "no signed password file")
    with monkeypatch.context() as patch:
        patch.setattr(home, "settings", Settings(plain_files=False))
        await refused(path, "only a signed zip")
        path.write_bytes(path.read_bytes() + b"\n" * 2**21)
        pack(home, path)
        patch.setattr(limits, "MOST_BYTES", 2**20)
        await refused(packed, "the limit is 1 MB")
    assert await submit(desk, packed) == 1


async def test_a_dropped_file_starts_one_workflow_and_only_when_it_is_whole(tmp_path):
    async with under_way(scenario(case("AA")), tmp_path) as run:
        home, [path] = run.world.home, run.stage.paperwork.authorisations
        packed = pack(home, Path(shutil.copy(path, tmp_path / "second.csv")))
        folder = home.supplier_folder("SUPP01", SupplierFolder.AUTHORISATIONS)
        answers, watchers = (
            home.supplier_folder("SUPP01", SupplierFolder.INBOX),
            [Watcher(home, run.client) for _ in "ab"],
        )

        async def drop(content, into=folder):
            (into / "by-email.csv").write_bytes(password_path(packed).read_bytes())
            (into / packed.name).write_bytes(content)
            for _ in range(3):
                await asyncio.gather(*(each.look() for each in watchers))
            return [each.name for each in (home.path / "parties/requesting_party/received").glob("*")]

        assert await drop(packed.read_bytes()[:-30]) == []
        for sent_before in (False, True):
            [name] = await drop(packed.read_bytes())
            assert bool(list(answers.glob("*already_taken*"))) is sent_before
            assert (await result_of(run.workflow(f"authorisation-{name}")))["rows"] == 1
        assert (list(folder.iterdir()), len(list(answers.glob("*.xlsx")))) == ([], 2)  # The rehearsal's own, and ours.
        [other] = set(
            await drop(packed.read_bytes(), home.supplier_folder("SUPP03", SupplierFolder.AUTHORISATIONS))
        ) - {name}
        with pytest.raises(Exception, match="Workflow execution failed"):
            await result_of(run.workflow(f"authorisation-{other}"))
        assert steps(run.report()) == ["MEHRS 2.3.1"]
