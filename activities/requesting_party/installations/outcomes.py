"""Recording how a try at a home has ended, and acting on that."""

from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.endings import keep_ending
from activities.requesting_party.file_sets import cutting
from activities.requesting_party.file_sets.supporting_data import with_supporting_data
from activities.requesting_party.other_suppliers import (
    handover_notices,
    note_other_suppliers,
    without_supplier_certificates,
)
from activities.requesting_party.safeguards import combinations
from activities.requesting_party.safeguards.activities import start_breakers
from domain.outcomes import Failure, Outcome, Result
from schemas.payloads.activities import Recording
from storage.tables.requesting_party import Migration


class OutcomeActivities:
    """The activity that records how a home's Installation has ended."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="record_outcome", timeout=Timeout.CALLS)
    def record_outcome(self, recording: Recording) -> Outcome | None:
        """Store a home's outcome and timeline, start any breaker that it trips, and tell of any handover still needed.

        Return the outcome if SupportingData was added to it, and otherwise None.
        """
        # Failures take turns, or several at once would each be one too few to trip the breaker.
        may_trip = recording.outcome.cut_over and recording.outcome.result not in (Result.COMMISSIONED, Result.MIGRATED)
        with self.context.database.write(None if may_trip else recording.home.chf) as session:
            migration = session.get_one(Migration, recording.home.migration)
            outcome = with_supporting_data(session, migration, recording)
            if migration.is_running_as(recording.home):
                migration.timeline += recording.timeline
                self._record(session, migration, outcome, hub_asleep=recording.hub_asleep)
        if outcome.failed:
            start_breakers(self.context)
        if outcome.result is Result.COMMISSIONED:
            for supplier, text in handover_notices(migration):
                self.context.notify(supplier, f"Handover_Needed_{migration.chf}.txt", text.encode())
        return None if outcome == recording.outcome else outcome

    def _record(self, session: Session, migration: Migration, outcome: Outcome, *, hub_asleep: bool) -> None:
        """Store the outcome, and count it for or against the home's combination of device models."""
        now = started()
        note_other_suppliers([(migration, None)], self.context.reference, now.date())
        if outcome.result is Result.RESUBMITTED:
            keep_ending(session, migration, outcome, now)
        if outcome.result is Result.COMMISSIONED and migration.site:
            migration.awaiting_handover = without_supplier_certificates(migration.site)
        if outcome.result in (Result.COMMISSIONED, Result.MIGRATED):
            combinations.note_trial(session, migration, None, self.context.policy)
        elif outcome.cut_over and migration.stopped_by is None:  # Otherwise its rollback has been counted.
            failure = Failure(checks=outcome.failed, reason_code="MA115", hub_asleep=hub_asleep)
            combinations.note_trial(session, migration, failure, self.context.policy)
        cutting.record(migration, outcome, now)
