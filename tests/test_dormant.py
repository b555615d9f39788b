"""TMAD 4.24 to 4.32A, MAM 5 to 7.4 and MEHRS 4.1."""

import io

import openpyxl
import pytest
from sqlalchemy import delete, select

from domain.devices import DeviceType, Requirement
from domain.parties import Party
from domain.working_days import add_working_days, start_of
from sandbox.processes.servers import ServerKind
from sandbox.rehearsal import result_of, staged
from sandbox.world.catalogue import GAS_SUPPLIER, RIVAL, SUPPLIER
from schemas.payloads.activities import DormantOrder
from schemas.payloads.workflows import DormantJob, FileJob
from schemas.user_files.dormant import SCHEDULE_COLUMNS, UPGRADE_COLUMNS, ReplyRow, write_reply
from schemas.user_files.row_reader import certificate_cells
from storage.state_folder import StateFolder
from storage.tables.reference import RegistrationRow
from storage.tables.requesting_party import Migration
from tests.desk import DAY
from tests.support import HOUR, Run, case, scenario


async def schedule(desk, *homes, **keys):
    job = DormantJob(smso=homes[0].account.smso, homes=[each.chf for each in homes], **keys)
    return await desk.call("schedule_dormant_homes", DormantOrder(job=job, first=True), desk.before - 28 * DAY)


async def reply(desk, content):
    (path := desk.world.home.path / "reply.xlsx").write_bytes(content)
    return await desk.call("take_dormant_reply", FileJob(file=str(path)))


async def test_suppliers_get_notice_in_working_days_of_their_own_meters(desk):
    (usual, _), (recent, _) = desk.home("AA", "GSME", status="dormant"), desk.home("AA", status="dormant")
    desk.alter(usual, upgrades={DeviceType.ESME: "00020000"})
    desk.alter(recent, recently_dormant=True, unmet=[Requirement.CONFIGURATION])
    with desk.world.reference.loading() as session:
        session.scalar(select(RegistrationRow).filter_by(supply_point=usual.account.mprn)).supplier = "SUPP02"
    plan, today = await schedule(desk, usual, recent), (desk.before - 28 * DAY).date()
    assert plan.upgrades == tuple(add_working_days(today, count) for count in (2, 5))
    assert [each.day for each in plan.days] == [add_working_days(today, count) for count in (8, 15)]
    *head, names, first, _ = desk.latest(SUPPLIER, "Dormant_Firmware_*")
    assert [line[1] for line in head] == [SUPPLIER.name, "SUPP01", SUPPLIER.participant_ids, "CGI"]
    assert (tuple(names), first[:3]) == (UPGRADE_COLUMNS, [usual.account.mpan, "", f"{plan.upgrades[1]:%d%m%Y}"])
    assert first[names.index("ESME Existing FW") :][:2] == ["00010000", "00020000"]
    ids = {name: value for name, value in zip(names, first, strict=False) if name.endswith("Device ID") and value}
    assert ids == {f"{kind} Device ID": usual.devices[kind].id for kind in ("CHF", "GPF", "ESME")}  # TMAD 4.31(c)
    [gas] = desk.latest(GAS_SUPPLIER, "Dormant_Migration_*")[5:]
    assert gas[:5] == ["", usual.account.mprn, f"{plan.days[1].day:%d/%m/%Y}", gas[3], usual.chf]
    assert usual.devices[DeviceType.ESME].id not in gas


async def test_ea_needs_the_certificates_that_a_supplier_fills_into_its_notification(desk):
    (answered, row), (silent, _), (half, partial) = (desk.home("EA", "GSME", status="dormant") for _ in range(3))
    await schedule(desk, silent, half, answered, not_before=desk.week)
    stranger = ReplyRow(line=0, chf=silent.chf, priority=True, certificates=row.certificates)
    assert (await reply(desk, write_reply(RIVAL, "BRG", [stranger]))).unused_lines == (6,)
    book = openpyxl.load_workbook(desk.inbox(SUPPLIER, "Dormant_Migration_*")[-1])
    electric = {slot: each for slot, each in partial.certificates.items() if not slot.is_gas}
    for line, certificates in ((7, electric), (8, row.certificates)):
        for place, value in enumerate(["Y", *certificate_cells(certificates)], SCHEDULE_COLUMNS.index("Priority") + 1):
            book.active.cell(line, place, value)
    book.save(content := io.BytesIO())
    assert (await reply(desk, content.getvalue())).used == 3
    [job] = (await desk.cut(answered)).file_sets
    assert ([home.chf for home in job.homes], desk.migration(answered).priority) == ([answered.chf], True)
    assert (desk.code(silent), desk.code(half)) == ("MA010", "MA011")


