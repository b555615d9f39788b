"""The `smets1 simulate` command, which searches random scenarios for one that loses a meter."""

import asyncio
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, JsonOption, plural, print_json, say, warn

if TYPE_CHECKING:
    from sandbox.simulation.search import Simulation


def simulate(
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed and count draw the same worlds.")] = 1,
    homes: Annotated[int, typer.Option(min=1, metavar="N", help="How many to draw.")] = 100,
    as_json: JsonOption = False,
) -> None:
    """Search for faults and slips that lose a meter. Exits 1, and prints the smallest scenario, if it finds some.

    Example: smets1 simulate --seed 7 --homes 500 > found.toml
    """
    from sandbox.simulation.drawing import worlds
    from sandbox.simulation.search import search

    found = asyncio.run(search(worlds(seed, homes), warn))
    print_json(found) if as_json else _print(found)
    if found.problems:
        raise typer.Exit(FINDING)


def _print(found: "Simulation") -> None:
    """Print the simulation's totals or, after a failure, nothing but a scenario file."""
    if found.scenario:
        for problem in found.problems:
            say(f"# {' '.join(problem.split())}")
        say(f"# To see it: smets1 rehearse THIS_FILE --server {found.server}\n\n{found.scenario}")
        return
    totals = ", ".join(f"{count:,} {outcome}" for outcome, count in sorted(found.outcomes.items()))
    say(f"{plural(found.homes, 'home')} in {plural(found.worlds, 'world')}, in {found.seconds:.0f} s: {totals}.")
    say(f"{found.recovered:,} needed a recovery. Each is controlled as its outcome says, and the audit is clean.")
