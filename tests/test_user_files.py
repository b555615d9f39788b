"""The files that users write: reference data, scenarios and settings."""

from datetime import date, timedelta

import pytest

from domain.errors import InputError
from sandbox.scenario import read_scenario
from storage.reference_files import load_reference
from storage.state_folder import StateFolder
from tests.support import ROOT, add_home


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
    policy = StateFolder(tmp_path).settings.policy
    assert (policy.incident_hold, policy.file_set_size) == (timedelta(minutes=90), 100)
    assert (policy.wan_test_schedule("EA").attempts, policy.wan_test_schedule("EB").attempts) == (48, 96)


@pytest.mark.parametrize("text", ["[policy]\nfile_set_sise = 1", "sise = 1", "[policy]\nfile_set_size = 0"])
def test_a_bad_setting_is_refused_by_name(tmp_path, text):
    (tmp_path / "settings.toml").write_text(text)
    with pytest.raises(InputError, match=r"si[sz]e"):
        _ = StateFolder(tmp_path).settings
