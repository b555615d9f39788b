"""The activities of pauses, canaries and breakers."""

from contextlib import suppress

from sqlalchemy import select, update
from temporalio.client import Client
from temporalio.service import RPCError

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.requesting_party.context import RequestingPartyContext, no_retry_of_bad_input
from activities.requesting_party.safeguards import combinations, pauses
from activities.requesting_party.safeguards.day_continuation import last_shift
from domain.incidents import Incident
from domain.scopes import Scope
from schemas import workflow_types
from schemas.payloads.safeguards import BreakerJob, Pauses, Setback
from schemas.payloads.workflows import DayJob
from storage.database import Database
from storage.tables.brakes import Combination
from storage.tables.requesting_party import Migration, State


def days_with_ready_homes(database: Database) -> list[DayJob]:
    with database.read() as session:
        days = session.execute(select(Migration.smso, Migration.day).where(Migration.state == State.READY).distinct())
        return [DayJob(smso=smso, day=day) for smso, day in days]


async def wake(client: Client, days: list[DayJob]) -> None:
    """Signal each day's last MigrationDay to look at its held homes again.

    One that misses the signal looks in a few hours anyway.
    """
    for day in days:
        with suppress(RPCError):
            last = await last_shift(client, day)
            await client.get_workflow_handle(last.workflow_id).signal(workflow_types.HOMES_BOOKED.name)


def start_breakers(context: RequestingPartyContext) -> None:
    """Start a Breaker workflow for each tripped breaker that has none. Each raises its own Incident.

    Call this after a failure has been stored.
    """
    with context.database.read() as session:
        jobs = combinations.tripped_breakers(session)
    for job in jobs:
        context.services.start_workflow(workflow_types.BREAKER, job, job.workflow_id)


class SafeguardActivities:
    """The activities that hold cutovers back, and that let them go on again."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="pause_cutovers", timeout=Timeout.CALLS)
    def pause_cutovers(self, scope: Scope) -> Pauses:
        """Pause the cutovers in a scope, and return all the pauses that are in force."""
        with no_retry_of_bad_input():
            pauses.confirm_known(scope, self.context.reference.lists())
        with self.context.database.write() as session:
            pauses.pause(session, scope, "", started())
            return Pauses(pauses=tuple(pauses.in_force(session)))

    @party_activity(name="resume_cutovers", timeout=Timeout.CALLS)
    def resume_cutovers(self, scope: Scope) -> Pauses:
        """Lift a pause, wake the days that have homes held, and return the pauses that are left."""
        with self.context.database.write() as session:
            pauses.resume(session, scope)
            left = Pauses(pauses=tuple(pauses.in_force(session)))
        self._wake_days()
        return left

    @party_activity(name="settle_canary", timeout=Timeout.CALLS)
    def settle_canary(self, file_set: int) -> None:
        """Record that a file set's homes are no longer canaries, and wake the days that have homes held.

        Its homes have ended or are asleep, so those that wait for them may be looked at again.
        """
        with self.context.database.write() as session:
            session.execute(update(Migration).where(Migration.file_set == file_set).values(is_canary=False))
        self._wake_days()

    @party_activity(name="note_setback", timeout=Timeout.CALLS)
    def note_setback(self, setback: Setback) -> None:
        """Count the failure of a home that has not yet ended towards its combination's breaker."""
        with self.context.database.write() as session:
            migration = session.get_one(Migration, setback.migration)
            combinations.note_trial(session, migration, setback.failure, self.context.policy)
        start_breakers(self.context)

    @party_activity(name="find_breaker_incident", timeout=Timeout.RECORDS)
    def find_breaker_incident(self, job: BreakerJob) -> Incident | None:
        """Return the Incident for this trip of a breaker, or None if it is no longer tripped."""
        with self.context.database.read() as session:
            row = session.get(Combination, job.combination)
            return row.incident if row and row.trips == job.trip else None

    @party_activity(name="reset_breaker", timeout=Timeout.CALLS)
    def reset_breaker(self, job: BreakerJob) -> None:
        """Reset a tripped breaker, and wake the days that have homes held, so that another canary is sent."""
        with self.context.database.write() as session:
            combinations.reset(session, job)
        self._wake_days()

    def _wake_days(self) -> None:
        if days := days_with_ready_homes(self.context.database):
            self.context.services.wait_for(wake(self.context.services.client, days))
