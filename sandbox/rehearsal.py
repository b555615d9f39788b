"""Building a scenario's world, running the real workflows in it until every home has ended, and reporting."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import func, select
from temporalio.api.testservice.v1 import UnlockTimeSkippingRequest
from temporalio.client import WorkflowHandle
from temporalio.service import RPCError
from temporalio.worker import Interceptor

from activities.common.starting import start_workflow
from activities.control_centre.log import IncidentLog
from domain.errors import InputError
from domain.incidents import RecordedIncident
from domain.model import Value
from domain.outcomes import STUCK
from domain.parties import Party
from domain.working_days import monday_of, start_of
from sandbox.actors import repair
from sandbox.actors.operator_errors import OperatorErrors
from sandbox.actors.other_requesting_party import Batch, EmulatedRequestingParty
from sandbox.audit import evidence
from sandbox.audit.comparison import AuditDifference, HomeResult, audit
from sandbox.processes import clocks, runtime, servers
from sandbox.processes.servers import Server, ServerKind
from sandbox.processes.workers import ONE_PROCESS, TWO_PROCESSES, Workers
from sandbox.scenario import Scenario
from sandbox.world.world import Paperwork, World, exclusive
from schemas import workflow_types
from schemas.payloads.workflows import DormantJob, FileJob
from schemas.workflow_types import Input, WorkflowType
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.requesting_party import Migration, State

R = TypeVar("R")

OnProgress = Callable[[int, int], None]
"""A callback that is given how many homes have ended, and how many there are."""


class RehearsalReport(Value):
    """The result of a rehearsal: each home's outcome, the Incidents, and the audit's differences."""

    installations: list[HomeResult]
    incidents: list[RecordedIncident]
    seconds: float
    audit: list[AuditDifference]
    kills: int = 0


async def result_of(handle: WorkflowHandle[Any, R]) -> R:
    """Return a workflow's result, asking again when the test server breaks off the wait."""
    while True:
        try:
            return await handle.result()
        except RuntimeError as error:
            # When a long poll runs out, the test server sends no token to go on with, and the SDK gives up.
            if "No completion event" not in str(error):
                raise
        except RPCError as error:
            if not servers.is_stream_reset(error):
                raise


