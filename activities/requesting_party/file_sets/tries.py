"""Reading from a home's record what became of it in one file set. The record goes on through resubmissions."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from domain.identifiers import MigrationHeader
from domain.outcomes import Outcome, Result
from schemas.payloads.workflows import FileSetJob, HomeRef
from storage.tables.requesting_party import Migration


def header_of(session: Session, job: FileSetJob) -> MigrationHeader | None:
    """Return the Migration Header of the file set's MCF, if it has one.

    Every home is looked at, as a group DA home that fails Table 16.9 is in no MCF.
    """
    headers = (header_of_try(migration, home) for home, migration in members_of(session, job))
    return next(filter(None, headers), None)


def members_of(session: Session, job: FileSetJob) -> list[tuple[HomeRef, Migration]]:
    """Return each of the file set's homes, with its record."""
    homes = {home.migration: home for home in job.homes}
    migrations = session.scalars(select(Migration).where(Migration.id.in_(homes)))
    return [(homes[each.id], each) for each in migrations]


def header_of_try(migration: Migration, home: HomeRef) -> MigrationHeader | None:
    """Return the Migration Header of this try at the home, if it has had an MCF.

    A home is resubmitted only from an MCF, so its headers and its resubmissions keep in step.
    """
    headers = migration.headers[home.resubmissions :]
    return MigrationHeader.parse(headers[0]) if headers else None


def outcome_of_try(migration: Migration, home: HomeRef) -> Outcome | None:
    """Return how this try at the home ended, or None if it is still running."""
    if migration.is_running_as(home):
        return None
    if migration.resubmissions == home.resubmissions:
        return migration.outcome
    if migration.outcome and migration.outcome.result is Result.RESUBMITTED:
        return migration.outcome
    return Outcome(chf=home.chf, result=Result.RESUBMITTED)
