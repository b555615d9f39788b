"""What it costs to replace the SMSO's keys, days after a migration (TMAD 3.14A). The test server skips those days."""

import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from sqlalchemy import select

from domain.parties import Party
from domain.working_days import start_of
from sandbox.processes.servers import ServerKind
from sandbox.rehearsal import RunningWorld, staged
from sandbox.scenario import Scenario
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.s1sp import KeyDebt


@dataclass(frozen=True)
class Cost:
    """The cost of some work for one home. The CPU is that of the workers and the emulator."""

    cpu_seconds: float
    exchanges: float


async def migrate_and_renew(homes: int) -> tuple[Cost, Cost]:
    """Return the cost for each home of its migration, and then of renewing its keys."""
    case = {"name": "home", "group": "AA", "devices": ["GSME"], "count": homes}
    with tempfile.TemporaryDirectory() as scratch:
        home = StateFolder(Path(scratch))
        async with staged(Scenario.model_validate({"installation": [case]}), home, ServerKind.TEST) as stage:
            await stage.book()
            migration = await _cost_until(stage, timedelta(hours=1))
            renewal = await _cost_until(stage, home.settings.policy.key_renewal_within)
        with closing(open_database(home, Party.S1SP)) as database:
            assert not database.rows(select(KeyDebt.chf))
    return migration, renewal


async def _cost_until(stage: RunningWorld, since_the_day_began: timedelta) -> Cost:
    exchanges, began = _exchanges(stage), time.process_time()
    await stage.server.skip_to(start_of(stage.day) + since_the_day_began, within=timedelta(hours=1))
    spent, homes = time.process_time() - began, len(stage.world.estate)
    return Cost(spent / homes, (_exchanges(stage) - exchanges) / homes)


def _exchanges(stage: RunningWorld) -> int:
    return sum(each.log.messages for each in stage.world.estate) // 2
