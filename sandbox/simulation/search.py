"""Rehearsing random worlds until one leaves a home stuck, fails its audit, or does not finish."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w
from sqlalchemy import func, select
from temporalio.client import WorkflowFailureError

from domain.model import Value
from domain.parties import Party
from sandbox.processes.servers import ServerKind
from sandbox.rehearsal import dead_end, rehearse
from sandbox.scenario import Scenario
from sandbox.simulation.drawing import Document
from sandbox.simulation.shrinking import shrink
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.requesting_party import Migration

_SECONDS_FOR_A_WORLD, _SECONDS_FOR_A_HOME = 120, 5
"""The seconds allowed for a world, and for each of its homes. A world that takes longer has hung."""


class Simulation(Value):
    """The result of a search: how much was rehearsed, and any failure that was found."""

    homes: int
    """How many homes were rehearsed. The search stops at the first world that fails."""
    worlds: int
    outcomes: dict[str, int]
    recovered: int
    """How many homes had been stranded or part-commissioned."""
    seconds: float
    """How long the search took, without the shrinking."""
    problems: tuple[str, ...] = ()
    scenario: str | None = None
    """The text of the smallest scenario file that shows the problems."""
    server: ServerKind | None = None
    """The kind of server on which to rehearse that file."""


@dataclass
class _Trial:
    """The result of rehearsing one world."""

    outcomes: Counter[str] = field(default_factory=Counter)
    recovered: int = 0
    problems: list[tuple[str, str]] = field(default_factory=list)
    """The problems that were found, each after the name of its home."""


async def search(worlds: Iterable[Document], tell: Callable[[str], None]) -> Simulation:
    """Rehearse the worlds in turn, and shrink the first that fails. `tell` is given lines of progress."""
    began, outcomes, recovered = time.monotonic(), Counter[str](), 0
    found = Simulation(homes=0, worlds=0, outcomes={}, recovered=0, seconds=0)
    for number, world in enumerate(worlds, start=1):
        trial, homes = await _rehearse(world), found.homes + len(world["installation"])
        outcomes, recovered = outcomes + trial.outcomes, recovered + trial.recovered
        seconds = round(time.monotonic() - began, 2)
        found = Simulation(homes=homes, worlds=number, outcomes=outcomes, recovered=recovered, seconds=seconds)
        if trial.problems:
            tell(f"World {number} fails, at {': '.join(trial.problems[0])}. Looking for the smallest that does.")
            return found.model_copy(update=await _smallest(world, trial))
        tell(f"{homes:,} homes have kept the promise, in {seconds:.0f} s")
    return found


async def _smallest(world: Document, last_failure: _Trial) -> dict[str, object]:
    async def fails(smaller: Document) -> bool:
        nonlocal last_failure
        trial = await _rehearse(smaller)
        last_failure = trial if trial.problems else last_failure
        return bool(trial.problems)

    world = await shrink(world, {name for name, _ in last_failure.problems}, fails)
    homes = [{key: value for key, value in home.items() if value} for home in world["installation"]]
    return {
        "problems": tuple(": ".join(each) for each in last_failure.problems),
        "scenario": tomli_w.dumps(world | {"installation": homes}),
        "server": _server_for(Scenario.model_validate(world)),
    }


def _server_for(scenario: Scenario) -> ServerKind:
    return ServerKind.DEV if scenario.needs_real_server else ServerKind.TEST


async def _rehearse(world: Document) -> _Trial:
    scenario = Scenario.model_validate(world)
    patience = _SECONDS_FOR_A_WORLD + _SECONDS_FOR_A_HOME * len(scenario.homes)
    with TemporaryDirectory(prefix="smets1-simulation-") as folder:
        home = StateFolder(Path(folder))
        try:
            report = await asyncio.wait_for(rehearse(scenario, home, _server_for(scenario)), patience)
        except TimeoutError:
            return _Trial(problems=[("the run", f"it had not ended after {patience} seconds")])
        except WorkflowFailureError as error:
            return _Trial(problems=[("the run", f"a workflow failed: {error.cause}")])
        recovered = _count_recovered(home)
    dead_ends = [(each.name, problem) for each in report.installations if (problem := dead_end(each))]
    differences = [(each.name, each.problem) for each in report.audit]
    return _Trial(Counter(str(each.outcome) for each in report.installations), recovered, differences + dead_ends)


def _count_recovered(home: StateFolder) -> int:
    with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
        return session.scalar(select(func.count()).where(Migration.recovery.is_not(None))) or 0
