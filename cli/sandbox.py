"""`smets1 sandbox`."""

import asyncio
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, print_json, print_table, say, warn
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from sandbox.world import World

app = typer.Typer(name="sandbox", help="Make an emulated world, and look inside it.")


def _world(home: Path) -> "World":
    from sandbox.world import World
    from storage.home import Home

    return World(Home(home))


@app.command()
def init(
    scenario: Annotated[Path | None, typer.Argument(help="Default: a few healthy homes.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Move an earlier sandbox to previous/.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Make keys, reference data, emulated homes, and their suppliers' authorisations for this week."""
    from sandbox import live
    from sandbox.scenario import read_scenario
    from storage.home import Home

    files = live.init(Home(home), read_scenario(scenario) if scenario else None, replace=replace)
    if as_json:
        print_json({"home": Home(home).path, "authorisations": files})
    else:
        say("\n  ".join([f"Made a sandbox in {home}. Its suppliers' authorisations are:", *map(str, files)]))


@app.command()
def audit(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """Compare our outcomes, key stores and inventory with the devices. Exits 1 on a difference."""
    from sandbox import audit as auditing

    found = auditing.audit(_world(home))
    if as_json:
        print_json({"installations": found.homes, "differences": found.differences})
    else:
        print_table(
            ("Hub", "Name", "Group", "Outcome", "Control", "Reason"),
            ((h.chf, h.name, h.group, h.outcome or "in progress", h.controlled_by, h.reason_code) for h in found.homes),
        )
        say(
            "\n"
            + (
                "\n".join(f"{each.chf}: {each.problem}" for each in found.differences)
                or "The records agree with the devices."
            )
        )
    if found.differences:
        raise typer.Exit(FINDING)


@app.command()
def keys(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """Print every symmetric key that a device has held, in hex, one a line. Search for them to find a leak."""
    found = [key.hex() for each in _world(home).estate for key in each.keys_ever_held]
    if as_json:
        print_json({"keys": found})
    else:
        say("\n".join(found))


@app.command()
def expose(
    chf: Annotated[str, typer.Argument(help="The hub's ID.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 4059,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Open one hub to your own DLMS client on 127.0.0.1, and print its addresses and keys. Ctrl-C stops."""
    from sandbox import live
    from worker import until_stopped

    with live.expose(_world(home), chf, port) as exposed:
        if as_json:
            print_json(exposed)
        else:
            columns = (
                "Device",
                "Server",
                "Association",
                "Client",
                "Authentication key",
                "Encryption key",
                "Next counter",
            )
            print_table(columns, ([value for _, value in each] for each in exposed.associations))
            say(
                f"\nListening on {exposed.host}:{exposed.port}: IEC 62056-47 wrapper, logical names, HLS-GMAC, suite 0."
            )
        asyncio.run(until_stopped())


@app.command("top-up")
def top_up(
    meter: Annotated[str, typer.Argument(help="A meter's ID, or a hub's for its electricity meter.")],
    pence: Annotated[int, typer.Argument(min=0, max=99_999)],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Ask the SMSO of a running `smets1 up` for a UTRN, as a supplier would. Exits 1 if it is refused."""
    from sandbox import live
    from security.channel import Refused

    try:
        utrn = live.top_up(_world(home), meter, pence, datetime.now(UTC))
    except Refused as refusal:
        warn(f"Refused: {refusal}.")
        raise typer.Exit(FINDING) from None
    if as_json:
        print_json({"utrn": utrn})
    else:
        say(utrn)
