"""`smets1 sandbox init --from`: a user's own authorisation gets a world in which it migrates."""

import asyncio
import shlex
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from domain.errors import InputError
from domain.working_days import monday_of
from sandbox.processes import runtime, servers
from sandbox.rehearsal import RunningWorld, result_of
from sandbox.world.from_file import plan_for
from sandbox.world.from_file_world import build
from sandbox.world.pki import new_officer
from sandbox.world.world import Paperwork, World
from schemas.payloads.workflows import FileJob
from schemas.tabular.sheets import Sheet
from schemas.tabular.tables import write_rows
from security.envelope import password_path, seal, sign_password
from storage.state_folder import StateFolder
from tests.commands import data, smets1
from tests.support import NOW, ROOT

USER = "90-B3-D5-1F-30-01-00-00"
WEEK = timedelta(days=7)
SUPPLIER = ["105986833131214866166891566273223584671", "CN=Z1,OU=07", "72", "ou=07, cn=z1"]
NETWORK = ["81", "CN=U1,OU=07,O=Some Networks,C=GB", "82", "CN=T1,OU=07"]  # The second is the sandbox's issuer too.
NONE = [""] * 4


def today():
    return datetime.now(UTC).date()


def monday():
    return monday_of(today())


def row(mpan="", mprn="", *, on="", week=None, supplier=SUPPLIER, network=NONE):
    week = monday() if week is None else week
    electricity = [*supplier, *network] if mpan else NONE * 2
    gas = [*supplier, *network, *supplier] if mprn else []
    return [mpan, mprn, str(on), str(week), "", *electricity, *gas]


def authorisation(folder, *rows, user=USER, by_dcc="YES", smso="CGI", name="homes.csv"):
    path, lines = folder / name, [[user], [by_dcc], [smso], *rows]
    path.write_bytes(Sheet(lines[0], lines[1:]).as_workbook() if name.endswith("xlsx") else write_rows(lines))
    return path


def packed_elsewhere(path):
    content, packed = path.read_bytes(), path.with_suffix(".zip")
    packed.write_bytes(seal(content, path.name))
    password_path(packed).write_bytes(sign_password(content, path.name, USER, new_officer("A stranger", NOW)))
    return packed


async def migrate(home, file, password_file=None):
    """The Authorisation's result, and each home's outcome by its name."""
    with closing(World(home)) as world:
        async with servers.start(servers.ServerKind.TEST, home) as server, runtime.running(world, server):
            job = FileJob(file=str(file), password_file=password_file and str(password_file))
            result = await result_of(
                await server.client.start_workflow("Authorisation", job, id="own", task_queue="smets1")
            )
            stage = RunningWorld(world, server, today(), Paperwork([], [], []))
            await stage.let_time_skip(result["migration_days"])
            await asyncio.wait_for(stage.wait_for(result["migration_days"]), 120)
            report = stage.report()
    assert (report.audit, report.incidents) == ([], [])
    return result, {each.name: each.outcome for each in report.installations}


@pytest.mark.parametrize(("smso", "name"), [("TRL", "homes.csv"), ("SCM", "homes.xlsx"), ("BRG", "homes.csv")])
async def test_the_same_file_migrates_whatever_its_fuels_weeks_and_certificates(tmp_path, smso, name):
    file = authorisation(
        tmp_path,
        row("1200012345679", "0007412345", network=NETWORK),
        row("9900000000016", week=monday() + WEEK),
        row(mprn="88", week="", on=monday() + WEEK + timedelta(days=1)),
        smso=smso,
        name=name,
    )
    home = StateFolder(tmp_path / "home")
    build(home, plan_for(file, today()), NOW, replace=False)
    _, outcomes = await migrate(home, file)
    assert outcomes == {"line 4": "commissioned", "line 5": "commissioned", "line 6": "commissioned"}


async def test_the_rows_that_are_said_to_fail_are_those_that_do(tmp_path):
    file = authorisation(
        tmp_path,
        row("1200000000004", network=[*NETWORK[:2], "", ""]),
        row("1200000000004"),
        row("1.2E+12"),
        row("1200000000007", supplier=NONE),
        row("1200000000008", supplier=[*SUPPLIER[2:], *SUPPLIER[:2]]),
        row("1200000000009", supplier=["5", "XY=1", "0", "CN=Z1"]),
        row("1200000000010", week=monday() - WEEK),
        row(mprn="000"),
        row("1200000000012", "12", network=["0", "NULL", *NETWORK[2:]]),
        row("1200000000013", "13", network=[*NETWORK[:2], "", ""]),
        by_dcc="NO",
    )
    plan, home = plan_for(file, today()), StateFolder(tmp_path / "home")
    assert [each.line for each in plan.skipped] == [5, 6, 11]
    assert [each.line for each in plan.problems] == [7, 7, 8, 8, 9, 9, 13]
    assert [(each.line, each.reason_code) for each in plan.date_problems] == [(10, "MA004")]
    build(home, plan, NOW, replace=False)
    result, outcomes = await migrate(home, file)
    assert [each["line"] for each in result["refusals"]] == [5, 6, 7, 10, 11]
    assert outcomes == {f"line {n}": "not-started" for n in (7, 8, 9, 10, 13)} | {
        "line 4": "migrated",
        "line 12": "migrated",
    }


