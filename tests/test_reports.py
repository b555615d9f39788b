"""Reports, explanations and help."""

import ast
import csv
import io
import re
import subprocess
import sys
from contextlib import closing
from datetime import timedelta

import pytest
import typer
from sqlalchemy import insert

from activities.common.reports import ReportScope
from activities.duis.requests import offered
from activities.requesting_party.safeguards import pauses
from cli.main import app
from domain import scopes
from domain.explanations import every_code, look_up
from domain.groups import GROUPS
from domain.outcomes import Outcome
from domain.parties import Party
from domain.working_days import demand_deadline, start_of
from operations.reporting import catalogue, overview, status
from sandbox.world.catalogue import GAS_SUPPLIER, RIVAL, SUPPLIER
from schemas.payloads.activities import ReportTask
from schemas.payloads.workflows import DemandJob, WeekJob
from schemas.tabular.sheets import Sheet
from storage.parties import open_database
from storage.state_folder import SupplierFolder
from storage.tables.requesting_party import Migration
from storage.tables.s1sp import KeyDebt
from tests.desk import DAY
from tests.support import NOW, ROOT


async def test_each_supplier_is_delivered_its_own_rows_once(desk):
    home, electricity, gas = desk.home("AA", "GSME", status="split")
    await desk.book(home, electricity)
    await desk.book(home, gas, by=GAS_SUPPLIER)
    desk.alter(home, misrecorded={"last_contact": str(start_of(desk.week) - 8 * DAY)})
    await desk.cut(home)
    for day, got in ((1, 2), (2, 0)):
        for name in ("6", "10", "completion"):
            task = ReportTask(name=name, until=start_of(desk.week + day * DAY))
            assert await desk.call("deliver_report", task, same_again=False) == got
    for party, own, other in ((SUPPLIER, electricity.mpan, gas.mprn), (GAS_SUPPLIER, gas.mprn, electricity.mpan)):
        folder = desk.world.home.supplier_folder(party.signifier, SupplierFolder.REPORTS)
        texts = [path.read_text() for path in sorted(folder.glob("*.csv"))]
        assert [(own in each, other in each, "MA112" in each) for each in texts] == [
            (True, False, code) for code in (True, False, True)
        ]
        assert len(list(folder.glob("*.xlsx"))) == 3


async def test_a_row_that_is_refused_on_receipt_is_in_report_6_as_well_as_report_10(desk):
    home, row = desk.home("AA")
    [code] = await desk.book(home, row, by=RIVAL)
    [outcome], [response] = desk.report("6", RIVAL), desk.report("10", RIVAL)
    assert code == outcome["Reason code"] == response["Reason code"] is not None
    assert (outcome["Outcome"], outcome["MPAN"], outcome["CHF Device ID"]) == ("refused", row.mpan, None)
    assert row.mpan not in [each["MPAN"] for each in desk.report("6", SUPPLIER)]


async def test_status_names_each_pause_and_overdue_key_with_its_command(desk):
    home, row = desk.home("CA")
    await desk.book(home, row)
    await desk.call("pause_cutovers", scopes.Scope.read("CA"))
    with closing(open_database(desk.world.home, Party.S1SP)) as database, database.write() as session:
        session.add(KeyDebt(device_id=home.chf, device_type="CHF", chf=home.chf, due=NOW - DAY))
    commands = [each.command.partition(" --home")[0] for each in status.overall(desk.world.home).needs]
    waiting = status.find(desk.world.home, home.chf).homes[0].waiting
    with desk.party.database.write() as session:
        pauses.resume(session, scopes.Scope())
    assert commands == ["smets1 resume --group CA", "smets1 report overdue-keys"]
    assert waiting[-1].what == "An operator, as group CA was paused"


