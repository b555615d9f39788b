"""What silent hubs cost the other homes and their FileSet. This needs one clock for all, so it uses the test server."""

import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from sqlalchemy import select

from domain.groups import GroupId
from domain.parties import FileType, Party
from domain.policy import Policy
from sandbox.processes.servers import ServerKind
from sandbox.rehearsal import rehearse, staged, surprises
from sandbox.scenario import Scenario
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.mail import Receipt
from storage.tables.requesting_party import Migration

SILENT_FOR = "3h"
EACH_ALONE = 'policy.wan_test.EA = { rounds = 201, period = "57m" }'
"""The setting that gives the worst case.

Each hub of a file set has an attempt to itself, too long after the last to share its SCF.
"""


@dataclass(frozen=True)
class SilenceBenchmark:
    """How long healthy homes waited in a migration in which some hubs were silent."""

    homes: int
    sleepers: int
    longest_wait: timedelta
    """The longest time from a healthy home's cutover to its COF, by Temporal's clock. Its SCF comes between them."""


async def migrate(homes: int) -> SilenceBenchmark:
    """Measure how long healthy homes wait when every twentieth hub is silent, so that each file set has some."""
    healthy = {"name": "healthy", "group": "AA", "devices": ["GSME"], "expect": {"outcome": "commissioned"}}
    twenty = [healthy | {"count": 19}, healthy | {"name": "silent", "faults": {"hub_silent_for": SILENT_FOR}}]
    scenario = Scenario.model_validate({"installation": twenty * max(homes // 20, 1)})
    with tempfile.TemporaryDirectory() as scratch:
        report = await rehearse(scenario, home := StateFolder(Path(scratch)))
        assert not list(surprises(scenario, report))
        sleepers = {each.chf for each in report.installations if each.name == "silent"}
        with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
            files = session.scalars(select(Receipt).where(Receipt.name.startswith(FileType.COF))).all()
            awake = session.scalars(select(Migration).where(Migration.chf.not_in(sleepers)))
            longest = max(_wait(each, files) for each in awake)
    return SilenceBenchmark(len(report.installations), len(sleepers), longest)


async def wake_one_by_one(group: GroupId, settings: str = "") -> int:
    """Return how many events are in the history of a full FileSet whose hubs wake one by one.

    They first answer at as many different attempts of the WAN test as can be.
    """
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "settings.toml").write_text(f"policy.canary = 0\n{settings}")  # So the first is full.
        scenario = _waking(group, (home := StateFolder(Path(scratch))).settings.policy)
        async with staged(scenario, home, ServerKind.TEST) as stage:
            _, days = await stage.book()
            await stage.let_time_skip(days)
            await stage.wait_for(days)
            assert not list(surprises(scenario, stage.report()))
            return len((await stage.server.client.get_workflow_handle(f"file-set-{group}-1").fetch_history()).events)


def _waking(group: GroupId, policy: Policy) -> Scenario:
    schedule = policy.wan_test_schedule(group)
    assert schedule
    silences = (schedule.offset(home % (schedule.attempts - 1) + 1) for home in range(policy.file_set_size))
    case = {"name": "silent", "group": group, "expect": {"outcome": "commissioned"}}
    cases = [case | {"faults": {"hub_silent_for": each - timedelta(minutes=2)}} for each in silences]
    return Scenario.model_validate({"installation": cases})


def _wait(migration: Migration, files: Sequence[Receipt]) -> timedelta:
    assert migration.ended_at
    ours = (each.received_at for each in files if each.header in migration.headers)
    return min(at for at in ours if at >= migration.ended_at) - migration.timeline[0].at
