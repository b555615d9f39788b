"""TMAD clause 4, for Active meters: days, capacity, two suppliers, certificates, withdrawal and demand."""

from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from domain.commitment import scale
from domain.devices import DeviceModel, DeviceType
from domain.groups import GroupId
from domain.identifiers import NULL_CERTIFICATE_ID
from domain.working_days import demand_deadline
from sandbox.world import catalogue
from sandbox.world.catalogue import GAS_SUPPLIER, RIVAL, SUPPLIER
from schemas.payloads.workflows import DemandJob, WeekJob, WithdrawalJob
from schemas.rpc.calls import KnownDevice
from schemas.tabular.tables import write_table
from schemas.user_files.reference import PartyId
from schemas.user_files.row_reader import Slot
from tests.desk import DAY
from tests.support import HOUR, case, changed, play, scenario


def hubs(cut):
    return [home.chf for job in cut.file_sets for home in job.homes]


@pytest.fixture
def affiliates(world):
    """From when the next home is added, which loads the sandbox's reference data."""

    def load(*related):
        rows = [changed(each, affiliation="GROUP") if each in related else each for each in catalogue.ORGANISATIONS]
        (world.home.path / "reference/parties.csv").write_bytes(write_table(PartyId, rows))

    load(SUPPLIER, GAS_SUPPLIER)
    yield
    load()


async def test_a_full_day_takes_priority_first_and_passes_the_rest_on_unless_their_day_is_fixed(desk):
    desk.policy(daily_capacity=2)
    (failing, a), (first, b), (spare, c), (fixed, d), (urgent, e) = (desk.home("DA") for _ in range(5))
    await desk.book(first, a, b, c, changed(d, migrate_on=desk.week), changed(e, priority=True))
    desk.alter(failing, updating=True)
    monday = await desk.cut(first)
    assert (hubs(monday), monday.overflow.day, desk.code(fixed)) == ([urgent.chf, first.chf], desk.week + DAY, "MA510")
    tuesday = await desk.cut(first, desk.week + DAY)
    assert (hubs(tuesday), tuesday.overflow) == ([spare.chf], None)


