"""What each of a home's suppliers is told: of failed tries, of split and mixed homes, and of handovers."""

import pytest
from sqlalchemy import select

from domain.working_days import start_of
from operations.reporting import status
from sandbox.world.catalogue import GAS_SUPPLIER, RIVAL, SUPPLIER
from schemas.duis import requests as duis
from storage.state_folder import SupplierFolder
from storage.tables.reference import RegistrationRow
from tests.desk import DAY
from tests.support import HOUR, case, changed, scenario
from tests.users import User, migrated


def register(desk, mpxn, supplier):
    with desk.world.reference.loading() as session:
        session.scalar(select(RegistrationRow).filter_by(supply_point=mpxn.lstrip("0"))).supplier = supplier.signifier


async def begin(desk, home, day=None):
    [job] = (await desk.cut(home, day)).file_sets
    return job.homes[0]


def columns(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


async def test_each_failure_that_led_to_a_new_mcf_is_reported_in_its_own_period(desk):
    home, row = desk.home("EA")
    await desk.book(home, row)
    for day, step in enumerate(("5.24", "15.9.5.ET09")):
        await desk.end(
            await begin(desk, home), "resubmitted", desk.week + day * DAY, step, reason_code="MA115", cut_over=True
        )
    first_day = desk.report("6", SUPPLIER, home, until=start_of(desk.week + DAY))
    assert columns(first_day, "Outcome", "Reason code", "Who") == [("resubmitted", "MA115", "The Requesting Party")]
    await desk.end(await begin(desk, home), "commissioned", desk.week + 2 * DAY)
    assert columns(desk.report("2", SUPPLIER, home), "FailedStepNumber", "Who") == [
        (step, "The Requesting Party") for step in ("5.24", "15.9.5.ET09")
    ]
    for name in ("6", "completion"):
        assert [row["Outcome"] for row in desk.report(name, SUPPLIER, home)] == [
            "resubmitted",
            "resubmitted",
            "commissioned",
        ]
        assert len(desk.report(name, SUPPLIER, home, since=start_of(desk.week) + HOUR)) == 2
        assert desk.report(name, RIVAL, home) == []


@pytest.mark.parametrize("step", ["16.10.2.ET03", "16.10.2.ET04", "16.10.2.ET06"])
async def test_a_da_home_whose_esme_failed_is_to_be_replaced_and_never_authorised_again(desk, step):
    home, row = desk.home("DA")
    await desk.book(home, row)
    await desk.end(
        await begin(desk, home), "stranded", desk.week, step, reason_code="MA115", cut_over=True, past_no_return=True
    )
    told = [desk.report(name, SUPPLIER, home)[0]["Action"] for name in ("2", "6")]
    assert await desk.book(home, row) == ["MA504"]
    [refused] = status.find(desk.world.home, desk.report("10", SUPPLIER)[-1]["File"]).homes
    for action in (*told, refused.cause.action):
        assert ("SMETS2+" in action, "authorise" in action.lower()) == (True, False)
    assert "cannot be attempted again" in desk.latest(SUPPLIER, "*_response_*")[1][7]


@pytest.mark.parametrize("dormant", ["mpan", "mprn"])
@pytest.mark.parametrize("begun", [True, False])
async def test_a_mixed_homes_dormant_supplier_is_told_of_its_failure_and_sees_only_its_own_meter(desk, dormant, begun):
    home, row = desk.home("AA", "GSME")
    desk.alter(home, **{"electricity_supplier" if dormant == "mpan" else "gas_supplier": None})
    register(desk, getattr(row, dormant), GAS_SUPPLIER)
    await desk.book(home, changed(row, **{dormant: None}))
    register(desk, getattr(row, dormant), RIVAL)
    desk.alter(home, updating=not begun)
    if begun:
        await desk.end(await begin(desk, home), "rolled-back", desk.week, "12.9.1.ET08", reason_code="MA115")
        assert columns(desk.report("2", RIVAL, home), "FailedStepNumber") == [("12.9.1.ET08",)]
    else:
        await desk.cut(home)
    for supplier, own in ((RIVAL, {dormant}), (SUPPLIER, {"mpan", "mprn"} - {dormant})):
        [told] = desk.report("6", supplier, home)
        assert ({name for name in ("mpan", "mprn") if told[name.upper()]}, told["Reason code"]) == (
            own,
            desk.code(home),
        )
    assert desk.report("6", GAS_SUPPLIER, home) == []
    assert home.chf not in str([desk.latest(GAS_SUPPLIER, each.name) for each in desk.inbox(GAS_SUPPLIER, "Split_*")])


@pytest.mark.parametrize(
    ("group", "kind", "electricity", "gas"),
    [
        ("EA", "split", ["ESME"], ["GPF", "GSME"]),
        ("EB", "mixed", ["ESME"], ["GPF", "GSME"]),
        ("AA", "mixed", [], ["GPF", "GSME"]),
        ("AA", "split", [], []),
    ],
)
async def test_each_supplier_is_told_which_of_its_devices_need_6_21(desk, group, kind, electricity, gas):
    home, *rows = desk.home(group, "GSME", status=kind)
    register(desk, home.account.mprn, GAS_SUPPLIER)
    for row, supplier in zip(rows, (SUPPLIER, GAS_SUPPLIER), strict=False):
        await desk.book(home, row, by=supplier)
    await desk.end(await begin(desk, home), "commissioned", desk.week)
    for supplier, kinds in ((SUPPLIER, electricity), (GAS_SUPPLIER, gas)):
        [told] = desk.report("6", supplier, home)
        notice = "".join(path.read_text() for path in desk.inbox(supplier, f"Handover_Needed_{home.chf}.txt"))
        assert told["Outcome"] == "commissioned"
        for text in (told["Action"] or "", notice):
            named = [each for each in ("ESME", "GPF", "GSME") if home.devices[each].id in text]
            assert (named, "6.21" in text) == (kinds, bool(kinds))


async def test_the_6_21_that_a_split_ea_homes_suppliers_are_told_to_send_works(tmp_path):
    async with migrated(scenario(case("EA", "GSME", status="split")), tmp_path) as run:
        [home], repository = run.homes, run.world.reference.lists().repository
        for supplier, kind in ((SUPPLIER, "ESME"), (GAS_SUPPLIER, "GSME")):
            inbox = run.world.home.supplier_folder(supplier.signifier, SupplierFolder.INBOX)
            assert home.devices[kind].id in (inbox / f"Handover_Needed_{home.chf}.txt").read_text()
            critical, other = map(repository.get, run.world.manifest.certificates[supplier.signifier])
            handover = duis.Handover(
                role="Supplier",
                floor=0,
                top_up_floor=0,
                replacements=duis.ReplacementCertificates(digital_signing=critical.base64, key_agreement=other.base64),
                path=(repository.chain(critical)[1].base64,),
                apply_time_checks=True,
            )
            assert (await User(run, supplier).ask(home.devices[kind].id, handover)).succeeded


async def test_the_silent_supplier_of_a_split_site_is_asked_and_then_told_that_it_lapsed(desk):
    home, electricity, gas = desk.home("AA", "GSME", status="split")
    await desk.book(home, electricity)
    [asked] = desk.latest(GAS_SUPPLIER, "Split_Sites_*")[1:]
    assert asked[:6] == [home.chf, "", gas.mprn.lstrip("0"), "CGI", str(desk.week), f"{desk.week - 4 * DAY} 10:00:00"]
    await desk.cut(home)
    assert columns(desk.report("6", GAS_SUPPLIER, home), "MPAN", "Reason code") == [(None, "MA106")]


@pytest.mark.parametrize("both_had_authorised", [False, True])
async def test_two_suppliers_move_a_split_site_to_the_week_that_they_agree(desk, both_had_authorised):
    home, electricity, gas = desk.home("AA", "GSME", status="split")
    agreed = desk.week + 7 * DAY
    await desk.book(home, electricity)
    if both_had_authorised:
        await desk.book(home, gas, by=GAS_SUPPLIER)
    else:
        assert await desk.book(home, changed(gas, migration_week=agreed), by=GAS_SUPPLIER) == ["MA106"]
        assert desk.latest(SUPPLIER, "Split_Sites_*")[1][:5] == [home.chf, electricity.mpan, "", "CGI", str(agreed)]
    assert await desk.book(home, electricity) != [None]
    assert await desk.book(home, changed(electricity, migration_week=agreed)) == [None]
    assert desk.latest(GAS_SUPPLIER, "Split_Sites_*")[1][4] == str(agreed)
    assert desk.migration(home).gas_supplier is None  # Its consent was for the old week.
    assert await desk.book(home, changed(gas, migration_week=agreed), by=GAS_SUPPLIER) == [None]
    assert (await desk.cut(home)).file_sets == ()
    assert (await begin(desk, home, agreed)).suppliers == ("SUPP01", "SUPP02")
    assert await desk.book(home, changed(electricity, migration_week=agreed + 7 * DAY)) != [None]


async def test_report_10_says_whether_each_rows_meters_are_active(desk):
    (home, active), (_, mixed), (gone, dormant) = (
        desk.home("AA", "GSME", status=each) for each in ("active", "mixed", "active")
    )
    desk.alter(gone, gas_supplier=None)
    await desk.book(home, active, mixed, dormant, changed(active, mpan="1200012345679", mprn=None))
    assert columns(desk.report("10", SUPPLIER)[-4:], "Result", "Active Indicator", "Has Dormant meter") == [
        ("booked", True, False),
        ("booked", True, True),
        ("refused", False, None),
        ("refused", None, None),
    ]
    assert desk.latest(SUPPLIER, "*_response_*")[2][8:] == ["Y", "Y"]
