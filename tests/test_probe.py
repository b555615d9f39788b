"""`smets1 probe`, against exposed hubs."""

import json
import re
import signal
import subprocess

import pytest
from typer.testing import CliRunner

from cli.main import app
from devices.drivers import operations
from devices.drivers.dlms import WouldWrite
from devices.emulator.cosem import Objects
from devices.emulator.state import Habit
from devices.probe.keys import read_keys
from devices.protocols import objects
from devices.protocols.xdlms import Service
from domain.errors import InputError
from sandbox import live
from sandbox.processes.servers import free_port
from storage.reference_files import read_profile
from tests.bench import Bench
from tests.commands import eventually, smets1
from tests.support import add_home, program
from tests.test_real_hubs import EXAMPLE

KEY, OTHER = "0123456789abcdef" * 2, "fedcba9876543210" * 2


@pytest.fixture
def probe(world, tmp_path):
    def run(home, *options, keys=lambda text: text):
        with live.expose(world, home.chf, 0) as exposed:
            if keys:
                (tmp_path / "keys").write_text(keys(exposed.model_dump_json()))
                options = (*options, "--keys", tmp_path / "keys")
            ran = CliRunner().invoke(app, ["probe", f"127.0.0.1:{exposed.port}", "--json", *map(str, options)])
        result = json.loads(ran.stdout)
        assert ran.exit_code == (0 if result["passed"] else 1)
        return result

    return run


def those(result, kind):
    return {f"{each['device']} {each['check']}": each for each in result["checks"] if each["result"] == kind}


def test_it_passes_against_expose_with_what_that_prints_and_its_trace_has_no_key(world, tmp_path):
    home, _ = add_home(world, "AA", "GSME", payment="prepayment")
    command, keys = [program("smets1"), "sandbox", "expose", home.chf, "--port", "0"], tmp_path / "keys.txt"
    with keys.open("w") as file, subprocess.Popen([*command, "--home", world.home.path], stdout=file) as hub:
        try:
            address = eventually(lambda: re.search(r"Listening on (\S+):", keys.read_text()))[1]
            said = smets1("probe", address, "--keys", keys, "--trace").stdout
        finally:
            hub.send_signal(signal.SIGTERM)
    assert " 0 failed, 2 skipped" in said
    assert f"ESME Serial number: '{home.devices['ESME'].serial}'" in said
    assert "> GET class 1, 0.0.96.1.0.255, number 2" in said
    assert {*re.findall(r"passed +12\.9\.\d\.(\w+)", said)} == {"ET01", "ET04", "ET05", "ET06", "ET07", "GT01", "GT02"}
    assert not [key for key in home.keys_ever_held if key.hex() in said.lower()]


@pytest.mark.parametrize(("group", "devices"), [("AA", ["GSME"]), ("CB", []), ("DA", ["GSME"]), ("EA", [])])
def test_it_passes_on_each_family_whatever_its_habits_and_only_reads(world, probe, monkeypatch, group, devices):
    home, _ = add_home(world, group, *devices, payment="prepayment", faults={"habits": list(Habit)})
    served, serve = set(), Objects.serve
    monkeypatch.setattr(Objects, "serve", lambda self, request: served.add(request.service) or serve(self, request))
    result = probe(home, "--trace")
    assert (those(result, "failed"), served) == ({}, {Service.GET})
    register = world.estate.find(home.chf).home.devices["ESME"].energy
    assert those(result, "passed")["ESME Register"]["detail"] == f"{register} Wh"
    assert not [each for each in result["trace"] if "cannot be read" in each["message"]]


def test_with_no_keys_it_reads_what_is_public(world, probe):
    home, _ = add_home(world, "AA")
    result = probe(home, "--device", "esme", keys=None)
    assert those(result, "passed")["ESME Device ID"]["detail"] == home.devices["ESME"].id
    assert result["passed"]
    assert "needs the keys" in those(result, "skipped")["ESME Serial number"]["detail"]


def test_it_says_what_to_change_in_the_profile(world, probe, tmp_path):
    site = world.estate.find(add_home(world, "AA")[0].chf)
    site.home.own_profile = read_profile(EXAMPLE)
    advice = those(probe(site.home), "failed")["CHF Public association"]["advice"]
    assert "logical_devices.CHF = 17 and clients.Public = 102" in advice
    (nearly := tmp_path / "nearly.toml").write_text(EXAMPLE.read_text().replace("96.1.7*", "96.1.8*"))
    failed = those(probe(site.home, "--profile", nearly), "failed")
    assert failed.keys() == {"CHF Serial number", "ESME Serial number"}
    assert "objects.serial_number (now class 1, 0.0.96.1.8.255" in failed["CHF Serial number"]["advice"]
    assert probe(site.home, "--profile", EXAMPLE)["passed"]


def test_a_wrong_key_and_a_silent_gas_meter_each_fail_their_own_step(world, probe):
    home, _ = add_home(world, "AA", "GSME", faults={"gsme_silent_for": "30h"})
    right = home.devices["ESME"].secrets.associations["Firmware"].encryption.hex()
    failed = those(probe(home, keys=lambda text: text.replace(right, KEY)), "failed")
    assert {name: each["step"] for name, each in failed.items()} == {
        "ESME Firmware association": "12.9.1.ET04",
        "GSME Heard by the hub": "12.9.2.GT01",
    }


def test_an_address_that_takes_no_call_is_one_failure_and_a_bad_one_is_wrong_use():
    ran = CliRunner().invoke(app, ["probe", f"127.0.0.1:{free_port()}"])
    assert (ran.exit_code, "0 passed, 1 failed" in ran.stdout) == (1, True)
    assert [CliRunner().invoke(app, ["probe", each]).exit_code for each in ("127.0.0.1:99999", "127.0.0.1:x")] == [2, 2]


def test_a_read_only_session_sends_no_set_and_no_other_action(world):
    bench = Bench(world, "AA", payment="prepayment")
    session = bench.session(read_only=True)
    sent = len(bench.messages)
    with pytest.raises(WouldWrite):
        session.set(objects.CLOCK_ADJUSTMENT_LIMIT, 1)
    with pytest.raises(WouldWrite):
        operations.add_credit(session, "1")
    assert len(bench.messages) == sent


@pytest.mark.parametrize(
    "text",
    [
        f"Encryption key;Device;Association;Authentication key\r\n{OTHER.upper()};esme;Data Collection;0x{KEY}\r\n",
        f'[{{"device": "ESME", "association": "DataCollection", "authentication_key": "{KEY}",'
        f' "encryption_key": "{bytes.fromhex(OTHER).hex(" ")}"}}]',
        "\x1b[1mDevice\x1b[0m\xa0Server Association Client Authentication key Encryption key\n"
        f"ESME 2 DataCollection 2 {KEY}\xa0{OTHER}",
    ],
    ids=["table", "JSON", "pasted"],
)
def test_a_keys_file_may_be_written_by_hand_and_no_error_quotes_a_key(tmp_path, text):
    (path := tmp_path / "keys").write_text(text, encoding="utf-16")
    keys = read_keys(path)["ESME", "DataCollection"].keys
    assert (keys.authentication.hex(), keys.encryption.hex()) == (KEY, OTHER)
    for wrong in (text.replace(KEY, KEY[1:]), text[:-9], f"device,association,{KEY}", KEY, ""):
        path.write_text(wrong)
        with pytest.raises(InputError) as raised:
            read_keys(path)
        assert KEY[2:12] not in str(raised.value)
