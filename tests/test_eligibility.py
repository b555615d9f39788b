"""Which products may be migrated (TMAD 3.6, 4.16), and upgrading those of a mixed home (4.26)."""

import pytest

from domain.devices import DeviceType
from domain.errors import InputError
from sandbox.world import catalogue
from schemas.payloads.activities import DormantOrder
from schemas.payloads.workflows import DormantJob
from schemas.tabular.tables import write_table
from schemas.user_files.reference import EligibleProduct
from storage.reference_files import load_reference
from tests.desk import DAY
from tests.support import changed


@pytest.fixture
def load(world, tmp_path):
    def replace_list(rows):
        (tmp_path / "eligible-combinations.csv").write_bytes(write_table(EligibleProduct, rows))
        load_reference(world.home, tmp_path)

    yield replace_list
    replace_list(list(catalogue.eligible_products()))


@pytest.mark.parametrize(
    ("entry", "eligible"),
    [
        ({}, ["active", "mixed", "dormant"]),
        ({"smso": "cgi", "meters": "Active"}, ["active"]),
        ({"meters": "dormant"}, ["dormant"]),
        ({"smso": "TRL"}, []),
    ],
)
async def test_an_entry_is_only_for_its_smso_and_its_active_or_dormant_homes(desk, load, entry, eligible):
    (active, a), (mixed, b), (dormant, _) = (
        desk.home("AA", "GSME", status=each) for each in ("active", "mixed", "dormant")
    )
    load([changed(each, **entry) for each in catalogue.eligible_products()])
    await desk.book(active, a, b)
    job = DormantJob(smso="CGI", homes=[dormant.chf], not_before=desk.week)
    await desk.call("schedule_dormant_homes", DormantOrder(job=job, first=True), desk.before - 28 * DAY)
    await desk.cut(active)
    codes = {"active": desk.code(active), "mixed": desk.code(mixed), "dormant": desk.code(dormant)}
    assert codes == {kind: None if kind in eligible else "MA110" for kind in codes}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"meters": "dormant"}, "differ in smso or meters"), ({"meters": "both"}, "meters"), ({"smso": "GCI"}, "CGI")],
)
def test_an_entry_that_could_never_match_is_refused(load, changes, cause):
    first, *others = catalogue.eligible_products()
    with pytest.raises(InputError, match=cause):
        load([changed(first, **changes), *others])


@pytest.mark.parametrize("group", ["AA", "DA"])
@pytest.mark.parametrize("dormant", [DeviceType.ESME, DeviceType.GSME])
@pytest.mark.parametrize("outdated", [DeviceType.ESME, DeviceType.GSME])
async def test_in_a_mixed_home_the_dormant_meter_is_upgraded_and_the_active_one_is_not(desk, group, dormant, outdated):
    home, row = desk.home(group, "GSME", faults={"uncertified_model": outdated})
    supplier, point = ("gas_supplier", "mprn") if dormant is DeviceType.GSME else ("electricity_supplier", "mpan")
    desk.alter(home, upgrades={outdated: "00010000"}, **{supplier: None})
    await desk.book(home, changed(row, **{point: None}))
    file_sets = (await desk.cut(home)).file_sets
    firmware = desk.world.estate.find(home.chf).home.devices[outdated].model.firmware
    assert (firmware, len(file_sets)) == (("00010000", 1) if outdated is dormant else ("0000DEAD", 0))
