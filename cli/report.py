"""The `smets1 report` command, which makes a report as CSV, xlsx or HTML."""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from cli.common import HomeOption, JsonOption, busy, date_option, print_json, say
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

WEB_UI = "http://127.0.0.1:8233/namespaces/default"


def _write(path: Path, content: bytes) -> Path:
    from storage.state_folder import write_whole

    try:
        write_whole(path, content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give another --out.") from error
    return path


def write_page(home: Path, out: Path | None = None, web_ui: str | None = None) -> Path:
    """Write the HTML overview, by default to `report.html` in the state folder, and return its path."""
    from domain.parties import UI
    from operations.reporting.overview import page
    from storage.state_folder import StateFolder

    text = page(StateFolder(home), web_ui or StateFolder(home).announced(UI) or WEB_UI, datetime.now(UTC))
    return _write(out or home / "report.html", text.encode())


def report(
    name: Annotated[str | None, typer.Argument(help="html, or another report's name. Default: list them.")] = None,
    supplier: Annotated[str | None, typer.Option(metavar="SIGNIFIER", help="Only this supplier's rows.")] = None,
    first: Annotated[date | None, date_option("The period's first day.", "--from")] = None,
    last: Annotated[date | None, date_option("The period's last day.", "--to")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .csv or .xlsx. Default: print CSV.")] = None,
    web_ui: Annotated[str | None, typer.Option(metavar="URL", help="For html's links: your namespace's page.")] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Make a report: a table as CSV or xlsx, or the overview as one HTML page.

    Example: smets1 report 6 --supplier SUPP01 --out outcomes.xlsx
    """
    if name == "html":
        if supplier or first or last:
            raise InputError("The HTML report is of every home. Leave out --supplier, --from and --to.")
        with busy("Counting"):
            path = write_page(home, out, web_ui)
        print_json({"file": path}) if as_json else say(str(path))
        return

    from activities.common.reports import EVER, ReportScope
    from domain.working_days import start_of
    from operations.reporting import catalogue
    from storage.state_folder import StateFolder

    if name is None:
        titles = {"html": "The overview, as one page", **{key: each.title for key, each in catalogue.REPORTS.items()}}
        print_json({"reports": titles}) if as_json else say(
            "\n".join(f"{key:<14}{title}" for key, title in titles.items())
        )
        return
    if out and out.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{out}: a report is written as .csv or .xlsx. End --out in one of those.")
    period = start_of(first) if first else EVER[0], start_of(last + timedelta(days=1)) if last else EVER[1]
    with busy("Making the report"):
        sheet = catalogue.build(StateFolder(home), name, ReportScope(supplier and supplier.upper(), *period))
        if out:
            _write(out, sheet.as_workbook() if out.suffix.lower() == ".xlsx" else sheet.as_csv())
    if as_json:
        print_json(
            {"file": out} if out else {"rows": [dict(zip(sheet.columns, row, strict=True)) for row in sheet.rows]}
        )
    else:
        say(str(out) if out else sheet.as_csv().decode().rstrip("\n"))
