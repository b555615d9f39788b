"""Taking suppliers' forecasts and demand, and confirming each week's commitment (TMAD 4.5 to 4.14)."""

from datetime import date, timedelta
from itertools import groupby, islice

from sqlalchemy import select

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started, task_key
from activities.requesting_party.context import RequestingPartyContext, no_retry_of_bad_input
from activities.requesting_party.file_sets.commitments import commit
from activities.requesting_party.intake.shortfalls import Shortfall, shortfalls
from activities.requesting_party.intake.supplier_files import supplier_of
from domain.errors import InputError
from domain.working_days import demand_deadline, last_closed_week, monday_of
from schemas import workflow_types
from schemas.payloads.workflows import DemandJob, DemandResult, WeekJob
from schemas.tabular.sheets import Sheet
from schemas.tabular.tables import numbered_rows, read_bytes
from schemas.user_files.reference import DemandRow
from storage.tables.mail import Counter
from storage.tables.requesting_party import Commitment, DemandRecord


def _confirmation_of(week: date) -> str:
    """Return the name of the counter which shows that a week's commitments have been confirmed."""
    return f"commitments {week}"


class DemandActivities:
    """The activities that take suppliers' demand, and tell them what the DCC commits to."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="record_demand", timeout=Timeout.BULK)
    def record_demand(self, job: DemandJob) -> DemandResult:
        """Check and store one supplier's file of demand or forecasts. Say which of its weeks were in time."""
        path, now, lists = self.context.services.home.find(job.file), started(), self.context.reference.lists()
        self.context.confirm_in_service(now)
        rows: dict[object, DemandRecord] = {}
        with no_retry_of_bad_input():
            for line, row in numbered_rows(read_bytes(path), str(path), DemandRow):
                place = f"{path}, line {line}"
                supplier = supplier_of(row.user_id, lists, place)
                if (network := lists.by_signifier.get(row.distributor)) is None or network.role != "network":
                    raise InputError(f"{place}: {row.distributor} is not a distributor. Check it against parties.csv.")
                if any(each.supplier != supplier for each in islice(rows.values(), 1)):
                    raise InputError(f"{place}: this is another supplier's row. Give each supplier a file of its own.")
                if earlier := rows.get(cell := (supplier, row.smso, row.day, row.distributor)):
                    raise InputError(f"{place}: line {earlier.line} is for the same day and distributor. Keep one.")
                given = row.model_dump(exclude={"user_id"})
                rows[cell] = DemandRecord(key=task_key(), line=line, forecast=job.forecast, supplier=supplier, **given)
            if not rows:
                raise InputError(f"{path}: it has no rows. Give one for each day and distributor.")
        with self.context.database.write() as session:
            if session.scalar(select(DemandRecord.line).where(DemandRecord.key == task_key()).limit(1)) is None:
                for each in rows.values():
                    each.notified_at = now
                session.add_all(rows.values())
        weeks = [] if job.forecast else sorted({monday_of(each.day) for each in rows.values()})
        late = tuple(week for week in weeks if now > demand_deadline(week))
        return DemandResult(rows=len(rows), weeks=tuple(week for week in weeks if week not in late), late_weeks=late)

    @party_activity(name="open_migration_week", timeout=Timeout.RECORDS)
    def open_migration_week(self, job: WeekJob) -> None:
        """Start the week's workflow, unless it is running."""
        self.context.services.start_workflow(workflow_types.MIGRATION_WEEK, job, job.workflow_id)

    @party_activity(name="confirm_commitments", timeout=Timeout.BULK)
    def confirm_commitments(self, job: WeekJob) -> int:
        """Confirm a week's commitments to its suppliers, and return how many homes the DCC has committed to."""
        return self._confirm(job.week)

    @party_activity(name="confirm_last_closed_week", timeout=Timeout.BULK)
    def confirm_last_closed_week(self, _: None) -> int:
        """Confirm the commitments of the last week that has closed, unless that has been done. Return how many homes.

        No MigrationWeek is opened for a week that no file names, but earlier demand stands for it (4.9).
        """
        week = last_closed_week(started())
        with self.context.database.read() as session:
            is_confirmed = session.get(Counter, _confirmation_of(week)) is not None
        return 0 if is_confirmed or self.context.is_decommissioned(started()) else self._confirm(week)

    @party_activity(name="notify_shortfalls", timeout=Timeout.BULK)
    def notify_shortfalls(self, _: None) -> int:
        """Tell suppliers of shortfalls in this week, and in each later one that has commitments (4.14).

        Return how many notices were sent.
        """
        now, sent = started(), 0
        week = monday_of(now.date() - timedelta(days=1))  # On a Monday, Sunday's homes are still to be counted.
        while week <= last_closed_week(now):
            with self.context.database.read() as session:
                found = shortfalls(session, week, self.context.policy, self.context.services.home.settings, now)
            sent += sum(self._tell_if_worse(each, week, now.date()) for each in found)
            week += timedelta(weeks=1)
        return sent

    def _tell_if_worse(self, shortfall: Shortfall, week: date, today: date) -> bool:
        """Send the supplier a notice, unless it has been told of a shortfall as large. Return whether one was sent."""
        name = f"shortfall {week} {shortfall.supplier}"
        with self.context.database.read() as session:
            told = session.get(Counter, name)
        if told and told.value >= shortfall.missing:
            return False
        title = f"Migration_Shortfall_{week:%Y%m%d}_as_of_{today:%Y%m%d}.xlsx"
        self.context.notify(shortfall.supplier, title, shortfall.as_sheet().as_workbook())
        with self.context.database.write() as session:
            session.merge(Counter(name=name, value=shortfall.missing))
        return True

    def _confirm(self, week: date) -> int:
        """Record the week's commitments, send each supplier its own, and return their total."""
        with self.context.database.write() as session:
            commit(session, week, self.context.policy)
            days = select(Commitment).where(Commitment.day.between(week, week + timedelta(days=6)))
            rows = session.scalars(days.order_by(Commitment.supplier, Commitment.smso, Commitment.day)).all()
        for supplier, own in groupby(rows, lambda each: each.supplier):
            sheet = Sheet(
                ("SMSO", "Day", "Daily Migration Demand", "Migration Demand Commitment"),
                [(each.smso, each.day, each.demand, each.committed) for each in own],
            )
            self.context.notify(supplier, f"Migration_Demand_Commitment_{week:%Y%m%d}.xlsx", sheet.as_workbook())
        total = sum(each.committed for each in rows)
        with self.context.database.write() as session:  # Only now, so that a crash cannot leave a supplier untold.
            session.merge(Counter(name=_confirmation_of(week), value=total))
        return total
