"""A day with very many file sets is run by several MigrationDays, or shifts. The last takes its waiting homes."""

from sqlalchemy import select
from temporalio.client import Client

from activities.common.declaration import Timeout, party_activity
from activities.common.party import status_of
from activities.requesting_party.context import RequestingPartyContext
from schemas.payloads.activities import Resubmissions
from schemas.payloads.workflows import DayJob
from storage.tables.requesting_party import FileSetRecord, Migration, State


async def last_shift(client: Client, day: DayJob) -> DayJob:
    """Return the job of the last MigrationDay that has been started for this day."""
    while await status_of(client, day.next_shift.workflow_id):
        day = day.next_shift
    return day


class DayContinuationActivities:
    """The activity that passes resubmitted homes to the MigrationDay that now runs their day."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="tell_later_shift", timeout=Timeout.RECORDS)
    def tell_later_shift(self, given: Resubmissions) -> bool:
        """Signal the day's last MigrationDay that a file set has resubmitted homes.

        Return False, and signal nothing, if it is for the file set's own parent to cut them again.
        """
        waiting = select(Migration.smso, Migration.day).where(Migration.state.in_((State.BOOKED, State.READY)))
        with self.context.database.read() as session:
            parent = session.scalar(select(FileSetRecord.owner).where(FileSetRecord.number == given.file_set)) or ""
            found = session.execute(waiting.where(Migration.file_set == given.file_set).limit(1)).first()
        if found is None:  # They have been cut again already.
            return True
        day = DayJob(smso=found.smso, day=found.day, policy=given.policy)
        if not parent.startswith(day.workflow_id):
            return False
        last = self.context.services.wait_for(last_shift(self.context.services.client, day))
        if last.workflow_id == parent:
            return False
        self.context.open_day(last)
        return True
