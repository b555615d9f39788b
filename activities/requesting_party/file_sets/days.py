"""Opening a MigrationDay, checking its homes, and cutting them into file sets."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import func, select

from activities.common.declaration import Timeout, party_activity
from activities.common.party import asking_workflow, started, task_key
from activities.requesting_party.checks.sites import distributors
from activities.requesting_party.checks.smso_records import records_for_the_day, tell_of_devices_left_out
from activities.requesting_party.context import RequestingPartyContext, pages
from activities.requesting_party.file_sets import capacity, cutting
from activities.requesting_party.other_suppliers import note_other_suppliers
from activities.requesting_party.safeguards import admission
from activities.requesting_party.supplier_changes import follow_dormant_suppliers
from domain.explanations import DAY_CANCELLED, TOO_LATE
from domain.reason_codes import reason_code
from schemas.payloads.activities import Cut, CutOrder
from schemas.payloads.workflows import DayJob
from storage.tables.requesting_party import FileSetRecord, Migration, State

_TURNED_AWAY_AT_ONCE = 1000


class MigrationDayActivities:
    """The activities that open a MigrationDay, and that turn its bookings into file sets."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="open_migration_day", timeout=Timeout.RECORDS)
    def open_migration_day(self, day: DayJob) -> None:
        """Start the day's workflow if it is not running, and signal it that homes have been booked."""
        self.context.open_day(day)

    @party_activity(name="cut_file_sets", timeout=Timeout.BULK)
    def cut_file_sets(self, order: CutOrder) -> Cut:
        """Check the day's booked homes, and cut up to `order.most` file sets from those that may go.

        A retry returns the file sets that an earlier attempt cut.
        """
        # A day keeps its policy, but the files go to the S1SP that each party's settings now give.
        policy = order.day.policy.model_copy(update={"s1sp_of": self.context.policy.s1sp_of})
        day = order.day.model_copy(update={"policy": policy})
        if self.context.is_decommissioned(started()):
            self._refuse_all(day, "MA101", f"{TOO_LATE}.")
        self._review(day, started())
        with self.context.database.write() as session:
            cut_by_earlier_attempt = select(FileSetRecord.job).where(FileSetRecord.cut_by == task_key())
            jobs = [job for job in session.scalars(cut_by_earlier_attempt) if job]
            while len(jobs) < order.most:
                job = cutting.cut_one(session, day, task_key(), started(), asking_workflow())
                if job is None:
                    break
                jobs.append(job)
            held_until = cutting.end_expired_holds(session, day, started()) if len(jobs) < order.most else None
            is_left = session.scalar(cutting.of_day(day, State.BOOKED, State.READY).limit(1)) is not None
            ended = cutting.of_day(day, State.ENDED).where(Migration.file_set.is_(None))
            return Cut(
                file_sets=tuple(jobs),
                refused=session.scalar(select(func.count()).select_from(ended.subquery())) or 0,
                more=is_left and held_until is None,
                held_until=held_until,
                overflow=capacity.overflow(session, day),
            )

    @party_activity(name="withdraw_bookings", timeout=Timeout.BULK)
    def withdraw_bookings(self, day: DayJob) -> None:
        """Refuse the homes that are still waiting in a day that has been cancelled."""
        self._refuse_all(day, "MA999", f"{DAY_CANCELLED}.")

    def _refuse_all(self, day: DayJob, code: str, note: str) -> None:
        """Refuse all the day's waiting homes, except those that have been cut over and resubmitted."""
        with self.context.database.write() as session:
            for each in admission.one_by_one(session, cutting.of_day(day, State.BOOKED, State.READY)):
                if not (each.cut_over and each.resubmissions):
                    cutting.refuse(each, reason_code(code, each.group), started(), note)

    def _review(self, day: DayJob, now: datetime) -> None:
        """Check or turn away the day's booked homes until none is left. Each that fails makes room for another."""
        while True:
            with self.context.database.read() as session:
                chosen = capacity.choose(session, day)
            if chosen is None:
                return
            if not chosen:
                with self.context.database.write() as session:
                    capacity.turn_away(session, day, now, _TURNED_AWAY_AT_ONCE)
            for page in pages(chosen):
                self._review_page(day, page, now)

    def _review_page(self, day: DayJob, numbers: Sequence[int], now: datetime) -> None:
        """Check these migrations against the SMSO's present records, and make each ready or refuse it."""
        context = self.context
        waiting = cutting.of_day(day, State.BOOKED).where(Migration.id.in_(numbers))
        with context.database.read() as session:
            chfs = session.scalars(waiting.with_only_columns(Migration.chf)).all()
        homes = records_for_the_day(context, chfs, now, day.smso)
        networks = distributors(context.reference, homes.values(), now.date())
        lists = context.reference.lists()
        with context.database.write() as session:
            migrations = session.scalars(waiting).all()
            follow_dormant_suppliers(context, migrations, now)
            note_other_suppliers([(each, homes.get(each.chf)) for each in migrations], context.reference, now.date())
            for each in migrations:
                cutting.review(each, homes.get(each.chf), networks.get(each.chf), lists, day, now)
            tell_of_devices_left_out(context, migrations, homes)
