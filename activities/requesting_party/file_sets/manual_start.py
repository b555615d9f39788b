"""Migrating one booked home now, at an operator's request, in a file set of its own."""

from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import asking_workflow, bad_input, started, task_key
from activities.requesting_party.checks.sites import distributors
from activities.requesting_party.checks.smso_records import records_for_the_day, tell_of_devices_left_out
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.safeguards import admission
from domain.outcomes import Outcome
from domain.working_days import monday_of
from schemas.payloads.workflows import DayJob, FileSetJob
from storage.tables.requesting_party import FileSetRecord, Migration, State

_AUTHORISE = "Its supplier's Authorisation books a home"


def _waiting(session: Session, chf: str, now: datetime) -> Migration:
    """Return the home's booking. Raise bad input, with the reason, unless it may be begun today."""
    migration, today = booking.latest(session, [chf]).get(chf), now.date()
    if migration is None:
        raise bad_input(f"No home with the hub {chf} is booked. {_AUTHORISE}: start that first.")
    if migration.state is State.RUNNING:
        raise bad_input(f"{chf} is being migrated already. `smets1 status {chf}` says how far it has got.")
    if migration.state is State.ENDED and migration.outcome:
        advice = "" if migration.claim else f" {_AUTHORISE} again."
        raise bad_input(f"{chf} is not booked: its migration has ended as {migration.outcome.result}.{advice}")
    if migration.week != monday_of(today) and not migration.resubmissions:
        raise bad_input(f"{chf} is booked for {migration.day}, which is not in this week. It is left as it is.")
    if migration.dormant and migration.day > today:
        raise bad_input(f"{chf} is Dormant, and its supplier has notice until {migration.day} (TMAD 4.30).")
    return migration


class ManualStartActivities:
    """The activities of an Installation that an operator has started by hand."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="cut_one_home", timeout=Timeout.DEVICES)
    def cut_one_home(self, chf: str) -> FileSetJob | None:
        """Check one booked home, and cut a file set for it alone. Return None if it fails a check, which ends it."""
        now, policy = started(), self.context.policy
        self.context.confirm_in_service(now)
        earlier = select(FileSetRecord.job).where(FileSetRecord.cut_by == task_key())
        with self.context.database.read() as session:
            if job := session.scalar(earlier):
                return job
            _waiting(session, chf, now)
        homes = records_for_the_day(self.context, [chf], now)
        distributor = distributors(self.context.reference, homes.values(), now.date()).get(chf)
        with self.context.database.write() as session:
            if job := session.scalar(earlier):
                return job
            migration = _waiting(session, chf, now)
            migration.day = min(migration.day, now.date())
            if migration.state is State.BOOKED:
                day = DayJob(smso=migration.smso, day=migration.day, policy=policy)
                cutting.review(migration, homes.get(chf), distributor, self.context.reference.lists(), day, now)
                tell_of_devices_left_out(self.context, [migration], homes)
            if migration.state is not State.READY:
                return None
            if hold := admission.why_held(session, migration):
                raise bad_input(f"{chf} is not cut over, as {hold.checks[0].detail}. It keeps its booking.")
            return cutting.make_file_set(session, [migration], policy, task_key(), now, owner=asking_workflow())

    @party_activity(name="find_outcome", timeout=Timeout.RECORDS)
    def find_outcome(self, chf: str) -> Outcome | None:
        """Return the outcome of the home's latest try."""
        with self.context.database.read() as session:
            return booking.latest(session, [chf])[chf].outcome