@dataclass(frozen=True)
class RunningWorld:
    """A world that is running, with its homes not yet authorised and its time not yet skipping."""

    world: World
    server: Server
    day: date
    paperwork: Paperwork
    workers: Workers | None = None
    """The workers' processes, or None if the workers are in this process."""
    outside: Sequence[Batch] = ()
    """The homes that another Requesting Party is to migrate."""
    recoveries: int = 1
    """How many rounds of recovery the emulated operator may make."""

    async def book(self) -> tuple[list[str], list[str]]:
        """Book the homes. Return the IDs of the workflows that did so, and of the MigrationDays that they opened.

        Another Requesting Party's FileSets count as days, and so does the workflow that fixes the world's faults.
        """
        roots, days, client, home = list[str](), set[str](), self.server.client, self.world.home.path

        async def run(kind: WorkflowType[Input], job: Input, workflow_id: str) -> None:
            roots.append(workflow_id)
            handle = await start_workflow(client, kind, job, workflow_id)
            days.update((await result_of(handle)).get("migration_days", ()))

        for smso in self.paperwork.dormant_smsos:
            await run(
                workflow_types.DORMANT_HOMES,
                DormantJob(smso=smso, not_before=self.day, tries=1),
                f"dormant-homes-{smso}",
            )
        for path in self.paperwork.dormant_replies:
            await run(workflow_types.DORMANT_REPLY, FileJob(file=str(path.relative_to(home))), path.stem)
        for path in self.paperwork.authorisations:
            await run(
                workflow_types.AUTHORISATION, FileJob(file=str(path.relative_to(home))), f"authorisation-{path.stem}"
            )
        for batch in self.outside:
            days.add(await EmulatedRequestingParty(self.world, await self.server.now()).submit(batch, client))
        if self.world.manifest.faults.has_repair and self.server.kind is ServerKind.TEST:
            days.add(await self._start_repair())
        return roots, sorted(days)

    async def repair_afterwards(self) -> list[str]:
        """On the dev server, run the scenario's repair, and return the ID of its workflow if there is one.

        That server has no shared clock, so the repair can only come after the days have ended.
        """
        if self.server.kind is ServerKind.TEST or not self.world.manifest.faults.has_repair:
            return []
        started = [await self._start_repair()]
        await self._skip_in(started)
        await self.wait_for(started)
        return started

    async def _start_repair(self) -> str:
        faults, start = self.world.manifest.faults, start_of(self.day)
        spans = (faults.faults_end_after, faults.operator_recovers_after)
        faults_end_at, recovery_at = (None if span is None else start + span for span in spans)
        job = repair.RepairJob(faults_end_at=faults_end_at, recovery_at=recovery_at, rounds=self.recoveries)
        run = repair.SandboxRepair.run
        return (await self.server.client.start_workflow(run, job, id="sandbox-mending", task_queue=repair.QUEUE)).id

    async def let_time_skip(self, days: list[str]) -> None:
        """Turn on time skipping: for the whole test server, or on the dev server for these workflows."""
        client = self.server.client
        if self.server.kind is ServerKind.TEST:
            await client.test_service.unlock_time_skipping(UnlockTimeSkippingRequest())
        else:
            await self._skip_in(days)

    async def _skip_in(self, days: list[str]) -> None:
        for day in days:
            await clocks.skip_time(self.server.client, day)

    async def wait_for(
        self, days: list[str], on_progress: OnProgress = lambda ended, booked: None, kills: int = 0
    ) -> None:
        """Wait for these workflows to end, reporting progress and killing the workers up to `kills` times."""
        finished = asyncio.gather(*map(self._follow, days))
        watches = [asyncio.create_task(self.server.watch())]
        ended, running = Migration.state == State.ENDED, Migration.state == State.RUNNING
        homes = func.count(Migration.chf.distinct())
        count = select(homes.filter(~ended), homes.filter(running), homes)
        total = len(self.world.estate)
        with closing(open_database(self.world.home, Party.REQUESTING_PARTY)) as database:

            def look() -> tuple[int, int, int]:
                with database.read() as session:
                    return session.execute(count).one()

            def count_ended() -> int:
                """Count the homes that have ended or been refused. Another party's are unknown until its files come."""
                unfinished, _, known = look()
                return (known if self.outside and not finished.done() else total) - unfinished

            if self.workers:
                watches.append(asyncio.create_task(self.workers.watch(kills, look()[2], lambda: look()[1] > 0)))
            try:
                while not finished.done():
                    await asyncio.wait([finished], timeout=0.5)
                    on_progress(count_ended(), total)
                    for watch in filter(asyncio.Task.done, watches):
                        watch.result()
                finished.result()
            finally:
                finished.cancel()
                for watch in watches:
                    watch.cancel()
                await asyncio.gather(finished, return_exceptions=True)  # Or Ctrl-C would have its ending logged.

    async def _follow(self, day: str) -> None:
        """Wait for a day's workflow to end, and then for each day that takes its overflow."""
        while following := (await result_of(self.server.client.get_workflow_handle(day))).get("next_day"):
            if self.server.kind is ServerKind.DEV:
                await self._skip_in([following])
            day = following

    def report(self, seconds: float = 0) -> RehearsalReport:
        """Audit the world, and return the rehearsal's report."""
        found = audit(self.world)
        with closing(open_database(self.world.home, Party.CONTROL_CENTRE)) as database:
            incidents = IncidentLog(database).all()
        return RehearsalReport(
            installations=found.homes,
            incidents=incidents,
            seconds=round(seconds, 2),
            audit=found.differences,
            kills=self.workers.kills if self.workers else 0,
        )


