"""Whether silent hubs delay the other homes' SCF and COF. This needs one clock for all, so it uses the test server."""

import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from sqlalchemy import select

from domain.parties import FileType, Party
from sandbox.rehearsal import rehearse, surprises
from sandbox.scenario import Scenario
from storage.home import Home
from storage.parties import open_database
from storage.tables.mail import Receipt
from storage.tables.requesting_party import Migration

SILENT_FOR = "3h"


@dataclass(frozen=True)
class Silence:
    homes: int
    sleepers: int
    longest_wait: timedelta
    """From a healthy home's cutover to its COF, by Temporal's clock. Its SCF comes between the two."""


async def migrate(homes: int) -> Silence:
    """Every twentieth hub is silent, so that each file set has some."""
    healthy = {"name": "healthy", "group": "AA", "devices": ["GSME"], "expect": {"outcome": "commissioned"}}
    twenty = [healthy | {"count": 19}, healthy | {"name": "silent", "faults": {"hub_silent_for": SILENT_FOR}}]
    scenario = Scenario.model_validate({"installation": twenty * max(homes // 20, 1)})
    with tempfile.TemporaryDirectory() as scratch:
        report = await rehearse(scenario, home := Home(Path(scratch)))
        assert not list(surprises(scenario, report))
        sleepers = {each.chf for each in report.installations if each.name == "silent"}
        with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
            files = session.scalars(select(Receipt).where(Receipt.name.startswith(FileType.COF))).all()
            awake = session.scalars(select(Migration).where(Migration.chf.not_in(sleepers)))
            longest = max(_wait(each, files) for each in awake)
    return Silence(len(report.installations), len(sleepers), longest)


def _wait(migration: Migration, files: Sequence[Receipt]) -> timedelta:
    assert migration.ended_at
    ours = (each.received_at for each in files if each.header in migration.headers)
    return min(at for at in ours if at >= migration.ended_at) - migration.timeline[0].at
