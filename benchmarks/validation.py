"""How the validator's work on one MCF (TMAD Tables 5.9 and 5.10) grows with its homes."""

import asyncio
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import Engine, event

import worker
from activities.common.party import WorkerContext
from activities.dsp.activities import Dsp
from activities.validator.activities import Validator
from domain.parties import Party
from sandbox.actors.other_requesting_party import make_file_set
from sandbox.processes import servers
from sandbox.scenario import Scenario
from sandbox.world.world import World
from schemas.migration_files.files import ValidationFile, read_file
from schemas.xml.parsing import parse
from storage.exchange import Exchange, Parcel, delivery_of
from storage.state_folder import StateFolder

_TICK = 0.01


@dataclass(frozen=True)
class Validation:
    """What it cost to validate one MCF, and the file's size."""

    seconds: float
    statements: int
    longest_stall: float
    """The longest time, in seconds, for which the event loop was held. That loop sends the heartbeats."""
    megabytes: float


async def validate(homes: int) -> Validation:
    """Make an MCF of this many healthy homes, and measure the validator's work on it."""
    now, case = datetime.now(UTC), {"name": "healthy", "group": "AA", "devices": ["GSME"], "count": homes}
    with tempfile.TemporaryDirectory() as scratch, closing(World.create(StateFolder(Path(scratch)), now)) as world:
        home, exchange = world.home, Exchange(world.home)
        content = make_file_set(world, Scenario.model_validate({"installation": [case]}), home.path, now)[
            0
        ].read_bytes()
        exchange.deliver(Party.VALIDATOR, Parcel(delivery_of("MCF"), read_file(parse(content)).name(), "AA", content))
        async with servers.start(servers.ServerKind.TEST, home) as server:
            services = WorkerContext(home, world.reference, exchange, server.client, asyncio.get_running_loop())
            validator = Validator(services)
            async with worker.answering(home, world.reference, Party.DSP, Dsp(services).handlers):
                worker.collect_less_garbage()
                result = await _timed(validator, now, len(content))
        validator.outbox.send()
        [answer] = (read_file(parse(each.path.read_bytes())) for each in exchange.waiting(Party.REQUESTING_PARTY))
        assert isinstance(answer, ValidationFile)
        assert len(answer.passed) == homes
    return result


async def _timed(validator: Validator, now: datetime, size: int) -> Validation:
    statements, stall, began = list[None](), 0.0, time.monotonic()

    def count(*_: object) -> None:
        statements.append(None)

    event.listen(Engine, "before_cursor_execute", count)
    work = asyncio.ensure_future(asyncio.to_thread(validator.inbox.collect, "benchmark", now))
    while not work.done():
        before = time.monotonic()
        await asyncio.sleep(_TICK)
        stall = max(stall, time.monotonic() - before - _TICK)
    event.remove(Engine, "before_cursor_execute", count)
    work.result()
    return Validation(time.monotonic() - began, len(statements), stall, size / 2**20)