@asynccontextmanager
async def staged(
    scenario: Scenario,
    home: StateFolder,
    kind: ServerKind,
    *,
    files_to: Path | None = None,
    interceptors: Sequence[Interceptor] = (),
    processes: Sequence[Sequence[Party]] = (),
) -> AsyncIterator[RunningWorld]:
    """Make a scenario's world, start its server and workers, and yield it with no home booked yet.

    The migration is five Mondays ahead: past a Dormant home's notice, and so that nothing starts before all is booked.
    """
    now = datetime.now(UTC)
    day = monday_of(now.date()) + timedelta(days=35)
    servers.confirm_binary(kind, home)  # Before an earlier world is moved aside.
    with exclusive(home), closing(World.create(home, now, scenario.seed, scenario.faults)) as world:
        async with servers.start(kind, home) as server:
            if scenario.faults.requesting_party == "outside":  # Its files are made now, so its day is today.
                batches = EmulatedRequestingParty(world, now).batches(world.add_homes(scenario, now))
                stage = RunningWorld(world, server, now.date(), Paperwork([], [], []), outside=batches)
            else:
                stage = RunningWorld(world, server, day, world.populate(scenario, day, now))
            if scenario.slips:
                stage = replace(stage, recoveries=1 + sum(each.in_recovery for each in scenario.slips))
                interceptors = [*interceptors, OperatorErrors(world, server.client, scenario)]
            if processes:
                async with runtime.emulating(world), Workers(home, server.address, files_to, processes) as workers:
                    yield replace(stage, workers=workers)
            else:
                async with runtime.running(world, server, evidence=files_to, interceptors=interceptors):
                    yield stage


async def rehearse(
    scenario: Scenario,
    home: StateFolder,
    kind: ServerKind = ServerKind.TEST,
    *,
    evidence_to: Path | None = None,
    on_progress: OnProgress = lambda ended, booked: None,
    interceptors: Sequence[Interceptor] = (),
    kills: int = 0,
) -> RehearsalReport:
    """Migrate a scenario's homes in a new world, skipping time, and return the report.

    On the dev server the workers are processes of their own, unless interceptors, slips or a repair need them in this
    one.
    """
    if kills and kind is not ServerKind.DEV:
        raise InputError("Workers can be killed only on a real server. Add --server dev.")
    needs_this_process = bool(scenario.slips) or scenario.faults.has_repair
    if kills and needs_this_process:
        raise InputError("Workers cannot be killed in a scenario that has slips, an end to its faults, or a recovery.")
    if kind is ServerKind.TEST and scenario.needs_real_server:
        raise InputError("A slip that terminates or resets needs a real server. Add --server dev.")
    if kind is ServerKind.DEV and scenario.faults.need_one_clock:
        raise InputError("The scenario's [faults] need one clock for all workflows. Rehearse it with --server test.")
    files_to = evidence.prepare(evidence_to) if evidence_to else None
    is_in_process = kind is ServerKind.TEST or interceptors or needs_this_process
    processes = () if is_in_process else ONE_PROCESS if kills else TWO_PROCESSES
    async with staged(scenario, home, kind, files_to=files_to, interceptors=interceptors, processes=processes) as stage:
        began = time.monotonic()
        roots, days = await stage.book()
        await stage.let_time_skip(days)
        await stage.wait_for(days, on_progress, kills)
        days += await stage.repair_afterwards()
        report = stage.report(time.monotonic() - began)
        if evidence_to:
            await evidence.gather(evidence_to, stage.world, stage.server.client, roots + days)
        return report


def dead_end(home: HomeResult) -> str | None:
    """Return a description if the home has no outcome or is stuck, and otherwise None."""
    if home.outcome is None:
        return "it has no outcome"
    return f"it is left {home.outcome} ({home.detail})" if home.outcome in STUCK else None


def problems(scenario: Scenario, report: RehearsalReport) -> list[str]:
    """Return all that a rehearsal has found wrong: each surprise, and each difference in the audit."""
    differences = (f"{each.name} ({each.chf}): {each.problem}" for each in report.audit)
    return [*surprises(scenario, report), *differences]


def surprises(scenario: Scenario, report: RehearsalReport) -> Iterator[str]:
    """Yield each way in which the result differs from what the scenario expects."""
    for case, home in zip(scenario.homes, report.installations, strict=True):
        if scenario.expect.no_dead_ends and (problem := dead_end(home)):
            yield f"{home.name} ({home.chf}): {problem}"
        for field, wanted in case.expect.model_dump(exclude_unset=True).items():
            if (found := home.model_dump(mode="json")[field]) != wanted:
                yield f"{home.name} ({home.chf}): {field} is {found!r}, not {wanted!r}"
    raised = {incident.step for incident in report.incidents}
    yield from (
        f"no Incident was raised for step {step}" for step in scenario.expect.incident_steps if step not in raised
    )
