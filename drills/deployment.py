"""A deployment in which every process has a folder of its own. Only Temporal, PostgreSQL and the store are shared."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sqlalchemy import func, select
from sqlalchemy.exc import DBAPIError

from activities.control_centre.log import IncidentLog
from domain.errors import InputError
from domain.groups import GroupId
from domain.outcomes import Result
from domain.parties import MIGRATION_PARTIES, SMSO, WAN, Party
from drills import programs, servers
from drills.certificates import TlsAuthority
from drills.tokens import make_tokens
from sandbox.audit.comparison import audit
from sandbox.processes import runtime
from sandbox.processes import servers as temporal
from sandbox.scenario import Scenario
from sandbox.world.catalogue import SUPPLIER
from sandbox.world.packing import officer_of
from sandbox.world.world import World
from security.envelope import Officer, password_path, seal, sign_password
from storage import postgresql
from storage.parties import open_database
from storage.state_folder import StateFolder, SupplierFolder
from storage.tables.requesting_party import Migration, State

_ANSWER_CALLS = (Party.S1SP, Party.DCO, Party.DSP)
_OUR_CODE = {"PYTHONPATH": str(Path(__file__).parent.parent)}
_WITHOUT_PROGRESS = 240
"""The seconds without progress after which a drill stops waiting, and has failed."""


def _toml(settings: Mapping[str, Any], table: str = "") -> str:
    plain = "".join(
        f"{name} = {json.dumps(value)}\n" for name, value in settings.items() if not isinstance(value, dict)
    )
    tables = (_toml(value, f"{table}{name}.") for name, value in settings.items() if isinstance(value, dict))
    return (f"[{table[:-1]}]\n" if table else "") + plain + "".join(tables)


def _scenario(homes: int, groups: Sequence[GroupId]) -> Scenario:
    counts = Counter(groups[number % len(groups)] for number in range(homes))
    cases = [{"name": group, "group": group, "devices": ["GSME"], "count": count} for group, count in counts.items()]
    return Scenario.model_validate({"installation": cases})


@dataclass
class Worker:
    """One party's worker process, with its own state folder."""

    party: Party
    folder: Path
    variables: dict[str, str]
    process: subprocess.Popen[bytes] | None = None
    _started: int = 0
    """How often it had been ready, before its last start."""

    def start(self) -> None:
        self._started = self.log.count("Working as")
        command = [sys.executable, "-P", "-m", "worker", "--party", self.party, "--home", self.folder]
        self.process = programs.start(command, self.folder, variables=self.variables)

    @property
    def log(self) -> str:
        path = self.folder / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def is_ready(self) -> bool:
        """Return whether the worker has logged that it is working since its last start. Raise InputError if it died."""
        if self.process and self.process.poll() is not None:
            raise InputError(
                f"The worker in {self.folder.name} has stopped ({self.process.returncode}): {self.log[-1000:]}"
            )
        return self.log.count("Working as") > self._started

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if process := self.process:
            self.process = None
            process.send_signal(how)
            process.wait()


@dataclass
class Deployment:
    """A running deployment: its servers, its workers and its emulated world.

    The operator's state folder has the world, and every party's keys for the audit. No worker can see it.
    """

    folder: Path
    world: World
    database: servers.Postgresql
    workers: list[Worker]
    temporal_port: int
    _temporal: AsyncExitStack = field(default_factory=AsyncExitStack)

    @property
    def temporal_database(self) -> Path:
        return self.folder / "temporal" / "temporal" / "temporal.db"

    async def start_temporal(self) -> None:
        starting = temporal.start(
            temporal.ServerKind.DEV, StateFolder(self.folder / "temporal"), self.temporal_port, skips_time=False
        )
        self.client = (await self._temporal.enter_async_context(starting)).client

    async def stop_temporal(self) -> None:
        await self._temporal.aclose()

    async def start_workers(self) -> None:
        for each in (each for each in self.workers if each.process is None):
            each.start()
        await asyncio.to_thread(programs.wait_for, lambda: all(w.is_ready() for w in self.workers), "The workers", 300)

    def kill_workers(self) -> None:
        for each in self.workers:
            each.stop()

    def authorise(self, homes: int, groups: Sequence[GroupId] = tuple(GroupId)) -> None:
        """Add homes, and authorise them as a supplier does.

        Each signed zip, and its password file, goes in the supplier's folder in the store.
        """
        now, home = datetime.now(UTC), self.world.home
        found = officer_of(home, SUPPLIER.signifier)
        assert found, "A sandbox holds its suppliers' keys."
        officer = Officer.read(found[1])
        for path in self.world.populate(_scenario(homes, groups), now.date(), now).authorisations:
            content = path.read_bytes()
            packed = home.supplier_folder(SUPPLIER.signifier, SupplierFolder.AUTHORISATIONS) / f"{path.stem}.zip"
            home.files.write(password_path(packed), sign_password(content, path.name, SUPPLIER.user_id, officer))
            home.files.write(packed, seal(content, path.name))

    def progress(self) -> float:
        """Return how far the migration has got, from 0 to 1.

        Each home counts a third when it is cut over, when it first answers, and when it has ended and is not stuck.
        """
        homes = list(self.world.estate)
        steps = sum(bool(home.log.cutover_attempts) + bool(home.log.first_answered) for home in homes)
        return (steps + self.count_ended()) / (3 * len(homes))

    def count_ended(self) -> int:
        """Return how many homes have ended and are not stuck, or 0 while the database does not answer."""
        ended = select(func.count()).where(Migration.state == State.ENDED, ~Migration.is_stuck)
        with (
            suppress(DBAPIError, InputError),
            closing(open_database(self.world.home, Party.REQUESTING_PARTY)) as records,
            records.read() as session,
        ):
            return session.scalar(ended) or 0
        return 0

    async def wait_until(self, share: float, also: Callable[[], bool] = lambda: True) -> None:
        """Wait until the progress reaches `share` and `also` holds, or until progress has stalled for too long."""
        clock = asyncio.get_running_loop().time
        best, since = -1.0, clock()
        while (progress := await asyncio.to_thread(self.progress)) < share or not also():
            if progress > best:
                best, since = progress, clock()
            elif clock() - since > _WITHOUT_PROGRESS:
                return  # The verdict says which homes are left.
            for each in (each for each in self.workers if each.process):
                each.is_ready()
            await asyncio.sleep(0.5)

    async def settle(self) -> None:
        """Wait until every home has ended and the workflows that send the last COFs have too, or give up."""
        await self.wait_until(1)
        kinds = "'MigrationDay', 'FileSet', 'Recovery', 'Reconciliation'"
        for _ in range(_WITHOUT_PROGRESS):
            if not (
                await self.client.count_workflows(f"ExecutionStatus = 'Running' AND WorkflowType IN ({kinds})")
            ).count:
                return
            await asyncio.sleep(1)

    def faults(self) -> list[str]:
        """Return a line for each home that is not commissioned, each difference in the audit, and each refused file."""
        found = audit(self.world)
        left = (each for each in found.homes if each.outcome is not Result.COMMISSIONED)
        faults = [f"{each.chf} of {each.group} is {each.outcome or 'not ended'}: {each.detail}" for each in left]
        faults += (f"{each.chf}: {each.problem}" for each in found.differences)
        with closing(open_database(self.world.home, Party.CONTROL_CENTRE)) as database:
            return faults + [each.summary for each in IncidentLog(database).all() if each.step.startswith("5.9")]

    def smets1(self, *arguments: str) -> Any:
        """Run a command as the operator."""
        return _smets1(self.world.home.path, *arguments)


