"""MEHRS Table A.1: each code for which a row, or the SMSO's record of its home, can give cause."""

from datetime import UTC, datetime

import pytest

from domain.devices import DeviceType, Requirement
from domain.groups import GroupId
from domain.reason_codes import REASONS, reason_code
from domain.working_days import cut_off, start_of
from sandbox.world import catalogue
from schemas.payloads.activities import CommonFileOrder, HomeTask
from schemas.rpc.calls import KnownDevice
from schemas.user_files.row_reader import Slot
from storage.tables.mail import HeldFile
from tests.desk import DAY
from tests.support import HOUR, changed

CHF, ESME, GSME = DeviceType.CHF, DeviceType.ESME, DeviceType.GSME
RIVAL = catalogue.RIVAL.signifier


@pytest.mark.parametrize(
    ("changes", "usual", "da"),
    [
        ({}, None, None),
        ({"mpan": "1999999999999"}, "MA001", "MA501"),
        ({"mprn": "99"}, "MA002", "MA502"),
        ({"migration_week": 1}, "MA003", "MA003"),
        ({"migration_week": -14}, "MA004", "MA511"),
        ({"migrate_on": 7}, "MA005", "MA005"),
        ({"migrate_on": -7, "migration_week": -7}, "MA006", "MA006"),
        ({"migrate_on": 1, "migration_week": None}, None, None),
        ({"migration_week": None}, "MA003", "MA512"),
        ({"mpan": None, "mprn": None}, "MA001", "MA515"),
        ({"account": {"electricity_supplier": RIVAL}}, "MA007", "MA007"),
        ({"account": {"gas_supplier": None}}, "MA008", "MA008"),
        ({"mprn": None}, "MA009", "MA513"),
        ({"without": Slot.ESME_SUPPLIER_NON_CRITICAL}, "MA010", "MA010"),
        ({"without": Slot.GPF_SUPPLIER_CRITICAL}, "MA011", "MA011"),
        ({"without": Slot.ESME_NETWORK_CRITICAL}, None, None),
        ({"no_issuer": Slot.ESME_NETWORK_CRITICAL}, "MA016", "MA016"),
        ({"account": {"blocked": True}}, "MA017", "MA999"),
        ({"account": {"unlinked": [CHF]}}, "MA001", "MA503"),
        ({"account": {"unlinked": [ESME]}, "mpan": None}, "MA001", "MA509"),
        ({"account": {"payment_cards": {ESME: RIVAL}}}, "MA007", "MA516"),
        ({"account": {"payment_cards": {GSME: RIVAL}}}, "MA008", "MA517"),
    ],
)
async def test_each_row_gets_the_lowest_reason_code_that_its_group_has(desk, changes, usual, da):
    for group, code in (("AA", usual), ("DA", da)):
        home, row = desk.home(group, "GSME")
        given = {name: desk.week + value * DAY if isinstance(value, int) else value for name, value in changes.items()}
        desk.alter(home, **given.pop("account", {}))
        row.certificates.pop(given.pop("without", None), None)
        if slot := given.pop("no_issuer", None):
            row.certificates[slot] = changed(row.certificates[slot], issuer="")
        assert await desk.book(home, changed(row, **given)) == [code]


async def test_rows_are_judged_one_by_one_and_a_home_is_booked_once(desk):
    (first, a), (_, b), (_, c), (_, d) = (desk.home("DA", "GSME") for _ in range(4))
    apart = changed(b, mprn=None), changed(b, mpan=None)
    assert await desk.book(first, a, *apart, a, changed(c, mprn=d.mprn)) == [None, "MA018", "MA018", "MA505", "MA513"]
    assert await desk.book(first, a, b) == ["MA504", None]
    refused, booked = desk.latest(catalogue.SUPPLIER, "*_response_*.xlsx")[1:]
    assert (refused[2:5], booked[4:6]) == ([a.mpan, a.mprn, "refused"], ["booked", str(desk.week)])


async def test_an_mprn_matches_without_its_leading_zeros(desk):
    home, row = desk.home("AA", "GSME")
    desk.alter(home, mprn=f"00{row.mprn}")
    assert await desk.book(home, row) == [None]
    assert len((await desk.cut(home)).file_sets) == 1


async def test_a_file_is_late_after_ten_on_thursday_and_is_refused_only_by_setting(desk):
    (home, late), (_, on_time), (_, accepted) = (desk.home("DA") for _ in range(3))
    assert await desk.book(home, accepted, at=cut_off(desk.week) + HOUR) == [None]
    desk.policy(late_files="refuse")
    assert await desk.book(home, on_time, at=cut_off(desk.week)) == [None]
    assert await desk.book(home, late, at=cut_off(desk.week) + HOUR / 60) == ["MA511"]
    summer = datetime(2019, 8, 1, 9, tzinfo=UTC)  # The example of MAM 4.
    assert cut_off(summer.date() + 4 * DAY) == summer


DA_REQUIREMENTS = ["MA111", "MA519", "MA520", "MA521", "MA523", "MA524", "MA525", "MA526", "MA527", "MA530"]