async def test_a_zip_that_a_stranger_signed_migrates_by_the_command_that_is_given(tmp_path):
    packed = packed_elsewhere(authorisation(tmp_path, row("1200012345679")))
    made = data("sandbox", "init", "--from", packed.name, cwd=tmp_path)
    *command, file, option, password_file = shlex.split(made["next"][1])
    assert (command, file, option) == (["smets1", "authorisation", "submit"], "homes.zip", "--password-file")
    _, outcomes = await migrate(StateFolder(tmp_path / ".smets1"), packed, tmp_path / password_file)
    assert outcomes == {"line 4": "commissioned"}


async def test_a_file_for_other_weeks_gets_a_copy_for_this_one(tmp_path):
    later = monday() + 3 * WEEK
    authorisation(tmp_path, row("1200000000004", week=monday() - WEEK), row("1200000000005", week=later), row("12"))
    said = smets1("sandbox", "init", "--from", "homes.csv", "--home", "my home", cwd=tmp_path).stdout
    assert "with 2 homes for the 3 rows of homes.csv" in said
    assert "homes.csv, line 6, MPAN: '12' is not a number of 13 digits" in said
    assert "homes.csv, line 4, Migration Week: MA004" in said
    assert f"1 row would be booked and then wait in real time, until {later}" in said
    assert "smets1 authorisation submit 'my home/authorisations/sample.csv' --home 'my home'" in said

    home = StateFolder(tmp_path / "my home")
    with closing(World(home)) as world:
        copy = world.refresh_sample(NOW + WEEK)  # As `smets1 up` does.
    packed = data("authorisation", "pack", copy, "--home", home.path, "--out", tmp_path / "packed")
    result, outcomes = await migrate(home, packed["zip"])
    assert result["migration_days"] == [f"migration-day-CGI-{today()}"]
    assert outcomes == {"line 4": "commissioned", "line 5": "commissioned"}


def test_two_spellings_of_an_issuer_name_are_one_certificate(tmp_path):
    pasted = ["81", "cn=U1, ou=07, o=Some\N{NO-BREAK SPACE}Networks, c=GB", *NETWORK[2:]]
    file = authorisation(tmp_path, row("1200000000004", network=NETWORK), row("1200000000005", network=pasted))
    plan = plan_for(file, today())
    assert (len(plan.stand_ins), plan.problems) == (4, [])


def test_the_sandboxs_own_supplier_keeps_its_signifier(tmp_path):
    file = authorisation(tmp_path, row("1200012345679"), user="70-B3-D5-1F-30-00-A0-01")
    assert plan_for(file, today()).supplier.signifier == "SUPP01"


@pytest.mark.parametrize(
    ("rows", "head", "message"),
    [
        ([row("1.2E+12")], {}, "no row gives a home.*\nhomes.csv, line 4, MPAN: a spreadsheet has rounded"),
        ([row("1200012345679")], {"smso": "XYZ"}, "line 3, SMSO"),
        ([row("1200012345679")], {"user": "02-00-00-00-00-00-00-31"}, "a party that is no supplier"),
        ([], {}, "at least one row"),
    ],
)
def test_a_file_that_can_give_no_home_is_refused(tmp_path, rows, head, message):
    with pytest.raises(InputError, match=message):
        plan_for(authorisation(tmp_path, *rows, **head), today())


def test_a_zip_needs_its_password_file(tmp_path):
    packed = packed_elsewhere(authorisation(tmp_path, row("1200012345679")))
    password_path(packed).unlink()
    with pytest.raises(InputError, match=r"Put homes_password\.csv beside it, or give the file that is in it"):
        plan_for(packed, today())


def test_a_refusal_leaves_an_earlier_sandbox_as_it_was(world, tmp_path):
    init, manifest = ("sandbox", "init", "--home", world.home.path), world.home.path / "sandbox/world.json"
    before = manifest.read_bytes()
    good, bad = authorisation(tmp_path, row("1200012345679")), authorisation(tmp_path, row("12"), name="bad.csv")
    assert "Give --replace" in smets1(*init, "--from", good, code=2).stderr
    assert "no sandbox was made" in smets1(*init, "--from", bad, "--replace", code=2).stderr
    assert "not both" in smets1(*init, "--from", good, ROOT / "examples/rollback.toml", "--replace", code=2).stderr
    assert manifest.read_bytes() == before