def _smets1(home: Path, *arguments: object) -> Any:
    command = [sys.executable, "-P", "-c", "from cli.main import main; main()", *arguments]
    return json.loads(programs.run([*command, "--home", home, "--json"], variables=_OUR_CODE))


@asynccontextmanager
async def deployed(folder: Path, workers_to_a_party: int, *, with_module: bool = False) -> AsyncIterator[Deployment]:
    """Yield a deployment whose servers are running, and whose workers are ready to be started."""
    roles = {name: f"smets1_{name}" for name in (*Party, postgresql.REFERENCE, "operator")}
    ports: dict[str, list[int]] = {
        party: [temporal.free_port() for _ in range(workers_to_a_party)] for party in _ANSWER_CALLS
    }
    ports |= {service: [temporal.free_port()] for service in (SMSO, WAN)}
    authority, temporal_port = TlsAuthority(), temporal.free_port()
    os.environ["TEMPORAL_ADDRESS"] = f"127.0.0.1:{temporal_port}"
    async with AsyncExitStack() as stack:
        database = stack.enter_context(servers.postgresql(folder / "postgresql"))
        database.execute("\n".join(postgresql.grants(list(Party), "smets1_")))
        pooler = stack.enter_context(servers.pgbouncer(folder / "pgbouncer", database, roles.values()))
        store = stack.enter_context(servers.object_store(folder / "store"))
        endpoints = {service: [f"127.0.0.1:{port}" for port in each] for service, each in ports.items()}

        def settle_in(home: Path, own: Mapping[str, Any]) -> None:
            common = {"store": store.url, "store_options": store.options, "endpoints": endpoints}
            settings = common | {"tls": authority.equip(home)} | dict(own)
            (home / "settings.toml").write_text(_toml(settings))

        owners = {name: database.url(role, pooler) for name, role in roles.items() if name != "operator"}
        operator, own = folder / "operator", {"databases": owners, "callers_clock": False}
        settle_in(operator, own)
        World.create(StateFolder(operator), datetime.now(UTC)).close()
        tokens = make_tokens(operator, Party) if with_module else None
        module = {"pkcs11": tokens.settings} if tokens else {}
        if tokens:
            os.environ.update(tokens.variables)
            settle_in(operator, own | module)
            _smets1(operator, "keys", "import", folder / "safe")
        world = stack.enter_context(closing(World(StateFolder(operator))))
        workers = []
        for party, place in ((party, place) for party in MIGRATION_PARTIES for place in range(workers_to_a_party)):
            listen = {party: endpoints[party][place]} if party in endpoints else {}
            settle_in(home := folder / f"{party}-{place + 1}", {"database": owners[party], "listen": listen} | module)
            if (keys := world.home.keys(party).path).exists():
                shutil.copytree(keys, StateFolder(home).keys(party).path)
            workers.append(Worker(party, home, _OUR_CODE | (tokens.copy_for(party, home) if tokens else {})))
        deployment = Deployment(folder, world, database, workers, temporal_port)
        await stack.enter_async_context(runtime.emulating(world))
        await deployment.start_temporal()
        stack.push_async_callback(deployment.stop_temporal)
        stack.callback(deployment.kill_workers)
        yield deployment
