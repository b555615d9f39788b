"""What the Requesting Party's records tell a workflow that takes up a home, a file set or a day."""

import logging
from collections import Counter

from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import asking_workflow, bad_input, started, task_key
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.safeguards.activities import Brakes
from domain.devices import Network
from domain.identifiers import MigrationHeader
from domain.outcomes import Outcome, Result
from schemas.payloads.resume import (
    EarlierSets,
    HomeStanding,
    Reported,
    RollbackCause,
    SetEnding,
    SetQuestion,
    SetStanding,
)
from schemas.payloads.workflows import FileSetJob, HomeRef, Tally
from storage.tables.mail import ClosedSet
from storage.tables.requesting_party import FileSetRecord, Migration, ReportedHomes, State

logger = logging.getLogger(__name__)

_ENDED_WITH_ITS_SMSO = select(Migration.id).where(
    Migration.id == bindparam("number"), Migration.state == State.ENDED, ~Migration.cut_over
)
_MOVED_TOO_LATE = "The SMSO cut it over after its Installation had ended. Run `smets1 recover`."


def header_of(session: Session, job: FileSetJob) -> MigrationHeader | None:
    """That of the file set's MCF, if it has one. A group DA home that fails Table 16.9 is in none."""
    headers = (_header_of_try(migration, home) for home, migration in _members(session, job))
    return next(filter(None, headers), None)


def _members(session: Session, job: FileSetJob) -> list[tuple[HomeRef, Migration]]:
    homes = {home.migration: home for home in job.homes}
    migrations = session.scalars(select(Migration).where(Migration.id.in_(homes)))
    return [(homes[each.id], each) for each in migrations]


def _header_of_try(migration: Migration, home: HomeRef) -> MigrationHeader | None:
    """A home is resubmitted only from an MCF, so its headers and its resubmissions keep in step."""
    headers = migration.headers[home.resubmissions :]
    return MigrationHeader.parse(headers[0]) if headers else None


def _outcome_of_try(migration: Migration, home: HomeRef) -> Outcome | None:
    if migration.is_running_as(home):
        return None
    if migration.resubmissions == home.resubmissions:
        return migration.outcome
    if migration.outcome and migration.outcome.result is Result.RESUBMITTED:
        return migration.outcome
    return Outcome(chf=home.chf, result=Result.RESUBMITTED)


class TakingUp(Brakes):
    @party_activity(name="look_at_home", timeout=Timeout.BULK)
    def look_at_home(self, home: HomeRef) -> HomeStanding:
        with self.database.read() as session:
            migration = session.get(Migration, home.migration)
            if migration is None or migration.chf != home.chf:
                raise bad_input(f"The Requesting Party has no record of this try at {home.chf}.")
            running = select(FileSetRecord.job).join(Migration, Migration.file_set == FileSetRecord.number)
            job = session.scalar(running.where(Migration.chf == home.chf, Migration.state == State.RUNNING))
        outcome = _outcome_of_try(migration, home)
        known = None if outcome else self.describe([home.chf], started()).get(home.chf)
        return HomeStanding(
            outcome=outcome,
            cut_over=known.network is Network.DCC if known else migration.cut_over,
            stopped_by=migration.stopped_by,
            header=_header_of_try(migration, home),
            file_set=job.workflow_id if job else None,
        )

    def strand_if_moved_too_late(self, home: HomeRef) -> None:
        """A slow SMSO may move a hub after a run that took the home up has recorded that it never left."""
        if not self.database.rows(_ENDED_WITH_ITS_SMSO, number=home.migration):
            return
        known = self.describe([home.chf], started()).get(home.chf)
        if known is None or known.network is not Network.DCC:
            return
        with self.database.write() as session:
            migration = booking.latest(session, [home.chf])[home.chf]
            if migration.id != home.migration or migration.outcome is None:
                return
            changes = {"result": Result.STRANDED, "cut_over": True, "note": _MOVED_TOO_LATE}
            cutting.record(migration, migration.outcome.model_copy(update=changes), started())
        logger.warning("%s is stranded. %s", home.chf, _MOVED_TOO_LATE)

    @party_activity(name="note_rollback", timeout=Timeout.BULK)
    def note_rollback(self, stop: RollbackCause) -> None:
        """So that whoever takes the home up goes on backwards, and knows why."""
        with self.database.write() as session:
            migration = session.get_one(Migration, stop.home.migration)
            if migration.is_running_as(stop.home):
                migration.stopped_by = stop.failure
                self.note_trial(session, migration, stop.failure)
        self.start_breakers()

    @party_activity(name="begin_file_set", timeout=Timeout.BULK)
    def begin_file_set(self, asked: SetQuestion) -> SetStanding:
        with self.database.write() as session:
            row = session.get(FileSetRecord, asked.number)
            if row is None or row.job is None or row.job.homes[0] != asked.first:
                raise bad_input(
                    f"The Requesting Party has cut no such file set {asked.number}. Start an Authorisation."
                )
            row.begun_by = row.begun_by or task_key()
            if row.begun_by == task_key():
                return SetStanding(owner=row.owner)
            outcomes = (_outcome_of_try(migration, home) for home, migration in _members(session, row.job))
            ended = tuple(filter(None, outcomes))
            return SetStanding(
                taken_up_as=task_key(),
                header=header_of(session, row.job),
                ended=ended,
                tally=Tally(outcomes=Counter(each.result for each in ended)) if row.finished else None,
                owner=row.owner,
            )

    @party_activity(name="look_at_reports", timeout=Timeout.BULK)
    def look_at_reports(self, header: MigrationHeader) -> Reported:
        with self.database.read() as session:
            files = session.scalars(select(ReportedHomes.homes).where(ReportedHomes.header == str(header))).all()
            discarded = session.get(ClosedSet, str(header)) is not None
        return Reported(
            installed=tuple(chf for each in files for chf in each.installed),
            failed=tuple(chf for each in files for chf in each.failed),
            in_outcome_file=tuple(chf for each in files for chf in each.in_outcome_file),
            discarded=discarded,
        )

    @party_activity(name="finish_file_set", timeout=Timeout.BULK)
    def finish_file_set(self, ending: SetEnding) -> None:
        """One that leaves a home with no outcome stays unfinished, and so is taken up again."""
        running = select(Migration.id).where(Migration.file_set == ending.number, Migration.state == State.RUNNING)
        with self.database.write() as session:
            row = session.get_one(FileSetRecord, ending.number)
            row.finished = session.scalar(running.limit(1)) is None
            row.tally = ending.tally

    @party_activity(name="find_earlier_file_sets", timeout=Timeout.BULK)
    def find_earlier_file_sets(self, after: int) -> EarlierSets:
        """Those that this workflow's ID has cut, with numbers above the one given."""
        ours = select(FileSetRecord.number, FileSetRecord.finished, FileSetRecord.tally).where(
            FileSetRecord.owner == asking_workflow()
        )
        outcomes, unfinished = Counter[Result](), None
        with self.database.read() as session:
            for number, finished, tally in session.execute(
                ours.where(FileSetRecord.number > after).order_by(FileSetRecord.number)
            ):
                if not finished:
                    unfinished = session.get_one(FileSetRecord, number).job
                    break
                outcomes.update(tally.outcomes if tally else {})
        return EarlierSets(unfinished=unfinished, finished=Tally(outcomes=outcomes))
