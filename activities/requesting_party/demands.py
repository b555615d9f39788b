"""Taking suppliers' forecasts and demand, and confirming each week's commitment (TMAD 4.5 to 4.11)."""

from datetime import timedelta
from itertools import groupby, islice

from sqlalchemy import select

from activities.requesting_party.commitments import commit
from activities.requesting_party.office import Office, no_retry_of_bad_input
from activities.requesting_party.opening import supplier_of
from activities.station import stage, started, task_key
from domain.errors import InputError
from domain.working_days import demand_deadline, monday_of
from schemas.jobs import DemandJob, DemandResult, WeekJob
from schemas.reference import DemandRow
from schemas.sheets import Sheet
from schemas.tables import numbered_rows, read_bytes
from storage.tables.requesting_party import Commitment, Demand


class Demands(Office):
    @stage
    def record_demand(self, job: DemandJob) -> DemandResult:
        path, now, lists = self.services.home.find(job.file), started(), self.reference.lists()
        self.confirm_in_service(now)
        rows: dict[object, Demand] = {}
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
                rows[cell] = Demand(key=task_key(), line=line, forecast=job.forecast, supplier=supplier, **given)
            if not rows:
                raise InputError(f"{path}: it has no rows. Give one for each day and distributor.")
        with self.database.write() as session:
            if session.scalar(select(Demand.line).where(Demand.key == task_key()).limit(1)) is None:
                for each in rows.values():
                    each.notified_at = now
                session.add_all(rows.values())
        weeks = [] if job.forecast else sorted({monday_of(each.day) for each in rows.values()})
        late = tuple(week for week in weeks if now > demand_deadline(week))
        return DemandResult(rows=len(rows), weeks=tuple(week for week in weeks if week not in late), late_weeks=late)

    @stage
    def open_migration_week(self, job: WeekJob) -> None:
        self.services.start_workflow("MigrationWeek", job, job.workflow_id)

    @stage
    def confirm_commitments(self, job: WeekJob) -> int:
        """Return how many homes the DCC has committed to."""
        with self.database.write() as session:
            commit(session, job.week, self.policy)
            week = select(Commitment).where(Commitment.day.between(job.week, job.week + timedelta(days=6)))
            rows = session.scalars(week.order_by(Commitment.supplier, Commitment.smso, Commitment.day)).all()
        for supplier, own in groupby(rows, lambda each: each.supplier):
            sheet = Sheet(
                ("SMSO", "Day", "Daily Migration Demand", "Migration Demand Commitment"),
                [(each.smso, each.day, each.demand, each.committed) for each in own],
            )
            self.notify(supplier, f"Migration_Demand_Commitment_{job.week:%Y%m%d}.xlsx", sheet.as_workbook())
        return sum(each.committed for each in rows)