@pytest.mark.parametrize(
    ("account", "usual", "da"),
    [
        ({"unlinked": [ESME]}, "MA102", "MA514"),
        ({"unlinked": [GSME]}, "MA103", "MA514"),
        ({"mpan": "1999999999999"}, "MA102", "MA522"),
        ({"mprn": "99"}, "MA103", "MA522"),
        ({"electricity_supplier": RIVAL}, "MA104", "MA104"),
        ({"gas_supplier": RIVAL}, "MA105", "MA105"),
        ({"updating": True}, "MA114", "MA111"),
        ({"blocked": True}, "MA117", "MA999"),
        *(({"unmet": [each]}, "MA111", code) for each, code in zip(Requirement, DA_REQUIREMENTS, strict=True)),
    ],
)
async def test_what_has_changed_since_the_booking_is_found_on_the_day(desk, account, usual, da):
    for group, code in (("EA", usual), ("DA", da)):
        home, row = desk.home(group, "GSME")
        await desk.book(home, row)
        desk.alter(home, **account)
        assert ((await desk.cut(home)).file_sets, desk.code(home)) == ((), code)


@pytest.mark.parametrize(
    ("faults", "usual", "da"),
    [
        ({"uncertified_model": "CHF"}, "MA109", "MA506"),
        ({"uncertified_model": "ESME"}, "MA109", "MA507"),
        ({"uncertified_model": "GSME"}, "MA109", "MA508"),
        ({"uncertified_model": "PPMID"}, "MA109", "MA518"),
        ({"last_wan_contact": "8d"}, "MA112", "MA112"),
    ],
)
async def test_the_products_and_the_last_contact_are_checked_on_receipt_and_on_the_day(desk, faults, usual, da):
    for group, code in (("CB", usual), ("DA", da)):
        home, row = desk.home(group, "GSME", "PPMID", faults=faults)
        assert await desk.book(home, row) == [None if code == "MA109" else code]  # Table 1 has no MA109.
        home, row = desk.home(group, "GSME", "PPMID")
        assert await desk.book(home, row) == [None]
        if kind := faults.get("uncertified_model"):
            desk.alter(home, misrecorded={f"{kind}.firmware": "0000DEAD"})
        else:
            desk.alter(home, misrecorded={"last_contact": str(start_of(desk.week) - 8 * DAY)})
        await desk.cut(home)
        assert desk.code(home) == code


async def test_certified_devices_that_are_no_eligible_combination_are_ma110(desk):
    home, row = desk.home("AA")
    stranger = KnownDevice(id="06-FF-00-00-00-00-00-01", model=catalogue.model(GroupId.BA, DeviceType.PPMID))
    desk.alter(home, other_devices=[stranger])
    await desk.book(home, row)
    await desk.cut(home)
    assert desk.code(home) == "MA110"


async def test_an_authorisation_expires_with_its_day_or_its_week(desk):
    (fixed, a), (free, b) = desk.home("AA"), desk.home("AA")
    await desk.book(fixed, changed(a, migrate_on=desk.week), b)
    await desk.cut(fixed, at=desk.week + DAY)
    assert (desk.code(fixed), desk.code(free)) == ("MA101", None)


@pytest.mark.parametrize(
    ("group", "account", "code"),
    [
        ("AA", {"rejects_new_configuration": True}, "MA119"),
        ("EA", {"rejects_new_configuration": True}, "MA114"),
        ("EB", {"rejects_new_configuration": True}, "MA114"),
        ("CB", {"rejects_new_configuration": True}, "MA120"),
        ("AA", {"blocked": True}, "MA117"),
        ("DA", {"unlinked": [DeviceType.IHD]}, "MA529"),
        ("DA", {"unmet": [Requirement.CLOCK]}, "MA530"),
    ],
)
async def test_what_has_changed_since_the_mcf_stops_the_cutover(desk, group, account, code):
    home, row = desk.home(group, "IHD")
    await desk.book(home, row)
    [task] = await validated(desk, home, start_of(desk.week))
    desk.alter(home, **account)
    done = await desk.call("cut_over", task, desk.week)
    assert reason_code(done.failure.reason_code, group) == code


async def validated(desk, home, at):
    """Cut the day's one file set, and give it an MVF at this time. Return each home's task."""
    [job] = (await desk.cut(home)).file_sets
    order = CommonFileOrder(file_set=job.number, homes=[each.chf for each in job.homes])
    header = (await desk.call("issue_common_file", order)).header
    with desk.party.database.write() as session:
        session.add(HeldFile(header=str(header), file_type="MVF", authenticated_at=at, content=""))
    return [HomeTask(home=each, group=job.group, header=header) for each in job.homes]


async def test_migrate_on_still_binds_once_the_file_set_is_cut(desk):
    (home, fixed), (_, free) = desk.home("AA"), desk.home("AA")
    await desk.book(home, changed(fixed, migrate_on=desk.week), free)
    midnight = start_of(desk.week + DAY)
    tasks = await validated(desk, home, midnight - HOUR)
    failures = [(await desk.call("cut_over", each, midnight, same_again=False)).failure for each in tasks]
    assert [each and each.reason_code for each in failures] == ["MA101", None]


def test_a_group_is_given_only_the_codes_that_the_table_marks_for_it():
    anywhere = [code for code in REASONS if REASONS[code].otherwise]
    assert all(group in REASONS[reason_code(code, group)].groups for code in anywhere for group in GroupId)


async def test_a_refusal_gives_its_real_cause_and_spares_the_other_rows(desk):
    (home, good), (_, short), (_, borrowed) = (desk.home("EA") for _ in range(3))
    borrowed.certificates[Slot.ESME_SUPPLIER_CRITICAL] = desk.world.manifest.certificates[RIVAL][0]
    assert await desk.book(home, good, changed(short, mpan="123456"), borrowed, good) == [
        None,
        "MA114",
        "MA010",
        "MA114",
    ]
    causes = [row[7] for row in desk.latest(catalogue.SUPPLIER, "*_response_*")[2:]]
    assert all(
        words in cause for words, cause in zip(("13 digits", "another supplier's", "twice"), causes, strict=True)
    )