async def test_the_weekly_reports_set_authorisations_against_demand(desk):
    (path := desk.world.home.path / "demand.csv").write_text(
        f"user_id,smso,day,distributor,installations\n{SUPPLIER.user_id},MDS,{desk.week},DNO001,40"
    )
    for forecast in (False, True):
        await desk.call("record_demand", DemandJob(file=str(path), forecast=forecast), demand_deadline(desk.week))
    await desk.call("confirm_commitments", WeekJob(week=desk.week))
    home, row = desk.home("CB")
    await desk.book(home, row, row)

    def rows(name, days):
        return catalogue.build(
            desk.world.home, name, ReportScope("SUPP01", until=start_of(desk.week + days * DAY))
        ).rows

    assert rows("demand", 0) == [(desk.week, "MDS", "DNO001", 40)]
    assert rows("forecast", 0) == [(desk.week, "MDS", 40)]
    assert (desk.week, "MDS", "SUPP01", 40, 2, 1) in rows("8", 7)


def test_text_in_a_csv_stays_text():
    content = Sheet(["a"], [["=1+1"], ["@x"], ["1" * 38], ["1200012345679"]]).as_csv()
    assert list(csv.reader(io.StringIO(content.decode())))[1:] == [
        ["'=1+1"],
        ["'@x"],
        ["'" + "1" * 38],
        ["1200012345679"],
    ]


async def test_the_page_stays_small_for_50_000_homes_and_users_text_stays_text(desk):
    def row(number):
        chf, failed = f"06-FE-00-00-00-{number >> 8:02X}-{number & 255:02X}-01", number % 10 == 0
        ending = (
            {"result": "not-started", "reason_code": "MA999", "note": "<script>x</script>"}
            if failed
            else {"result": "commissioned"}
        )
        times = {
            "day": NOW.date() + number % 7 * DAY,
            "began_at": NOW,
            "ended_at": NOW + timedelta(minutes=number % 90),
        }
        fixed = {"group": "AA", "smso": "TRL", "priority": False, "mpan": "1", "consents": (), "state": "ended"}
        return {"chf": chf, "outcome": Outcome(chf=chf, **ending), **times, **fixed}

    with desk.party.database.write() as session:
        session.connection().execute(insert(Migration), list(map(row, range(50_000))))
    page = overview.page(desk.world.home, "http://127.0.0.1:8233", NOW)
    assert ("45,000" in page, "&lt;script&gt;" in page, "<script" in page, len(page) < 100_000) == (
        True,
        True,
        False,
        True,
    )


def test_every_step_and_code_in_the_source_is_explained():
    sources = [path for folder in ("activities", "workflows", "security") for path in (ROOT / folder).rglob("*.py")]
    constants = {
        node.value
        for path in sources
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
    }
    pattern = r"(5|6|1[2-6])\.\d+(\.\d+)*(\.[A-Z]{2}\d\d|\([a-z]\))?|MA\d{3}|[EN]\d+|C\d+|S1[A-Z]+\d+|MEHRS [\d.]+\d"
    named = {each for each in constants if isinstance(each, str) and re.fullmatch(pattern, each)}
    named |= {
        value for group in GROUPS.values() for name, value in vars(group).items() if name.endswith("_step") and value
    }
    named -= {"5.10"}  # The number of a table, and not of a step.
    named -= offered().keys()  # Service Reference Variants.
    assert len(named) > 200
    assert [each for each in named | set(every_code()) if look_up(each) is None] == []
    assert look_up("5.25.2.12.6.1").meaning == look_up("12.6.1").meaning
    assert look_up("ma112").who == "The supplier"
    assert "S1SP's own check" in look_up("s1ve48").meaning


def commands(group, path=()):
    for name, command in group.commands.items():
        yield from (
            commands(command, (*path, name)) if hasattr(command, "commands") else [(" ".join((*path, name)), command)]
        )


@pytest.mark.parametrize(
    ("name", "command"),
    list(commands(typer.main.get_command(app))),
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_each_commands_help_has_an_example_of_it(name, command):
    assert re.search(rf"Example: .*smets1 {name}\b", command.help)


def test_commands_that_need_no_server_import_nothing_heavy():
    script = "import sys, cli.main, domain.explanations, schemas.desk_check; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    assert {"temporalio", "sqlalchemy", "openpyxl", "cryptography", "aiohttp"}.isdisjoint(loaded)
