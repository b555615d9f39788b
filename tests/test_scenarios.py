"""Whole migrations: the examples, the shared acceptance cases, and each fault for each device family."""

import pytest

from devices.emulator.state import EmulatedDevice
from domain.devices import DeviceType
from sandbox.rehearsal import surprises
from sandbox.scenario import read_scenario
from tests.support import HOUR, ROOT, case, play, scenario, shared, steps, under_way

ACCEPTANCE = [
    "dlms-groups",
    "tls-and-sua-groups",
    "file-set-expires",
    "dco-expires",
    "replayed-file",
    "resubmission",
    "incident-resolved",
    "who-authorises",
    "dirty-records",
    "outside-requesting-party",
    "late-resolution",
    "recovery",
    "poor-signal",
    "meter-habits",
]


def ends(outcome, *failed_steps, code="MA115", **more):
    return {"outcome": outcome, "failed_steps": list(failed_steps), "reason_code": code, **more}


@pytest.mark.parametrize("name", ACCEPTANCE)
async def test_the_acceptance_cases_hold(name, tmp_path):
    assert (await play(read_scenario(shared(f"scenarios/{name}.toml")), tmp_path)).installations


@pytest.mark.parametrize("name", ["lost-file", "rollback"])
async def test_the_examples_hold(name, tmp_path):
    assert (await play(read_scenario(ROOT / f"examples/{name}.toml"), tmp_path)).installations


async def test_each_step_of_appendix_a_fails_under_its_own_number(tmp_path):
    expected = {
        "CHF/ExtendedDataCollection": ({"wrong_key": "CHF/ExtendedDataCollection"}, "12.9.1.ET05"),
        "GPF/ExtendedDataCollection": ({"wrong_key": "GPF/ExtendedDataCollection"}, "12.9.1.ET06"),
        "GPF/DataCollection": ({"wrong_key": "GPF/DataCollection"}, "12.9.1.ET04"),
        "ESME serial": ({"wrong_serial": "ESME"}, "12.9.1.ET07"),
        "GSME serial": ({"wrong_serial": "GSME"}, "12.9.2.GT02"),
        "GSME unlisted": ({"not_whitelisted": "GSME"}, "12.9.2.GT01"),
        "GPF master": ({"wrong_master_key": "GPF"}, "12.9.1.ET08"),
        "unanswered": ({"key_change_unanswered": "ESME", "key_change_reply_lost": "CHF"}, "12.9.1.ET08"),
        "inventory": ({"inventory_refuses_hub": True}, "12.9.7.DP01"),
    }
    cases = [
        case("BA", "GSME", name=name, faults=faults, expect=ends("rolled-back", step))
        for name, (faults, step) in expected.items()
    ]
    report = await play(
        scenario(
            *cases,
            case("AA", faults={"not_whitelisted": "ESME"}, expect=ends("rolled-back", "12.9.1.ET05")),
            case("AA", faults={"wrong_key": "GPF/Management"}, expect=ends("commissioned", code=None)),
            case("AA", faults={"cutover_failures": 3}, expect=ends("not-started", "5.12(e)", code="MA118")),
            case(
                "AA",
                faults={"wrong_serial": "CHF", "rollback_fails": True},
                expect=ends("stranded", "12.9.1.ET05", "12.10.3"),
            ),
        ),
        tmp_path,
    )
    assert sorted(steps(report)) == ["12.10.3", "12.9.7.DP01"]


async def test_each_step_of_appendix_b_fails_under_its_own_number(tmp_path):
    plot = scenario(
        case("EA", faults={"not_whitelisted": "ESME"}, expect=ends("rolled-back", "15.9.1.ET01", wan_attempts=1)),
        case("EA", "GSME", faults={"not_whitelisted": "GSME"}, expect=ends("rolled-back", "15.9.2.GT01")),
        case("EA", "PPMID", faults={"not_whitelisted": "PPMID"}, expect=ends("rolled-back", "15.9.4")),
        case("EA", faults={"wrong_master_key": "ESME"}, expect=ends("rolled-back", "15.9.5.ET06")),
        case("EA", faults={"key_change_unanswered": "ESME"}, expect=ends("rolled-back", "15.9.5.ET06")),
        case(
            "EA",
            faults={"missing_imsi": True},
            expect=ends("rolled-back", "5.25.2.15.6.1", migration_headers=3, cutover_attempts=1),
        ),
        case(
            "EA",
            faults={"wrong_key": "ESME/G", "rollback_fails": True},
            expect=ends("stranded", "15.9.1.ET03", "15.10.4", controlled_by="nobody"),
        ),
        case(
            "EB",
            faults={"inventory_refuses_hub": True},
            expect=ends("stranded", "15.9.6.DP01", controlled_by="dcc", migration_headers=3),
        ),
        case("EB", "GSME", status="split", expect=ends("commissioned", code=None)),
    )
    async with under_way(plot, tmp_path) as run:
        report = await run.finish()
        protections = [
            (home.devices[DeviceType.ESME].write_protection, home.devices[DeviceType.ESME].clock_adjustment_limit)
            for home in run.homes
        ]
    assert list(surprises(plot, report)) == []
    assert protections == [(False, EmulatedDevice.model_fields["clock_adjustment_limit"].default)] * 7 + [(True, 9)] * 2


async def test_each_step_of_appendix_c_fails_under_its_own_number(tmp_path):
    plot = scenario(
        case("DA", faults={"hub_silent_for": "1h"}, expect=ends("not-started", "16.9.1.ET01", code="16.9.1.ET01.1")),
        case("DA", "PPMID", faults={"not_whitelisted": "PPMID"}, expect=ends("not-started", "16.9.4", code="MA533")),
        case("DA", faults={"cutover_failures": 3}, expect=ends("not-started", "5.12(e)", code="MA528")),
        case("DA", "GSME", faults={"wrong_serial": "GSME"}, expect=ends("rolled-back", "16.10.1.GT03")),
        case("DA", "GSME", faults={"wrong_master_key": "GSME"}, expect=ends("rolled-back", "16.10.1.GT06")),
        case("DA", faults={"wrong_master_key": "ESME"}, expect=ends("stranded", "16.10.2.ET06")),
        case("DA", faults={"key_change_reply_lost": "ESME"}, expect=ends("commissioned", code=None)),
        case(
            "DA", faults={"inventory_refuses_hub": True}, expect=ends("stranded", "16.10.3.DP01", controlled_by="dcc")
        ),
        case(
            "DA",
            "GSME",
            faults={"key_change_unanswered": "GSME", "rollback_fails": True},
            expect=ends("stranded", "16.10.1.GT04", "16.11.1"),
        ),
    )
    assert len((await play(plot, tmp_path)).incidents) == 4


async def test_a_master_key_that_devices_share_is_proved_on_one_of_them(tmp_path):
    async with under_way(scenario(case("CA", "GSME")), tmp_path) as run:
        site = run.world.estate.find(run.homes[0].chf)
        shared_key = site.home.devices[DeviceType.CHF].secrets.master
        site.home.devices[DeviceType.GPF].secrets.master = site.home.account.secrets[DeviceType.GPF].master = shared_key
        site.save()
        await run.advance(HOUR)
        assert (await run.wait()).installations[0].outcome == "commissioned"
        assert [device.key_changes for device in run.homes[0].devices.values()] == [1, 0, 1, 0]
