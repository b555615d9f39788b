"""What the Requesting Party does in a Reconciliation."""

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.requesting_party.context import RequestingPartyContext, pages
from activities.requesting_party.endings import stuck_homes
from activities.requesting_party.file_sets import cutting
from activities.requesting_party.intake.authorisations import TO_BE_TAKEN_AGAIN
from domain.outcomes import RESTORED
from schemas.payloads.reconciliation import Intake
from schemas.payloads.recovery import MOST_HOMES
from schemas.payloads.workflows import DayJob, FileJob
from storage.tables.requesting_party import AuthorisationRecord, AuthorisedRow, Migration, State


def _put_on_record(session: Session, intake: Intake) -> None:
    """Put a lost authorisation back on record, so that it is judged as at the time that it came.

    By now its week may have passed, and its homes may have moved.
    """
    if taken := intake.taken:
        same = select(AuthorisationRecord).where(
            AuthorisationRecord.name == taken.name, AuthorisationRecord.digest == intake.digest
        )
        record = session.scalar(same.order_by(AuthorisationRecord.id).limit(1))
        record = record or AuthorisationRecord(digest=intake.digest, **dict(taken))
        record.key = f"{TO_BE_TAKEN_AGAIN}{intake.digest} {taken.name}"
        session.add(record)


class RestoreActivities:
    """The activities that bring the Requesting Party's records up to date after a restore."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="find_lost_authorisations", timeout=Timeout.BULK)
    def find_lost_authorisations(self, _: None) -> list[FileJob]:
        """Return the authorisations that the journal has and the records lack, in whole or in part, oldest first."""
        now, rows = started(), select(func.count()).where(AuthorisedRow.authorisation == AuthorisationRecord.id)
        intakes = {each.digest or each.job.file: each for each in self.context.journal.latest(Intake)}
        in_order = sorted(intakes.values(), key=lambda it: (it.taken.received_at if it.taken else now, it.job.file))
        lost = []
        with self.context.database.write() as session:
            for each in in_order:
                if (session.scalar(rows.where(AuthorisationRecord.digest == each.digest)) or 0) < each.rows:
                    _put_on_record(session, each)
                    lost.append(each.job)
        return lost

    @party_activity(name="strand_moved_homes", timeout=Timeout.BULK)
    def strand_moved_homes(self, _: None) -> None:
        """Mark as stranded each waiting home whose hub the SMSO has already moved.

        Any home that is booked for a day that has come may have been cut over in the time that was lost.
        """
        now = started()
        waiting = select(Migration).where(Migration.state.in_((State.BOOKED, State.READY)), ~Migration.cut_over)
        may_have_moved = (Migration.day <= now.date()) | Migration.file_set.is_not(None)
        with self.context.database.read() as session:
            chfs = session.scalars(waiting.where(may_have_moved).with_only_columns(Migration.chf)).all()
        for page in pages(chfs):
            homes = self.context.describe(page, now)
            with self.context.database.write() as session:
                for each in session.scalars(waiting.where(Migration.chf.in_(page))).all():
                    cutting.strand_if_moved(each, homes.get(each.chf), now)

    @party_activity(name="find_homes_cut_short", timeout=Timeout.BULK)
    def find_homes_cut_short(self, after: int) -> list[tuple[int, str]]:
        """Return the record's number and the hub of each of the next thousand homes that a restore has left stuck."""
        found = []
        with self.context.database.read() as session:
            for each in session.scalars(stuck_homes().where(Migration.id > after)):
                if each.outcome and each.outcome.failed == RESTORED.checks:
                    found.append((each.id, each.chf))
        return found[:MOST_HOMES]

    @party_activity(name="open_waiting_days", timeout=Timeout.BULK)
    def open_waiting_days(self, _: None) -> list[str]:
        """Start or signal the MigrationDay of each day that has homes waiting, and return their workflow IDs."""
        waiting = select(Migration.smso, Migration.day).where(Migration.state.in_((State.BOOKED, State.READY)))
        with self.context.database.read() as session:
            found = session.execute(waiting.distinct())
            days = [DayJob(smso=smso, day=day, policy=self.context.policy) for smso, day in found]
        for day in days:
            self.context.open_day(day)
        return sorted(day.workflow_id for day in days)
