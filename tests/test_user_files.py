"""The files that users write: authorisations, reference data, scenarios and settings."""

from datetime import date, timedelta

import pytest

from activities.requesting_party.booking import judge
from devices.emulator.smso import Smso
from domain.errors import InputError
from domain.working_days import monday_of
from sandbox import catalogue, suppliers
from sandbox.scenario import read_scenario
from schemas.authorisation import AuthorisationFile, Slot, read_authorisation, write_authorisation
from storage.home import Home
from storage.reference_files import load_reference
from tests.support import NOW, ROOT, add_home, case, changed, scenario, shared

TODAY = date(2027, 1, 6)
WEEK = monday_of(TODAY)
CLEAN = '70-B3-D5-1F-30-00-A0-01\nYES\nCGI\n1012345678903,0012345,20270113,20270111,Y,123,"CN=Z1,OU=07"\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.replace("\n", ",,,\n").encode(),
        CLEAN.replace(",", ";").replace("Z1;", "Z1,").encode(),
        CLEAN.replace("20270113", "13/01/2027").replace("YES", " yes ").encode(),
    ],
)
def test_an_authorisation_reads_the_same_however_it_was_saved(content):
    [row], [clean] = read_authorisation(content, "f").rows, read_authorisation(CLEAN.encode(), "f").rows
    assert changed(row, line=0) == changed(clean, line=0)
    assert (row.mprn, row.migrate_on, row.priority) == ("0012345", date(2027, 1, 13), True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1012345678903", "1.01235E+12", "line 4, MPAN: a spreadsheet has rounded"),
        ("20270113", "20271313", "line 4, Migrate on: '20271313' is not a date"),
        ("CGI", "XYZ", "line 3, SMSO"),
        ('"CN=Z1,OU=07"', '"CN=Z1', "quotation mark"),
        (CLEAN, "", "at least one row"),
    ],
)
def test_a_bad_authorisation_is_refused_with_its_place_and_cause(old, new, message):
    with pytest.raises(InputError, match=message):
        read_authorisation(CLEAN.replace(old, new).encode(), "f")


def test_the_shared_sample_is_read_and_written_back():
    [path] = shared("samples/authorisation").glob("MA_*.csv")
    file = read_authorisation(path.read_bytes(), path.name)
    assert len(file.rows) == 4
    assert read_authorisation(write_authorisation(file), "again") == file


@pytest.mark.parametrize(
    ("group", "changes", "code"),
    [
        ("AA", {}, None),
        ("AA", {"mpan": "1999999999999"}, "MA001"),
        ("DA", {"mpan": "1999999999999"}, "MA501"),
        ("AA", {"mprn": "99"}, "MA002"),
        ("AA", {"migration_week": WEEK + timedelta(days=1)}, "MA003"),
        ("AA", {"migration_week": WEEK - timedelta(days=7)}, "MA004"),
        ("DA", {"migration_week": WEEK - timedelta(days=7)}, "MA511"),
        ("AA", {"migrate_on": WEEK + timedelta(days=7)}, "MA005"),
        ("AA", {"migrate_on": TODAY}, "MA006"),
        ("AA", {"migrate_on": TODAY + timedelta(days=1), "migration_week": None}, None),
        ("DA", {"migration_week": None}, "MA512"),
        ("AA", {"user": catalogue.RIVAL}, "MA007"),
        ("AA", {"user": catalogue.RIVAL, "mpan": None}, "MA008"),
        ("AA", {"mprn": None}, "MA009"),
        ("AA", {"without": Slot.ESME_SUPPLIER_NON_CRITICAL}, "MA010"),
        ("AA", {"without": Slot.GPF_SUPPLIER_CRITICAL}, "MA011"),
        ("AA", {"without": Slot.ESME_NETWORK_CRITICAL}, None),
        ("AA", {"user": catalogue.DCC}, "MA012"),
    ],
)
def test_each_row_gets_the_lowest_reason_code_that_fits(world, group, changes, code):
    home, _ = add_home(world, group, "GSME")
    [plan] = scenario(case(group, "GSME")).installation
    [(sender, row)] = suppliers.rows(home, plan, WEEK, world.manifest.certificates, {})
    changes = dict(changes)
    user = changes.pop("user", catalogue.SUPPLIER)
    row.certificates.pop(changes.pop("without", None), None)
    file = AuthorisationFile(
        user_id=user.user_id, commissioned_by_dcc=True, smso=sender.smso, rows=(changed(row, **changes),)
    )
    smso = Smso(world.estate, world.reference, None, None)
    [judged] = judge(file, "f", world.reference.lists(), lambda points: smso.find_homes(points, NOW), TODAY)
    assert judged.reason_code == code


def test_reference_data_is_loaded_whole_or_not_at_all_and_is_seen_at_once(world, tmp_path):
    add_home(world, "AA")
    (tmp_path / "barred-devices.csv").write_text("Device ID;Reason\n06-00-00-00-00-00-00-09;stolen\n")
    (tmp_path / "registrations.csv").write_text(
        "mpxn,effective_from,supplier,network_operator\n0042,soon,SUPP01,GT0001\n"
    )
    with pytest.raises(InputError, match=r"registrations.csv, line 2: effective_from"):
        load_reference(world.home, tmp_path)
    assert world.reference.lists().barred == {}
    (tmp_path / "registrations.csv").write_text(
        "mpxn,effective_from,supplier,network_operator\n0042,1/2/2020,supp01,GT0001\n"
    )
    assert load_reference(world.home, tmp_path) == {"barred-devices.csv": 1, "registrations.csv": 1}
    assert world.reference.lists().barred == {"06-00-00-00-00-00-00-09": "stolen"}
    assert world.reference.registrations(["42"]).on("000042", date(2020, 2, 1)).supplier == "SUPP01"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('group = "AA"\ncolour = "red"', "installation.1.colour: unknown key"),
        ('group = "AA"\nfaults = { slow = true }', "faults.slow: unknown key"),
        ('group = "EC"', "there is no group EC"),
        ('group = "AA"\nfaults = { hub_silent_for = "ages" }', "like 90m"),
        ('group = "AA"\nfaults = { not_whitelisted = "PPMID" }', "needs a PPMID"),
        ('group = "AA"\nfaults = { wrong_key = "ESME" }', "like ESME/Management"),
        ("group = AA", "not TOML"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(tmp_path, text, message):
    (path := tmp_path / "scenario.toml").write_text(f'[[installation]]\nname = "home"\n{text}\n')
    with pytest.raises(InputError, match=message):
        read_scenario(path)


def test_the_environment_overrides_the_settings_file(tmp_path, monkeypatch):
    (tmp_path / "settings.toml").write_bytes((ROOT / "examples/settings.toml").read_bytes())
    monkeypatch.setenv("SMETS1_POLICY__INCIDENT_HOLD", "90m")
    monkeypatch.setenv("SMETS1_HOME", "elsewhere")
    policy = Home(tmp_path).settings.policy
    assert (policy.incident_hold, policy.file_set_size) == (timedelta(minutes=90), 100)
    assert (policy.wan_test_schedule("EA").attempts, policy.wan_test_schedule("EB").attempts) == (48, 96)


@pytest.mark.parametrize("text", ["[policy]\nfile_set_sise = 1", "sise = 1", "[policy]\nfile_set_size = 0"])
def test_a_bad_setting_is_refused_by_name(tmp_path, text):
    (tmp_path / "settings.toml").write_text(text)
    with pytest.raises(InputError, match=r"si[sz]e"):
        _ = Home(tmp_path).settings