@pytest.mark.parametrize(
    ("group", "account", "unregistered", "code"),
    [
        ("AA", {"gas_supplier": "SUPP01"}, None, "MA012"),
        ("AA", {"mprn": None}, None, "MA013"),
        ("AA", {}, "mpan", "MA014"),
        ("AA", {}, "mprn", "MA015"),
        ("AA", {"blocked": True}, None, "MA017"),
        ("EB", {"sends_half_hourly_data": True}, None, "MA111"),
        ("AA", {"sends_half_hourly_data": True}, None, None),
    ],
)
async def test_a_home_that_cannot_be_scheduled_gets_its_code(desk, group, account, unregistered, code):
    home, _ = desk.home(group, "GSME", status="dormant")
    with desk.world.reference.loading() as session:
        session.execute(delete(RegistrationRow).filter_by(supply_point=getattr(home.account, unregistered or "smso")))
    desk.alter(home, **account)
    plan = await schedule(desk, home)
    assert (plan.scheduled, plan.refused, desk.code(home)) == (not code, bool(code), code)


async def test_dormant_homes_go_before_priority_ones_unless_they_have_changed(desk):
    desk.policy(file_set_size=1)
    (active, row), (dormant, _), (gained, _), (grown, _), (adopted, own) = (
        desk.home("AA", "GSME", status=status, priority=True) for status in ("active", *["dormant"] * 4)
    )
    await desk.book(active, row)
    desk.alter(grown, unlinked=[DeviceType.GSME], mprn=None)
    await schedule(desk, dormant, gained, grown, adopted, not_before=desk.week)
    desk.alter(gained, electricity_supplier="SUPP01")
    desk.alter(grown, unlinked=[], mprn=grown.account.mprn)
    desk.alter(adopted, electricity_supplier="SUPP01", gas_supplier="SUPP01")
    assert await desk.book(adopted, own) == [None]
    cut = await desk.cut(active)
    assert [job.homes[0].chf for job in cut.file_sets] == [dormant.chf, active.chf, adopted.chf]
    assert (desk.code(gained), desk.code(grown)) == ("MA107", "MA108")


async def test_a_home_is_upgraded_after_its_notice_and_a_failed_one_is_rescheduled(tmp_path):
    plot = scenario(
        case("AA", status="dormant", faults={"uncertified_model": "ESME"}),
        case("AA", status="dormant", faults={"cutover_failures": 3}),
        case("AA", status="dormant", faults={"last_wan_contact": "8d"}),
    )
    async with staged(plot, StateFolder(tmp_path), ServerKind.TEST) as stage:
        run = Run(stage)
        site = run.world.estate.find(run.homes[0].chf)
        site.home.account.upgrades = {DeviceType.ESME: "00010000"}
        site.save()
        due = start_of(add_working_days((await run.now()).date(), 5)) - run.start
        handle = await run.client.start_workflow(
            "DormantHomes", {"smso": "cgi", "tries": 2}, id="d", task_queue="smets1"
        )
        for moment, firmware in ((due - HOUR, "0000DEAD"), (due + HOUR, "00010000")):
            await run.advance(moment)
            assert run.homes[0].devices[DeviceType.ESME].model.firmware == firmware
        await stage.let_time_skip([])
        assert (await result_of(handle))["scheduled"] == 5
        assert [home.reason_code or home.outcome for home in run.report().installations] == [
            *["commissioned"] * 2,
            "MA112",
        ]
        with run.records(Party.REQUESTING_PARTY) as session:
            assert len(session.scalars(select(Migration.day).distinct()).all()) == 2


async def test_a_new_supplier_is_told_and_takes_the_old_ones_place(desk):
    home, row = desk.home("AA", status="dormant")
    await schedule(desk, home, not_before=desk.week)
    answer = ReplyRow(line=0, chf=home.chf, priority=False, certificates=row.certificates)
    assert (await reply(desk, write_reply(SUPPLIER, "CGI", [answer]))).used == 1
    with desk.world.reference.loading() as session:
        session.scalar(select(RegistrationRow).filter_by(supply_point=home.account.mpan)).supplier = RIVAL.signifier
    await desk.call("notify_new_suppliers", None, same_again=False)
    assert desk.latest(RIVAL, "Dormant_Migration_*")[5][4] == home.chf
    for supplier, cause in ((SUPPLIER, "No Dormant home of yours"), (RIVAL, "is another supplier's")):
        await reply(desk, write_reply(supplier, "CGI", [answer]))
        assert cause in desk.latest(supplier, "reply_response_*")[1][-1]
    await desk.cut(home)
    assert desk.migration(home).site.esme.supplier_certificates is None
