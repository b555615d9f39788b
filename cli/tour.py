"""The `smets1 tour` command, which migrates six emulated homes and links to them in Temporal's web UI."""

import asyncio
import shlex
import shutil
import sys
import textwrap
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import (
    FINDING,
    HomeOption,
    JsonOption,
    command_for,
    plural,
    print_json,
    say,
    start_authorisation_command,
    warn,
)
from cli.rehearse import migration_progress
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import TEMPORAL_PORT, UI_PORT

if TYPE_CHECKING:
    from sandbox.tour.findings import StopReport

_INDENT = " " * 14
_CONTROL = {"dcc": "the DCC controls it", "smso": "its SMSO controls it", "nobody": "nobody controls it"}


def tour(
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help=f"Temporal's port. Default: {TEMPORAL_PORT}, if it is free.")
    ] = None,
    ui_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help=f"The web UI's port. Default: {UI_PORT}, if it is free.")
    ] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Migrate six emulated homes, and link to each timer and a rollback in Temporal's web UI.

    On a terminal it stays up until Ctrl-C. Otherwise it exits, and `smets1 up` opens the same links.

    Example: smets1 tour
    """
    port, ui_port = _choose_port(port, TEMPORAL_PORT), _choose_port(ui_port, UI_PORT)
    if port == ui_port:
        raise InputError(f"Temporal and its web UI cannot both have port {port}. Give another with --ui-port.")
    if asyncio.run(_give_tour(home, port, ui_port, as_json)):
        raise typer.Exit(FINDING)


def _choose_port(given: int | None, usual: int) -> int:
    """Return the port that was given, or else the usual one, or any other if that is taken."""
    from sandbox.processes.servers import free_port

    if given:
        return free_port(given)
    try:
        return free_port(usual)
    except InputError:
        return free_port()


async def _give_tour(home: Path, port: int, ui_port: int, as_json: bool) -> list[str]:
    """Run the tour and print it. Return what did not go as it should."""
    from sandbox.live import stay_up
    from sandbox.tour.running import toured
    from sandbox.world.world import is_world
    from storage.state_folder import StateFolder

    if is_world(StateFolder(home)):
        warn(f"The sandbox that is in {home} moves to {home / 'previous'}, in place of any that is there.")
    async with AsyncExitStack() as stack:
        with migration_progress() as on_progress:
            made = await stack.enter_async_context(toured(StateFolder(home), port, ui_port, on_progress))
        stays_up = sys.stdout.isatty() and not as_json
        if as_json:
            print_json({"stops": made.stops})
        else:
            for stop in made.stops:
                _print_stop(stop)
            _print_commands(made.stops[0].workflow_id, home, port, ui_port, stays_up)
        for problem in made.problems:
            warn(problem)
        if stays_up:
            await stay_up(made.server)
        return made.problems


def _print_stop(stop: "StopReport") -> None:
    sentences = [stop.situation, _what_fired(stop), f"The home is {stop.outcome}, and {_CONTROL[stop.controlled_by]}."]
    sentences += [f"Step {each.code}: {each.meaning}." for each in stop.failures]
    if stop.outcome == "stranded":
        sentences.append(f"Its keys are kept. `smets1 sandbox mend` and then `smets1 recover {stop.chf}` rescue it.")
    elif stop.failures:
        sentences.append(f"Next step ({stop.failures[-1].who}): {stop.failures[-1].action}.")
    line = f"{stop.name:<{len(_INDENT)}}{' '.join(sentences)}"
    if sys.stdout.isatty():
        width = min(shutil.get_terminal_size().columns, 120)
        line = textwrap.fill(line, max(width, 40), subsequent_indent=_INDENT, break_on_hyphens=False)
    say(f"\n{line}\n{_INDENT}{stop.url}")


def _what_fired(stop: "StopReport") -> str:
    if stop.fired is None and stop.rollback:
        return f"No timer fired. The rollback ran: {'; '.join(stop.rollback)}."
    if stop.fired is None:
        return "No timer had to fire."
    is_of_the_home = stop.workflow_id.endswith(stop.chf)
    attempts = f" and {plural(stop.wan_attempts, 'attempt')}" if is_of_the_home else ""
    return f'The timer "{stop.fired.name}" fired, after {stop.fired.length}{attempts}.'


def _print_commands(to_replay: str, home: Path, port: int, ui_port: int, stays_up: bool) -> None:
    from sandbox.tour.running import ONE_MORE_HOME

    smets1 = command_for("smets1")
    in_home = "" if home == DEFAULT_HOME else f" --home {shlex.quote(str(home))}"
    ports = _option("--port", port, TEMPORAL_PORT) + _option("--ui-port", ui_port, UI_PORT)
    if stays_up:
        say(f"\nThe links work until Ctrl-C. Afterwards, `{smets1} up{ports}{in_home}` opens them again.")
    else:
        say("\nThere is no terminal, so the server stops now. To open the links again:\n")
        say(f"  {smets1} up{ports}{in_home}")
    say("\nWhile it is up, migrate one more home from another terminal:\n")
    start = start_authorisation_command(port)
    say(f"""  {start} --workflow-id one-more-home --input '{{"file": "{ONE_MORE_HOME}"}}'""")
    say("\nOr replay a home's history:\n")
    query = f"WorkflowId = '{to_replay}'"
    say(f'  {smets1} replay{in_home} --query "{query}"')


def _option(name: str, value: object, default: object) -> str:
    return "" if value == default else f" {name} {value}"
