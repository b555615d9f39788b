"""The Requesting Party and the emulated SMSO, with the activities called directly at chosen times."""

import asyncio
import dataclasses
import itertools
from contextlib import asynccontextmanager, closing
from datetime import date, timedelta

from sqlalchemy import select
from temporalio.testing import ActivityEnvironment

from activities.common.reports import ReportScope
from activities.requesting_party.activities import RequestingParty
from domain.checks import FailedCheck
from domain.outcomes import Outcome
from domain.policy import Policy
from domain.working_days import monday_of, start_of
from operations.reporting import catalogue as reports
from sandbox.processes import runtime
from sandbox.world import catalogue, suppliers
from schemas.payloads.activities import CutOrder, Recording
from schemas.payloads.workflows import DayJob, FileJob
from schemas.tabular.tables import read_lines
from schemas.user_files.authorisation import AuthorisationFile, write_authorisation
from storage.state_folder import SupplierFolder
from storage.tables.requesting_party import Migration
from tests.support import NOW, add_home, case, changed, scenario, services

DAY = timedelta(days=1)
_numbers = itertools.count(1)
_weeks = (monday_of(NOW.date()) + 7 * DAY * number for number in itertools.count(6, 4))


@asynccontextmanager
async def desk_of(world):
    async with runtime.emulating(world):
        with closing((party := RequestingParty(services(world))).database):
            yield Desk(world, party)


class Desk:
    """Each has weeks of its own, so that tests can share a world."""

    def __init__(self, world, party):
        self.world, self.party, self.week, self.run_id = world, party, next(_weeks), f"run-{next(_numbers)}-"
        self.before = start_of(self.week - 7 * DAY)

    def policy(self, **values):
        self.party.policy = Policy(**values)

    async def call(self, activity, argument, at=None, same_again=True):
        """Twice, as Temporal may."""
        environment, at = ActivityEnvironment(), start_of(at) if type(at) is date else at or self.before
        environment.info = dataclasses.replace(
            environment.info, started_time=at, workflow_run_id=self.run_id, activity_id=str(next(_numbers))
        )
        [method] = (each for each in self.party.activities if each.__name__ == activity)
        first = await asyncio.to_thread(environment.run, method, argument)
        assert await asyncio.to_thread(environment.run, method, argument) == first or not same_again
        return first

    def home(self, *arguments, **keys):
        """A new home, and the rows with which its suppliers would authorise it."""
        home, _ = add_home(self.world, *arguments, **keys)
        [plan] = scenario(case(*arguments, **keys)).installation
        return home, *(row for _, row in suppliers.rows(home, plan, self.week, self.world.manifest.certificates, {}))

    def alter(self, home, **account):
        site = self.world.estate.find(home.chf)
        site.home.account = changed(site.home.account, **account)
        site.save()

    def write(self, home, *rows, by=catalogue.SUPPLIER, by_dcc=True):
        file = AuthorisationFile(user_id=by.user_id, commissioned_by_dcc=by_dcc, smso=home.account.smso, rows=rows)
        (path := self.world.home.path / f"file-{next(_numbers)}.csv").write_bytes(write_authorisation(file))
        return path

    async def book(self, home, *rows, at=None, **keys):
        """Each row's reason code."""
        booking = await self.call("book_authorisation", FileJob(file=str(self.write(home, *rows, **keys))), at)
        codes = {each.line: each.reason_code for each in booking.result.refusals}
        return [codes.get(line) for line in range(4, 4 + len(rows))]

    async def cut(self, home, day=None, at=None):
        job = DayJob(smso=home.account.smso, day=day or self.week, policy=self.party.policy)
        return await self.call("cut_file_sets", CutOrder(day=job, most=50), at or job.day)

    async def end(self, candidate, result, at, *steps, **keys):
        """As its Installation would."""
        failed = tuple(FailedCheck(step=step, detail="") for step in steps)
        outcome = Outcome(chf=candidate.chf, result=result, failed=failed, **keys)
        await self.call("record_outcome", Recording(home=candidate, outcome=outcome, timeline=()), at)

    def report(self, name, supplier, home=None, **period):
        """Its rows by column, and only one home's if one is given."""
        sheet = reports.build(self.world.home, name, ReportScope(supplier and supplier.signifier, **period))
        rows = [dict(zip(sheet.columns, row, strict=True)) for row in sheet.rows]
        return [row for row in rows if home is None or row["CHF Device ID"] == home.chf]

    def migration(self, home):
        with self.party.database.read() as session:
            return session.scalar(select(Migration).where(Migration.chf == home.chf).order_by(Migration.id.desc()))

    def code(self, home):
        outcome = self.migration(home).outcome
        return outcome and outcome.reason_code

    def inbox(self, supplier, pattern):
        paths = self.world.home.supplier_folder(supplier.signifier, SupplierFolder.INBOX).glob(pattern)
        return sorted(paths, key=lambda path: path.stat().st_mtime_ns)

    def latest(self, supplier, pattern):
        return [line.cells for line in read_lines(self.inbox(supplier, pattern)[-1].read_bytes(), "")]
