"""Another Requesting Party's file sets are run as our own are, and it gets every file that it is owed."""

import pytest
from temporalio.client import WorkflowFailureError

from devices.emulator import smso
from domain.devices import Network
from sandbox.actors.other_requesting_party import Batch, EmulatedRequestingParty, make_file_set
from sandbox.rehearsal import result_of
from sandbox.world import catalogue
from security.authentication import authenticate_file
from storage.state_folder import StateFolder, SupplierFolder
from tests.support import NOW, case, play, scenario, steps, under_way
from tests.test_outside_files import start

DONE = {"outcome": "commissioned", "controlled_by": "dcc"}


def files_in(world, folder, file_type):
    repository = world.reference.lists().repository
    return [authenticate_file(each.read_bytes(), repository, NOW) for each in folder.glob(f"{file_type}_*")]


def sent_to_maker(world, file_type):
    files = files_in(world, world.home.requesting_party_folder(catalogue.SMSO_ID), file_type)
    return {entry.chf: [each.step for each in entry.failed] for file in files for entry in file.installations}


async def test_homes_of_every_kind_end_as_they_would_in_our_own_file_sets(tmp_path):
    back = {"outcome": "rolled-back", "controlled_by": "smso"}
    untouched = {"outcome": "not-started", "controlled_by": "smso"}
    plot = scenario(
        case("CB", "GSME", status="dormant", faults={"cutover_failures": 2}, expect=DONE),
        case("EA", "GSME", status="split", expect=DONE),
        case("DA", "GSME", payment="prepayment", expect={**DONE, "prepay": True}),
        case("DA", "GSME", faults={"gsme_silent_for": "30h"}, expect={**back, "failed_steps": ["16.9.2.GT01"]}),
        case("BA", commissioned_by="supplier", expect={"outcome": "migrated"}),
        case("BA", faults={"cutover_failures": 3}, commissioned_by="supplier", expect=untouched),
        case("AA", faults={"revoked_certificate": "ESME"}, expect={**untouched, "failed_steps": ["5.10.5"]}),
        case("EB", faults={"missing_imsi": True}, expect=back),
        requesting_party="outside",
    )
    report = await play(plot, tmp_path)
    assert "certificate " in report.installations[6].detail  # Table 5.10's SupportingData.
    folder = StateFolder(tmp_path / "home").requesting_party_folder(catalogue.SMSO_ID)
    assert {each.name[:3] for each in folder.iterdir()} == {"MVF", "SCF", "COF"}


@pytest.mark.parametrize(
    ("fault", "step", "ending"),
    [
        ({"withhold_file": "MCF"}, "5.12(a)", ("not-started", ["5.12(a)"])),
        ({"tamper_file": "MVF"}, "5.9.2", ("not-started", ["5.12(a)"])),
        ({"withhold_file": "MEF"}, "5.24", ("rolled-back", ["5.24"])),
    ],
)
async def test_a_file_that_goes_astray_raises_an_incident_and_loses_no_home(tmp_path, fault, step, ending):
    plot = scenario(case("AA"), case("AA", faults={"uncertified_model": "ESME"}), requesting_party="outside", **fault)
    report = await play(plot, tmp_path)
    sound, invalid = report.installations
    assert (steps(report), (sound.outcome, sound.failed_steps)) == ([step], ending)
    assert invalid.failed_steps[0] == ("5.10.1" if step == "5.24" else "5.12(a)")


@pytest.mark.parametrize("group", ["AA", "EA"])
async def test_no_record_of_the_smsos_loses_a_home_that_the_maker_has_cut_over(tmp_path, monkeypatch, group):
    def cut_over_and_spoil(outsider, chf, group):
        spoilt[chf] = next(flaws)
        return cut_over(outsider, chf, group)

    flaws = iter([{}, {"group": ""}, {"group": "CA"}, {"network": "?"}, {"chf": "unknown"}])
    spoilt, cut_over, record_of = {}, EmulatedRequestingParty._cut_over, smso.record_of
    monkeypatch.setattr(EmulatedRequestingParty, "_cut_over", cut_over_and_spoil)
    monkeypatch.setattr(smso, "record_of", lambda home, now: dict(record_of(home, now)) | spoilt.get(home.chf, {}))
    back = {"outcome": "rolled-back", "controlled_by": "smso"}
    plot = scenario(case(group, count=3, expect=DONE), case(group, count=2, expect=back), requesting_party="outside")
    report = await play(plot, tmp_path)
    assert "whose network" in report.installations[3].detail


