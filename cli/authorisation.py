"""The `smets1 authorisation` commands, which check, pack, submit and withdraw a Migration Authorisation."""

from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from uuid import uuid4

import typer

from cli.common import FINDING, HomeOption, JsonOption, busy, date_option, execute, plural, print_json, say
from cli.supplier_files import (
    KeyOption,
    OutOption,
    PasswordOption,
    hand_over,
    print_problems,
    signing_key,
    write_packed,
)
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from schemas.user_files.authorisation import AuthorisationReading
    from schemas.user_files.row_reader import Problem

app = typer.Typer(name="authorisation", help="Check, pack, submit and withdraw a supplier's Migration Authorisation.")
FileArgument = Annotated[Path, typer.Argument(help="A CSV file, or a workbook: .xlsx, .xls or .ods.")]
TodayOption = Annotated[date | None, date_option("Judge the dates as on this day.")]


def _read(file: Path, today: date) -> tuple["AuthorisationReading", list["Problem"]]:
    from schemas.tabular.tables import read_bytes
    from schemas.user_files import authorisation_checks
    from schemas.user_files.authorisation import parse_authorisation

    with busy("Checking"):
        reading = parse_authorisation(read_bytes(file), file.name)
        return reading, authorisation_checks.problems(reading, today)


@app.command()
def check(file: FileArgument, today: TodayOption = None, as_json: JsonOption = False) -> None:
    """List every problem that the file alone shows, and its remedy. Needs no server. Exits 1 if there is one.

    Example: smets1 authorisation check homes.xlsx
    """
    from schemas.user_files import authorisation_checks

    today = today or datetime.now(UTC).date()
    reading, problems = _read(file, today)
    warnings = list(authorisation_checks.warnings(reading, file.name, today))
    if as_json:
        rows = [row.model_dump(mode="json", exclude={"line"}) for row in reading.rows]
        print_json({**vars(reading), "rows": rows, "problems": problems, "warnings": warnings})
    else:
        print_problems(file, problems)
        print_problems(file, warnings, "Warning: ")
        counts = ((reading.rows, "row"), (problems, "problem"), (warnings, "warning"))
        say(", ".join(plural(len(each), noun) for each, noun in counts) + ".")
    if problems:
        raise typer.Exit(FINDING)


@app.command()
def pack(
    file: FileArgument,
    key: KeyOption = None,
    out: OutOption = Path(),
    today: TodayOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Write a conforming CSV, its AES-256 zip and the signed password file. Exits 1 if `check` would.

    Example: smets1 authorisation pack homes.xlsx --key iki.pem --out packed
    """
    from schemas.user_files.authorisation import write_authorisation

    now = datetime.now(UTC)
    reading, problems = _read(file, today or now.date())
    if problems:
        print_json({"problems": problems}) if as_json else print_problems(file, problems)
        raise typer.Exit(FINDING)
    whole = reading.whole(file.name)
    _, key = signing_key(home, whole.user_id, key)
    write_packed(
        write_authorisation(whole), whole.free_path(out, now), whole.user_id, key, plain_too=True, as_json=as_json
    )


@app.command()
def submit(
    file: Annotated[Path, typer.Argument(help="A packed zip or, in a sandbox, a plain file.")],
    password_file: PasswordOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Hand a file to the Authorisation workflow, and print what was booked. Exits 1 if a row is refused.

    Example: smets1 authorisation submit packed/MA_CGI_70-B3-D5-1F-30-00-A0-01_20270104_090000.zip
    """
    from schemas import workflow_types

    result = hand_over(workflow_types.AUTHORISATION, "authorisation", file, password_file, home, as_json)
    if not as_json and result.get("already_taken"):
        say(f"{file.name} was taken before, so nothing is booked. To send its rows again, pack the file again.")
    elif not as_json:
        for each in result["refusals"]:
            say(f"Line {each['line']}: {each['reason_code']} {each['meaning']}.")
        days = f": {', '.join(result['migration_days'])}" if result["booked"] else ""
        say(f"Booked {result['booked']} of {plural(result['rows'], 'row')}{days}.")
        say("The supplier's Notification/Inbox has the answer for each row.")
    if result["booked"] < result["rows"]:
        raise typer.Exit(FINDING)


@app.command()
def withdraw(
    homes: Annotated[list[str], typer.Argument(metavar="ID...", help="MPANs, MPRNs or hubs' IDs.")],
    supplier: Annotated[str | None, typer.Option(help="The Signifier of the supplier that asks.")] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Stop homes that have not been cut over. Exits 1 if one could not be stopped.

    Example: smets1 authorisation withdraw 1200012345679 --supplier SUPP01
    """
    from activities.requesting_party.lookup import hubs_of
    from schemas import workflow_types
    from schemas.payloads.workflows import WithdrawalJob
    from storage.state_folder import StateFolder

    job = WithdrawalJob(homes=hubs_of(StateFolder(home), homes), supplier=supplier and supplier.upper())
    result = execute(workflow_types.WITHDRAWAL, job, f"withdrawal-{uuid4().hex[:8]}", home, as_json)
    if not as_json:
        for name, words in (("withdrawn", "withdrawn"), ("too_late", "already cut over"), ("not_booked", "not booked")):
            for chf in result[name]:
                say(f"{chf}: {words}")
    if result["too_late"] or result["not_booked"]:
        raise typer.Exit(FINDING)
