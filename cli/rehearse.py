"""The `smets1 demo` and `smets1 rehearse` commands, which migrate a scenario's emulated homes."""

import asyncio
import shlex
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from rich.console import Console
from rich.text import Text

from cli.common import FINDING, HomeOption, JsonOption, plural, print_json, print_table, say, warn
from cli.report import write_page
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from sandbox.rehearsal import RehearsalReport
    from sandbox.scenario import Scenario

_COLOURS = {"commissioned": "green", "migrated": "green", "stranded": "red"}


def demo(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """Migrate a few dozen emulated homes, some of which fail, and print how each ended.

    Example: smets1 demo
    """
    from sandbox.scenario import built_in

    _run(built_in("demo"), home, "dev", None, as_json)
    page = write_page(home)
    if not as_json:
        say(f"\nThe report is {page}. `smets1 status HUB` tells one home's story.")
        option = "" if home == DEFAULT_HOME else f" --home {shlex.quote(str(home))}"
        say(f"To see each home's history in Temporal's web UI, run `smets1 up{option}` and open http://127.0.0.1:8233")


def rehearse(
    scenario: Annotated[Path, typer.Argument(help="A TOML file of homes and faults.")],
    server: Annotated[Literal["test", "dev"], typer.Option(help="dev keeps the histories for `smets1 up`.")] = "test",
    evidence: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the files, DUIS messages, certificates and histories here."),
    ] = None,
    kill_workers: Annotated[
        int, typer.Option(min=0, metavar="N", help="With --server dev, kill the workers outright this many times.")
    ] = 0,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Build a scenario's world, migrate it with time skipping, and report. Exits 1 if it is not as expected.

    Example: smets1 rehearse examples/rollback.toml --evidence evidence
    """
    from sandbox.scenario import read_scenario

    _run(read_scenario(scenario), home, server, evidence, as_json, kill_workers)


def _run(scenario: "Scenario", home: Path, server: str, evidence: Path | None, as_json: bool, kills: int = 0) -> None:
    from sandbox import rehearsal
    from sandbox.processes.servers import ServerKind
    from storage.state_folder import StateFolder

    with migration_progress() as on_progress:
        run = rehearsal.rehearse(
            scenario, StateFolder(home), ServerKind(server), evidence_to=evidence, on_progress=on_progress, kills=kills
        )
        report = asyncio.run(run)
    if as_json:
        print_json(report)
    else:
        _print(report)
    findings = rehearsal.problems(scenario, report)
    for finding in findings:
        warn(finding)
    if findings:
        raise typer.Exit(FINDING)


@contextmanager
def migration_progress() -> Iterator[Callable[[int, int], None]]:
    """Show how many homes have ended, on standard error: a bar on a terminal, and otherwise a line for each tenth."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console, tenths = Console(stderr=True), set()
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Building the world", total=None)

        def show(ended: int, booked: int) -> None:
            bar.update(task, description="Migrating", completed=ended, total=booked)
            if not console.is_terminal and (tenth := 10 * ended // max(booked, 1)) not in tenths:
                tenths.add(tenth)
                warn(f"{ended} of {booked} homes have ended")

        yield show


def _print(report: "RehearsalReport") -> None:
    alike = Counter(
        (
            home.name,
            home.group,
            home.outcome,
            home.controlled_by,
            home.reason_code,
            " ".join(home.failed_steps),
            home.wan_attempts,
        )
        for home in report.installations
    )
    print_table(
        ("Homes", "Name", "Group", "Outcome", "Control", "Reason", "Failed steps", "WAN tries"),
        (
            (count, name, group, Text(str(outcome), _COLOURS.get(str(outcome), "yellow")), *rest)
            for (name, group, outcome, *rest), count in alike.items()
        ),
    )
    if failed := next((home for home in report.installations if home.outcome == "rolled-back"), None):
        say(f"\nOne that was rolled back is hub {failed.chf}.")
    if report.incidents:
        say()
        print_table(
            ("Incident", "Step", "Assigned to", "Summary"),
            ((each.id, each.step, each.assignee, each.summary) for each in report.incidents),
        )
    outcomes = Counter(str(home.outcome) for home in report.installations)
    totals = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    say(f"\n{len(report.installations)} homes in {report.seconds:.0f} s: {totals}.")
    if report.kills:
        say(f"The workers were killed {plural(report.kills, 'time')}.")
    if not report.audit:
        say("The records agree with the devices.")