@pytest.mark.parametrize(
    ("at_first", "afterwards", "outcome", "cause"),
    [
        ({"group": "CA"}, {"group": "CA"}, "not-started", "in group CA"),
        ({"network": "?"}, {"blocked": True}, "rolled-back", "whose network"),
    ],
)
async def test_no_home_whose_record_is_in_doubt_is_cut_over(
    tmp_path, monkeypatch, at_first, afterwards, outcome, cause
):
    async with under_way(scenario(case("EA")), tmp_path) as run:
        files, record_of = make_file_set(run.world, scenario(case("AA")), tmp_path, NOW), smso.record_of
        flaws = iter([at_first])
        monkeypatch.setattr(smso, "record_of", lambda home, now: dict(record_of(home, now)) | next(flaws, afterwards))
        await result_of(await start(run, *files))
        home = run.report().installations[1]
        assert (home.outcome, home.cutover_attempts, cause in home.detail) == (outcome, 0, True)


async def test_a_home_that_is_not_asked_for_and_that_the_smso_no_longer_has_is_left_alone(tmp_path, monkeypatch):
    async with under_way(scenario(case("EA")), tmp_path) as run:
        outsider, estate = EmulatedRequestingParty(run.world, NOW), type(run.world.estate)
        [batch] = outsider.batches(run.world.add_homes(scenario(case("AA", count=2)), NOW))
        (asked, gone), find = batch.hubs, estate.find
        files = [outsider.write_common_file(batch, tmp_path), *outsider.write_group_files(batch, [asked], tmp_path)]
        monkeypatch.setattr(estate, "find", lambda estate, alias: None if alias == gone else find(estate, alias))
        tally = await result_of(await start(run, *files))
        assert (tally["outcomes"], tally["passed_over"]) == ({"commissioned": 1}, 1)


async def test_only_the_homes_that_it_asks_for_are_cut_over_and_no_supplier_sees_anothers(tmp_path):
    async with under_way(scenario(case("EA")), tmp_path) as run:
        world, outsider = run.world, EmulatedRequestingParty(run.world, NOW)
        homes = world.add_homes(scenario(case("AA", count=3), case("AA", "GSME", status="split")), NOW)
        asked, spare, stranger, split = (each for batch in outsider.batches(homes) for each in batch.drafts)
        batch = Batch(7, "AA", [asked, spare, split])
        hubs = [each.site.chf.id for each in (asked, stranger, split)]
        files = [outsider.write_common_file(batch, tmp_path), *outsider.write_group_files(batch, hubs, tmp_path)]
        tally = await result_of(await start(run, *files))
        assert (tally["outcomes"], tally["passed_over"]) == ({"commissioned": 2}, 1)
        assert [home.network for home in run.homes[1:]] == [Network.DCC, Network.SMSO, Network.SMSO, Network.DCC]
        assert sent_to_maker(world, "MVF") == {chf: [] for chf in batch.hubs}
        assert sent_to_maker(world, "SCF") == dict(zip(hubs, ([], ["5.25.1.1"], []), strict=True))
        assert sent_to_maker(world, "COF") == {hubs[0]: [], hubs[2]: []}
        folder = world.home.supplier_folder(catalogue.GAS_SUPPLIER.signifier, SupplierFolder.MIGRATION_FILES)
        assert [each.chf for file in files_in(world, folder, "COF") for each in file.installations] == [hubs[2]]


async def test_a_dormant_home_that_the_mcf_leaves_to_its_supplier_is_not_cut_over(tmp_path):
    async with under_way(scenario(case("EA")), tmp_path) as run:
        outsider = EmulatedRequestingParty(run.world, NOW)
        [batch] = outsider.batches(run.world.add_homes(scenario(case("AA", status="dormant")), NOW))
        batch = Batch(1, batch.group, [type(each)(each.site, False, "") for each in batch.drafts])
        files = [outsider.write_common_file(batch, tmp_path), *outsider.write_group_files(batch, batch.hubs, tmp_path)]
        await result_of(await start(run, *files))
        home = run.report().installations[1]
        assert (home.outcome, home.failed_steps, home.cutover_attempts) == ("not-started", ["4.36"], 0)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [('groups = ["DA"]', "not a Requesting Party of group AA"), ("decommissioning_date = 2020-01-01", "has passed")],
)
async def test_it_has_its_own_groups_and_decommissioning_date(tmp_path, setting, cause):
    (tmp_path / "home").mkdir()
    (tmp_path / "home/settings.toml").write_text(f'[requesting_parties."{catalogue.SMSO_ID}"]\n{setting}\n')
    async with under_way(scenario(case("AA")), tmp_path) as run:
        with pytest.raises(WorkflowFailureError) as failure:
            await result_of(await start(run, *make_file_set(run.world, scenario(case("AA")), tmp_path, NOW)))
        assert cause in failure.value.cause.message
        assert (await run.finish()).installations[0].outcome == "commissioned"
