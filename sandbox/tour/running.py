"""Making the tour's world, and migrating its homes on the dev server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from domain.errors import InputError
from domain.parties import FileType
from sandbox import live
from sandbox.actors.file_faults import FaultyExchange
from sandbox.processes import servers
from sandbox.rehearsal import OnProgress, RunningWorld, problems
from sandbox.scenario import RunFaults, Scenario, built_in
from sandbox.tour.findings import StopReport, report_on
from sandbox.tour.stops import LOSES_ITS_MEF, STOPS
from sandbox.world.world import World, exclusive
from storage.state_folder import StateFolder

ONE_MORE_HOME = Path("authorisations/one-more-home.csv")
"""The path, in the state folder, of a healthy home's authorisation that the tour leaves for the user to start."""


@dataclass(frozen=True)
class Tour:
    """A tour whose homes have ended, and whose server is still up."""

    stops: list[StopReport]
    problems: list[str]
    """Each way in which a home did not end as it should have, or its records disagree with its devices."""
    server: servers.Server


@asynccontextmanager
async def toured(home: StateFolder, port: int, ui_port: int, on_progress: OnProgress) -> AsyncIterator[Tour]:
    """Migrate the tour's homes, today, with every duration at its real length. An earlier world goes to `previous`."""
    now, scenario = datetime.now(UTC), built_in("tour")
    servers.confirm_binary(servers.ServerKind.DEV, home)
    with exclusive(home), closing(World.create(home, now, scenario.seed)) as world:
        world.mark_as_tour()
        paperwork = world.populate(scenario, now.date(), now)
        exchange = FaultyExchange(home, RunFaults(withhold_file=FileType.MEF), None, groups=[LOSES_ITS_MEF])
        async with live.running_with_ui(world, port, ui_port, None, skips_time=True, exchange=exchange) as server:
            stage = RunningWorld(world, server, now.date(), paperwork)
            shown = await _migrate(stage, on_progress)
            report = stage.report()
            results, ui = {each.name: each for each in report.installations}, live.namespace_url(ui_port)
            stops = [await report_on(each, shown[each.name], results[each.name], server.client, ui) for each in STOPS]
            _authorise_one_more_home(world, now)
            yield Tour(stops, problems(scenario, report), server)


async def _migrate(stage: RunningWorld, on_progress: OnProgress) -> dict[str, str]:
    """Run every home to its end. Return the ID of the workflow that each stop shows, by the stop's name."""
    hubs = {each.name: each.chf for each in stage.world.estate}
    _, days = await stage.book()
    client = stage.server.client
    leads = [asyncio.create_task(stop.lead(client, f"installation-{hubs[stop.name]}")) for stop in STOPS]

    async def wait_for_homes() -> None:
        await stage.wait_for(days, on_progress)
        if not all(each.done() for each in leads):  # One is waiting for a timer that will now never start.
            raise InputError("A home of the tour ended before its timer began. Check the settings under `policy`.")

    tasks = [*leads, asyncio.create_task(wait_for_homes())]
    try:
        for finished in asyncio.as_completed(tasks):
            await finished
    finally:
        for each in tasks:
            each.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    return {stop.name: lead.result() for stop, lead in zip(STOPS, leads, strict=True)}


def _authorise_one_more_home(world: World, now: datetime) -> None:
    healthy = Scenario.model_validate({"installation": [{"name": "one-more", "group": "AA", "devices": ["GSME"]}]})
    [written] = world.populate(healthy, now.date(), now).authorisations
    written.replace(world.home.path / ONE_MORE_HOME)
