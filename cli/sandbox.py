"""The `smets1 sandbox` commands, which make an emulated world and look inside it."""

import asyncio
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, busy, plural, print_json, print_table, say, warn
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from sandbox.world.world import World

app = typer.Typer(name="sandbox", help="Make an emulated world, and look inside it.")


def _world(home: Path) -> "World":
    from sandbox.world.world import World
    from storage.state_folder import StateFolder

    return World(StateFolder(home))


@app.command()
def init(
    scenario: Annotated[Path | None, typer.Argument(help="Default: a few healthy homes.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Move an earlier sandbox to previous/.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
    own_file: Annotated[
        Path | None,
        typer.Option(
            "--from", metavar="FILE", help="Your own authorisation, as CSV, workbook or zip. Each row gets a home."
        ),
    ] = None,
) -> None:
    """Make keys, reference data, emulated homes, and their suppliers' authorisations for this week.

    With --from, the homes are those of your own authorisation, so that you can rehearse it.

    Example: smets1 sandbox init examples/rollback.toml
    """
    if own_file and scenario:
        raise typer.BadParameter("give a scenario or --from, not both.", param_hint="--from")
    if own_file:
        from cli.own_file import init_from

        init_from(own_file, home, replace=replace, as_json=as_json)
        return

    from sandbox import live
    from sandbox.scenario import read_scenario
    from storage.state_folder import StateFolder

    with busy("Making the sandbox"):
        files = live.init(StateFolder(home), read_scenario(scenario) if scenario else None, replace=replace)
    if as_json:
        print_json({"home": StateFolder(home).path, "authorisations": files})
    else:
        say("\n  ".join([f"Made a sandbox in {home}. Its suppliers' authorisations are:", *map(str, files)]))


@app.command()
def files(
    scenario: Annotated[Path | None, typer.Argument(help="Of one group. Default: two healthy homes.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write them.")] = Path("elsewhere"),
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Add homes, and write their MCF, MGF and MEF as another Requesting Party would.

    Example: smets1 sandbox files --out elsewhere
    """
    from sandbox.actors.other_requesting_party import make_file_set
    from sandbox.scenario import Case, Scenario, read_scenario

    plot = read_scenario(scenario) if scenario else Scenario(installation=(Case(name="outside", group="AA", count=2),))
    with busy("Making the files"):
        paths = make_file_set(_world(home), plot, out, datetime.now(UTC))
    print_json({"files": paths}) if as_json else say("\n".join(map(str, paths)))


@app.command()
def mend(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """End every home's faults: in its devices, its SIM, the inventory and its SMSO's data.

    Example: smets1 sandbox mend
    """
    world = _world(home)
    world.fix()
    print_json({"homes": len(world.estate)}) if as_json else say("No home has a fault now.")


@app.command()
def audit(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """Compare our outcomes, key stores and inventory with the devices. Exits 1 on a difference.

    Each meter of a home that was cut over is also compared with a twin that nobody has touched.

    Example: smets1 sandbox audit
    """
    from sandbox.audit import comparison as auditing

    with busy("Asking the devices"):
        found = auditing.audit(_world(home))
    if as_json:
        print_json({"installations": found.homes, "differences": found.differences, "meters": found.meters})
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
        meters = plural(len(found.meters), "meter")
        unchanged = sum(each.now == each.if_left_alone for each in found.meters)
        if found.meters:
            say(f"Reading, balance and payment mode are as if left alone in {unchanged:,} of {meters}.")
        if in_use := sum(each.is_in_use and each.now != each.if_left_alone for each in found.meters):
            say(f"Suppliers' own requests have changed {in_use:,}.")
    if found.differences:
        raise typer.Exit(FINDING)


@app.command()
def keys(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """Print every symmetric key that a device has held, in hex, one a line. Search for them to find a leak.

    Example: smets1 sandbox keys > keys.txt
    """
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
    """Open one hub to your own DLMS client on 127.0.0.1, and print its addresses and keys. Ctrl-C stops.

    Example: smets1 sandbox expose 06-A7-3C-91-00-00-01-01
    """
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
    """Ask the sandbox's running SMSO for a UTRN, as a supplier would. Exits 1 if it is refused.

    Example: smets1 sandbox top-up 06-A7-3C-91-00-00-01-01 500
    """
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
