"""No one record of an SMSO's may harm another home, or migrate a meter that nobody authorised."""

import json
import random
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from activities.requesting_party.checks.entries import fit_entries
from devices.emulator import handover
from devices.emulator.records import record_of
from domain.devices import DeviceType
from sandbox import rehearsal
from sandbox.processes.servers import ServerKind
from sandbox.world import catalogue
from schemas.rpc import calls
from schemas.rpc.smso_records import KnownDevice
from storage.state_folder import StateFolder
from tests.support import NOW, Run, add_home, case, changed, scenario

EVERYTHING = ("GSME", "PPMID", "IHD", "CAD")
NEEDED = ("CHF", "GPF", "ESME", "GSME")
OF_A_HOME = [
    *("chf", "smso", "group", "han", "mpan", "mprn", "electricity_supplier", "gas_supplier", "payment_cards", "unmet"),
    *("last_contact", "network", "blocked", "updating", "recently_dormant", "sends_half_hourly_data"),
]
OF_A_DEVICE = ["id", "serial", "joined", "target_firmware", "device_type", "manufacturer", "model", "firmware"]
FIELDS = [*OF_A_HOME, "imsi", "ip_address", *(f"{kind}.{name}" for kind in DeviceType for name in OF_A_DEVICE)]
DIRT = [None, "", "   ", "NULL", "x" * 31, "9" * 300, "a\x00b\x1b", "<&>é", 0, -1.5, [], {"a": 1}, "GSME", "IHD"]


def value_of(home, field):
    """As the SMSO would export it, if it had it right."""
    kind, _, name = field.rpartition(".")
    record = json.loads(json.dumps(record_of(home, NOW), default=str))
    if kind:
        device = next(each for each in record["han"] if each["model"]["device_type"] == kind)
        record = device | device["model"]
    return record.get(name, getattr(home, name, None))


@pytest.fixture(scope="module")
def pair(world):
    return [add_home(world, "AA", *EVERYTHING)[0] for _ in range(2)]


@given(
    field=st.sampled_from(FIELDS),
    dirt=st.sampled_from(DIRT) | st.recursive(st.none() | st.integers() | st.text(), st.lists),
)
def test_reading_a_page_of_records_never_fails_and_spares_the_sound_one(pair, field, dirt):
    spoilt, sound = changed(pair[0], account__misrecorded={field: dirt}), pair[1]
    page = json.dumps({"homes": [record_of(each, NOW) for each in (spoilt, sound)]}, default=str)
    first, second = calls.SmsoHomes.model_validate_json(page).homes
    assert (second.flaw, list(second.devices)) == (None, list(DeviceType))
    assert first.flaw or all(kind in first.devices for kind in NEEDED)
    assert calls.SmsoHomes.model_validate_json(calls.SmsoHomes(homes=[first]).model_dump_json()).homes[0].flaw == (
        first.flaw
    )


@pytest.mark.sweep
@pytest.mark.parametrize(("group", "seed"), [("AA", 1), ("DA", 2), ("EA", 3)])
async def test_whatever_is_spoilt_its_neighbours_migrate_and_no_meter_goes_unauthorised(tmp_path, group, seed):
    """Each spoilt home has one field wrong: rubbish, or a copy of the first home's."""
    chance, plot = random.Random(seed), scenario(case(group, *EVERYTHING, count=24))
    async with rehearsal.staged(plot, StateFolder(tmp_path / "home"), ServerKind.TEST) as stage:
        first, _, *others = stage.world.estate
        copied = [f"{kind}.id" for kind in ("ESME", "GPF", "IHD")] + ["chf", "mpan"]
        spoilt = [{field: value_of(first, field)} for field in copied]
        spoilt += ({field: chance.choice(DIRT)} for field in chance.sample(FIELDS, len(others) - len(spoilt)))
        for home, misrecorded in zip(others, spoilt, strict=True):
            site = stage.world.estate.find(home.chf)
            site.home.account.misrecorded = misrecorded
            site.save()
        run = Run(stage, *await stage.book())
        results = (await run.finish()).installations
        assert [(each.outcome, each.commissioning_requests) for each in results[:2]] == [
            ("commissioned", results[1].commissioning_requests)
        ] * 2
        for result, misrecorded in zip(results[2:], spoilt, strict=True):
            ending = result.outcome, result.controlled_by
            assert ending in {("commissioned", "dcc"), ("not-started", "smso"), ("rolled-back", "smso")}, misrecorded
            [(kind, _, name)] = (field.rpartition(".") for field in misrecorded)
            if kind in ("IHD", "CAD") and name != "device_type":
                assert result.outcome == "commissioned", misrecorded
    # `finish` has audited that both meters of each commissioned home are in the inventory.


