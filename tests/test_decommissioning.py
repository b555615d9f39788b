"""TMAD clause 7."""

import asyncio
import json
from contextlib import closing
from datetime import timedelta

import pytest

from domain.errors import InputError
from domain.parties import Party, Role
from operations.decommissioning import decommission
from schemas.duis.requests import ReadImportRegisters
from security.certificates import CertificateError
from storage.state_folder import StateFolder, SupplierFolder
from tests.commands import data, smets1
from tests.support import HOUR, NOW, case, play, scenario, services, under_way
from tests.today import until
from tests.users import User, migrated
from worker import PARTY_ACTIVITIES


async def test_after_its_date_the_requesting_party_starts_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_DECOMMISSIONING_DATE", str(NOW.date() + timedelta(days=2)))
    untouched = {"outcome": "not-started", "reason_code": "MA101", "cutover_attempts": 0, "migration_headers": 0}
    await play(scenario(case("AA", expect=untouched)), tmp_path)


async def test_a_file_dropped_after_that_date_by_temporals_clock_is_left_and_its_supplier_told(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_DECOMMISSIONING_DATE", str(NOW.date() + timedelta(days=2)))
    async with migrated(scenario(case("AA")), tmp_path) as run:
        home = run.world.home
        dropped = home.supplier_folder("SUPP01", SupplierFolder.AUTHORISATIONS) / "late.zip"
        home.files.write(dropped, b"")
        notice = home.supplier_folder("SUPP01", SupplierFolder.INBOX) / "late_not_taken.txt"
        await until(lambda: asyncio.to_thread(notice.exists))
    assert notice.read_text() == "late.zip has not been taken. The Requesting Party has been decommissioned.\n"
    assert dropped.exists()


async def test_keys_and_data_go_with_a_record_and_commissioned_meters_keep_working(tmp_path, monkeypatch):
    plot = scenario(case("AA", "GSME"), case("AA", name="slow", faults={"hub_silent_for": "2h"}))
    async with under_way(plot, tmp_path) as run:
        path, keys = run.world.home.path, run.world.home.keys(Party.REQUESTING_PARTY)
        certificate = keys.certificate(Role.REQUESTING_PARTY_FILE_SIGNING)
        await run.advance(1.5 * HOUR)
        with pytest.raises(InputError, match="has not passed"):
            decommission(StateFolder(path), NOW, dry_run=False, keep_authorisations=False)
        monkeypatch.setenv("SMETS1_DECOMMISSIONING_DATE", str(NOW.date() - timedelta(days=1)))
        with pytest.raises(InputError, match="still being migrated"):
            decommission(StateFolder(path), NOW, dry_run=False, keep_authorisations=False)
        await run.advance(4 * HOUR)

        planned = data("decommission", "--dry-run", "--home", path)
        assert all((path / each).exists() for each in planned["destroyed_keys"] + planned["deleted_folders"])
        assert "auditor's record" in smets1("decommission", "--home", path).stdout
        [record] = [json.loads(each.read_text()) for each in (path / "decommissioning").iterdir()]
        assert record == {**planned, "at": record["at"], "done": True}
        assert (len(record["revoked"]), record["deleted_rows"]["requesting_party.migrations"]) == (5, 2)
        assert not any((path / each).exists() for each in record["destroyed_keys"])
        assert list(path.glob("exchange/*")) == record["stranded"] == []
        left = b"".join(each.read_bytes() for each in path.glob("parties/*_party/records.db*"))
        assert run.homes[0].account.mpan.encode() not in left
        assert data("decommission", "--dry-run", "--home", path)["deleted_rows"] == {}
        with pytest.raises(CertificateError, match="revoked"):
            run.world.reference.lists().repository.confirm_validity(certificate, NOW)

        for kind in PARTY_ACTIVITIES:  # They can still start.
            with closing((station := kind(services(run.world))).database):
                station.confirm_keys()
                assert station.activities or station.handlers
        assert (await User(run).ask(run.homes[0].devices["ESME"].id, ReadImportRegisters())).succeeded
        await run.advance(100 * HOUR)
        assert [each.controlled_by for each in run.report().installations] == ["dcc", "dcc"]