async def test_the_next_day_migrates_what_a_day_had_no_room_for(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__DAILY_CAPACITY", "1")
    assert (await play(scenario(case("AA", count=2, expect={"outcome": "commissioned"})), tmp_path)).incidents == []


async def test_a_split_site_is_paired_on_the_later_day_of_one_week(desk):
    home, electricity, gas = desk.home("AA", "GSME", status="split")
    await desk.book(home, changed(electricity, migrate_on=desk.week + 3 * DAY), by_dcc=False)
    assert await desk.book(home, changed(gas, migration_week=desk.week + 7 * DAY), by=GAS_SUPPLIER) == ["MA106"]
    assert await desk.book(home, changed(gas, migrate_on=desk.week + DAY), by=GAS_SUPPLIER, by_dcc=False) == [None]
    assert home.account.mpan not in str(desk.latest(GAS_SUPPLIER, "*_response_*"))  # TMAD 9.3
    assert hubs(await desk.cut(home, desk.week + DAY)) == []
    [job] = (await desk.cut(home, desk.week + 3 * DAY)).file_sets
    assert job.commissioned_by_dcc  # TMAD 5.8(iii)


@pytest.mark.usefixtures("affiliates")
async def test_an_electricity_supplier_speaks_for_its_affiliate_except_in_ea_and_eb(desk):
    for group, code in (("EA", "MA008"), ("AA", None)):
        home, electricity, gas = desk.home(group, "GSME", status="split")
        both = changed(electricity, mprn=gas.mprn, certificates=electricity.certificates | gas.certificates)
        assert await desk.book(home, both, by_dcc=False) == [code]
    [job] = (await desk.cut(home)).file_sets
    assert not job.commissioned_by_dcc


async def test_the_dcc_commissions_a_mixed_site_and_its_supplier_is_told(desk):
    home, row = desk.home("AA", "GSME", status="mixed")
    await desk.book(home, row, by_dcc=False)
    assert "Dormant" in desk.latest(SUPPLIER, "*_response_*")[1][7]
    assert (await desk.cut(home)).file_sets[0].commissioned_by_dcc


async def test_the_distributors_certificates_fill_a_gap_except_beside_an_active_gas_meter(desk):
    (plain, a), (mixed, b) = desk.home("AA"), desk.home("AA", "GSME")
    del a.certificates[Slot.ESME_NETWORK_NON_CRITICAL]
    desk.alter(mixed, electricity_supplier=None)
    assert await desk.book(plain, a, changed(b, mpan=None)) == [None, None]
    await desk.cut(plain)
    theirs = desk.world.manifest.certificates[catalogue.DISTRIBUTOR.signifier]
    assert [each.key for each in desk.migration(plain).site.esme.network_certificates] == [each.key for each in theirs]
    assert set(desk.migration(mixed).site.esme.certificates) == {NULL_CERTIFICATE_ID}


async def test_the_mcf_has_the_last_display_to_join_of_those_that_can_be_described(desk):
    home, row = desk.home("AA", "IHD")
    model, blank = (
        catalogue.model(GroupId.AA, DeviceType.IHD),
        DeviceModel(device_type="IHD", manufacturer="", model=""),
    )
    others = [
        KnownDevice(id=f"06-FF-00-00-00-00-00-{year}", model=each, joined=datetime(2000 + year, 1, 1, tzinfo=UTC))
        for year, each in ((19, model), (16, model), (20, blank))
    ]
    desk.alter(home, other_devices=others)
    await desk.book(home, row)
    await desk.cut(home)
    assert desk.migration(home).site.ihd.id == others[0].id


@pytest.mark.parametrize(("group", "stopped"), [("AA", 1), ("DA", 2)])
async def test_a_supplier_withdraws_its_own_home_and_in_da_its_whole_day(desk, group, stopped):
    (home, a), (sibling, b), (later, c) = (desk.home(group) for _ in range(3))
    await desk.book(home, a, b, changed(c, migrate_on=desk.week + DAY))
    refused = await desk.call("withdraw_homes", WithdrawalJob(homes=[home.chf], supplier=RIVAL.signifier))
    assert (refused.count, refused.not_booked) == (0, (home.chf,))
    result = await desk.call("withdraw_homes", WithdrawalJob(homes=[home.chf], supplier=SUPPLIER.signifier))
    assert result.withdrawn == (home.chf, sibling.chf)[:stopped]
    assert (desk.code(home), desk.code(later)) == ("MA531" if group == "DA" else "MA999", None)
    assert await desk.book(home, a) == [None]


async def notify(desk, supplier, day, count, at):
    path = desk.world.home.path / "demand.csv"
    path.write_text(f"User ID;SMSO;Day;Distributor;Installations\n{supplier.user_id};trl;{day:%d/%m/%Y};dno001;{count}")
    return await desk.call("record_demand", DemandJob(file=str(path)), at)


async def test_demand_is_scaled_and_a_supplier_that_is_silent_or_late_keeps_its_last(desk):
    desk.policy(daily_capacity=1000)
    closes, tuesday = demand_deadline(desk.week), desk.week + DAY
    assert (closes.strftime("%A %H:%M"), (desk.week - closes.date()).days) == ("Tuesday 10:00", 27)
    await notify(desk, SUPPLIER, tuesday, 5, closes - 2 * HOUR)
    await notify(desk, SUPPLIER, tuesday, 1600, closes - HOUR)
    await notify(desk, GAS_SUPPLIER, tuesday, 50, closes)
    await notify(desk, RIVAL, tuesday - 7 * DAY, 600, closes - 8 * DAY)
    assert (await notify(desk, RIVAL, tuesday, 9, closes + HOUR)).late_weeks == (desk.week,)
    assert await desk.call("confirm_commitments", WeekJob(week=desk.week), closes + 2 * HOUR) == 1000
    told = [desk.latest(each, "*Commitment*")[1:] for each in (SUPPLIER, GAS_SUPPLIER, RIVAL)]
    assert told == [[["TRL", str(tuesday), *each]] for each in (["1600", "663"], ["50", "50"], ["600", "287"])]


async def test_one_suppliers_priority_does_not_take_anothers_commitment(desk):
    desk.policy(daily_capacity=1)
    (pushy, a), (owed, b) = desk.home("CB"), desk.home("CB")
    path = desk.world.home.path / "demand.csv"
    path.write_text(f"user_id,smso,day,distributor,installations\n{RIVAL.user_id},MDS,{desk.week},DNO001,1")
    await desk.call("record_demand", DemandJob(file=str(path)), demand_deadline(desk.week))
    desk.alter(owed, electricity_supplier=RIVAL.signifier)
    await desk.book(pushy, changed(a, priority=True))
    b.certificates.update(dict(zip(Slot, desk.world.manifest.certificates[RIVAL.signifier], strict=False)))
    await desk.book(owed, b, by=RIVAL)
    assert hubs(await desk.cut(owed)) == [owed.chf]


@given(st.dictionaries(st.text("ABC", max_size=2), st.integers(0, 5000)), st.integers(0, 9000))
def test_scaling_uses_every_place_and_gives_nobody_more_than_it_asked(demand, capacity):
    shares = scale(demand, capacity, 100)
    assert sum(shares.values()) == min(capacity, sum(demand.values()))
    least = 100 if capacity >= 100 * len(demand) else 0
    assert all(min(wanted, least) <= shares[name] <= wanted for name, wanted in demand.items())