@pytest.mark.parametrize(
    ("account", "code", "cause"),
    [
        ({"misrecorded": {"GSME.model": ""}}, "MA109", "the GSME's model is blank"),
        ({"misrecorded": {"ESME.firmware": None}}, "MA109", "the ESME's firmware is blank"),
        ({"misrecorded": {"CHF.manufacturer": "x" * 31}}, "MA109", "the CHF's manufacturer is longer than 30"),
        ({"misrecorded": {"GSME.id": "unknown"}}, "MA999", "the GSME's ID is not an EUI-64"),
        ({"misrecorded": {"gas_supplier": ""}}, "MA999", "the home's gas_supplier cannot be read"),
        ({"misrecorded": {"mprn": ""}}, "MA999", "the GSME's MPRN is blank"),
        ({"unlinked": [DeviceType.GSME]}, "MA999", "the home's GSME is missing"),
    ],
)
async def test_a_home_whose_meter_cannot_be_described_is_held_back_with_the_field_named(desk, account, code, cause):
    home, electricity, _ = desk.home("AA", "GSME", status="split")
    desk.alter(home, **account)
    assert await desk.book(home, electricity) == [code]
    assert any(cause in cell for cell in desk.latest(catalogue.SUPPLIER, "*_response_*.xlsx")[1])
    home, electricity, _ = desk.home("AA", "GSME", status="split")
    assert await desk.book(home, electricity) == [None]
    desk.alter(home, **account)
    assert (await desk.cut(home)).file_sets == ()
    assert cause in desk.migration(home).outcome.note


async def test_padding_and_other_spellings_are_no_flaw(desk):
    home, row = desk.home("AA", "GSME")
    esme = home.devices[DeviceType.ESME]
    spelt = {"ESME.id": esme.id.replace("-", "").lower(), "ESME.model": f"{esme.model.model}   ", "mpan": int(row.mpan)}
    desk.alter(home, misrecorded=spelt | {"mprn": f"000{row.mprn}"})
    await desk.book(home, row)
    await desk.cut(home)
    site = desk.migration(home).site
    assert (site.esme.id, site.esme.model, site.esme.mpan, site.gsme.mprn) == (esme.id, esme.model, row.mpan, row.mprn)


async def test_a_display_that_cannot_be_described_is_left_out_and_its_supplier_told(desk):
    home, row = desk.home("AA", "PPMID", "IHD", "CAD", faults={"blank_firmware": "PPMID", "overlong_model": "IHD"})
    await desk.book(home, row)
    await desk.cut(home)
    assert list(desk.migration(home).site.devices) == ["CHF", "GPF", "ESME", "CAD"]
    assert [line[-3::2] for line in desk.latest(catalogue.SUPPLIER, "Devices_Left_Out_*")[1:]] == [
        ["PPMID", "In the SMSO's record, the PPMID's firmware is blank."],
        ["IHD", "In the SMSO's record, the IHD's model is longer than 30 characters."],
    ]


async def test_a_display_at_two_homes_stays_with_the_hub_that_lists_it(desk):
    (owner, a), (other, b) = desk.home("AA", "IHD"), desk.home("AA")
    display = owner.devices[DeviceType.IHD]
    later = datetime(2024, 1, 1, tzinfo=UTC)
    desk.alter(other, other_devices=[KnownDevice(id=display.id, model=display.model, joined=later)])
    await desk.book(owner, a, b)
    await desk.cut(owner)
    assert (desk.migration(owner).site.ihd.id, desk.migration(other).site.ihd) == (display.id, None)
    assert "also recorded at another home" in desk.latest(catalogue.SUPPLIER, "Devices_Left_Out_*")[1][-1]


async def test_an_mpan_at_two_homes_migrates_neither_unless_the_mprn_tells_them_apart(desk):
    (home, a), (twin, b) = desk.home("AA"), desk.home("AA")
    desk.alter(twin, misrecorded={"mpan": a.mpan})
    assert await desk.book(home, a, b) == ["MA001", "MA001"]
    assert any("two homes have this MPAN" in cell for cell in desk.latest(catalogue.SUPPLIER, "*_response_*.xlsx")[1])


def test_an_entry_that_would_sink_an_mef_is_left_out(world, pair):
    keys = [world.reference.lists().rsa_key(f"{each}-transport") for each in ("s1sp", "dco")]
    sound, other = (handover.encrypted_entry(home, *keys) for home in pair)
    asked = {sound.chf, other.chf}
    assert fit_entries([sound, other], asked) == (sound, other)
    assert fit_entries([sound, changed(other, for_s1sp__protected_data="not Base64!")], asked) == (sound,)
    assert fit_entries([sound, other, other], asked) == fit_entries([sound, other], {sound.chf}) == (sound,)
    page = json.dumps({"entries": [sound.model_dump(), other.model_dump() | {"chf": ""}]})
    assert calls.EncryptedEntries.model_validate_json(page).entries == (sound,)
