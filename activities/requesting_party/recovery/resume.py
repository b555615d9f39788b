"""What the Requesting Party's records tell a workflow that resumes a home, a file set or a day."""

from collections import Counter

from sqlalchemy import select

from activities.common.declaration import Timeout, party_activity
from activities.common.party import asking_workflow, bad_input, started, task_key
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.file_sets.tries import header_of, header_of_try, members_of, outcome_of_try
from activities.requesting_party.safeguards import combinations
from activities.requesting_party.safeguards.activities import start_breakers
from domain.devices import Network
from domain.identifiers import MigrationHeader
from domain.outcomes import Result
from schemas.payloads.resume import (
    EarlierSets,
    HomeStanding,
    Reported,
    RollbackCause,
    SetEnding,
    SetQuestion,
    SetStanding,
)
from schemas.payloads.workflows import HomeRef, Tally
from storage.tables.mail import ClosedSet
from storage.tables.requesting_party import FileSetRecord, Migration, ReportedHomes, State


class ResumeActivities:
    """The activities that record and read how far work has got, so that a new run can resume it."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="look_at_home", timeout=Timeout.CALLS)
    def look_at_home(self, home: HomeRef) -> HomeStanding:
        """Return how this try at a home stands. If it has not ended, the SMSO is asked whether the hub has moved."""
        with self.context.database.read() as session:
            migration = session.get(Migration, home.migration)
            if migration is None or migration.chf != home.chf:
                raise bad_input(f"The Requesting Party has no record of this try at {home.chf}.")
            running = select(FileSetRecord.job).join(Migration, Migration.file_set == FileSetRecord.number)
            job = session.scalar(running.where(Migration.chf == home.chf, Migration.state == State.RUNNING))
        outcome = outcome_of_try(migration, home)
        known = None if outcome else self.context.describe([home.chf], started()).get(home.chf)
        return HomeStanding(
            outcome=outcome,
            cut_over=known.network is Network.DCC if known else migration.cut_over,
            stopped_by=migration.stopped_by,
            header=header_of_try(migration, home),
            file_set=job.workflow_id if job else None,
        )

    @party_activity(name="note_rollback", timeout=Timeout.CALLS)
    def note_rollback(self, stop: RollbackCause) -> None:
        """Record why a home is being rolled back, so that a run that resumes it goes on backwards, and knows why.

        The failure also counts towards the breaker of the home's combination of device models.
        """
        with self.context.database.write() as session:
            migration = session.get_one(Migration, stop.home.migration)
            if migration.is_running_as(stop.home):
                migration.stopped_by = stop.failure
                combinations.note_trial(session, migration, stop.failure, self.context.policy)
        start_breakers(self.context)

    @party_activity(name="begin_file_set", timeout=Timeout.CALLS)
    def begin_file_set(self, asked: SetQuestion) -> SetStanding:
        """Record that a run has begun a file set. If an earlier run began it, return how far that got."""
        with self.context.database.write() as session:
            row = session.get(FileSetRecord, asked.number)
            if row is None or row.job is None or row.job.homes[0] != asked.first:
                raise bad_input(
                    f"The Requesting Party has cut no such file set {asked.number}. Start an Authorisation."
                )
            row.begun_by = row.begun_by or task_key()
            if row.begun_by == task_key():
                return SetStanding(owner=row.owner)
            outcomes = (outcome_of_try(migration, home) for home, migration in members_of(session, row.job))
            ended = tuple(filter(None, outcomes))
            return SetStanding(
                taken_up_as=task_key(),
                header=header_of(session, row.job),
                ended=ended,
                tally=Tally(outcomes=Counter(each.result for each in ended)) if row.finished else None,
                owner=row.owner,
            )

    @party_activity(name="look_at_reports", timeout=Timeout.CALLS)
    def look_at_reports(self, header: MigrationHeader) -> Reported:
        """Return the homes that a file set's SCFs and COFs have reported, and whether the set has been discarded."""
        with self.context.database.read() as session:
            files = session.scalars(select(ReportedHomes.homes).where(ReportedHomes.header == str(header))).all()
            discarded = session.get(ClosedSet, str(header)) is not None
        return Reported(
            installed=tuple(chf for each in files for chf in each.installed),
            failed=tuple(chf for each in files for chf in each.failed),
            in_outcome_file=tuple(chf for each in files for chf in each.in_outcome_file),
            discarded=discarded,
        )

    @party_activity(name="finish_file_set", timeout=Timeout.CALLS)
    def finish_file_set(self, ending: SetEnding) -> None:
        """Record a file set's tally, and mark it as finished.

        One that leaves a home with no outcome stays unfinished, and so is resumed.
        """
        running = select(Migration.id).where(Migration.file_set == ending.number, Migration.state == State.RUNNING)
        with self.context.database.write() as session:
            row = session.get_one(FileSetRecord, ending.number)
            row.finished = session.scalar(running.limit(1)) is None
            row.tally = ending.tally

    @party_activity(name="find_earlier_file_sets", timeout=Timeout.RECORDS)
    def find_earlier_file_sets(self, after: int) -> EarlierSets:
        """Return the first unfinished file set that this workflow's ID has cut, and the tally of those before it.

        Only file sets with numbers above `after` are looked at.
        """
        ours = select(FileSetRecord.number, FileSetRecord.finished, FileSetRecord.tally).where(
            FileSetRecord.owner == asking_workflow()
        )
        outcomes, unfinished = Counter[Result](), None
        with self.context.database.read() as session:
            for number, finished, tally in session.execute(
                ours.where(FileSetRecord.number > after).order_by(FileSetRecord.number)
            ):
                if not finished:
                    unfinished = session.get_one(FileSetRecord, number).job
                    break
                outcomes.update(tally.outcomes if tally else {})
        return EarlierSets(unfinished=unfinished, finished=Tally(outcomes=outcomes))
