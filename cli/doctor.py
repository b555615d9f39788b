"""The `smets1 doctor` command, which checks a deployment and gives a remedy for each fault."""

import asyncio
from collections import Counter
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import (
    FINDING,
    PARTIES_HELP,
    HomeOption,
    JsonOption,
    busy,
    plural,
    print_json,
    print_table,
    say,
    temporal,
)
from domain.locations import DEFAULT_HOME
from domain.parties import Party

if TYPE_CHECKING:
    from operations.doctor.findings import Finding

_COLOURS = {"ok": "green", "warning": "yellow", "fault": "red"}


def doctor(
    party: Annotated[
        list[Party] | None,
        typer.Option(metavar="PARTY", help=f"Whose keys and database are here. {PARTIES_HELP}"),
    ] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Check Temporal, the workers, databases, keys, reference data and endpoints. Exits 1 on a fault.

    It gives a remedy for each fault, and changes nothing.

    Example: smets1 doctor
    """
    from operations.doctor.examination import examine
    from storage.state_folder import StateFolder

    with busy("Checking"):
        findings = asyncio.run(
            examine(StateFolder(home), partial(temporal, home), party or list(Party), datetime.now(UTC))
        )
    counts = Counter(each.status for each in findings)
    if as_json:
        print_json({"faults": counts["fault"], "warnings": counts["warning"], "findings": findings})
    else:
        _print(findings)
        say(f"\n{plural(counts['fault'], 'fault')} and {plural(counts['warning'], 'warning')}.")
    if counts["fault"]:
        raise typer.Exit(FINDING)


def _print(findings: "list[Finding]") -> None:
    """Print the findings as a table, and then their remedies.

    The remedies stand under the table, where a command is not folded and can be copied.
    """
    from rich.text import Text

    rows = [(Text(each.status, _COLOURS[each.status]), each.check, each.subject, each.detail) for each in findings]
    print_table(("Status", "Check", "Of", "Found"), rows)
    mended_by: dict[str, list[str]] = {}
    for each in findings:
        if each.remedy:
            mended_by.setdefault(each.remedy, []).append(f"{each.check} {each.subject}")
    for remedy, subjects in mended_by.items():
        say(f"\nFor {', '.join(subjects)}:\n  {remedy}")
