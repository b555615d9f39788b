"""Reading one try at a home from its record, which goes on through every resubmission."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from domain.identifiers import MigrationHeader
from domain.outcomes import Outcome, Result
from schemas.payloads.workflows import FileSetJob, HomeRef
from storage.tables.requesting_party import Migration


def header_of(session: Session, job: FileSetJob) -> MigrationHeader | None:
    """That of the file set's MCF, if it has one. A group DA home that fails Table 16.9 is in none."""
    headers = (header_of_try(migration, home) for home, migration in members_of(session, job))
    return next(filter(None, headers), None)


def members_of(session: Session, job: FileSetJob) -> list[tuple[HomeRef, Migration]]:
    homes = {home.migration: home for home in job.homes}
    migrations = session.scalars(select(Migration).where(Migration.id.in_(homes)))
    return [(homes[each.id], each) for each in migrations]


def header_of_try(migration: Migration, home: HomeRef) -> MigrationHeader | None:
    """A home is resubmitted only from an MCF, so its headers and its resubmissions keep in step."""
    headers = migration.headers[home.resubmissions :]
    return MigrationHeader.parse(headers[0]) if headers else None


def outcome_of_try(migration: Migration, home: HomeRef) -> Outcome | None:
    if migration.is_running_as(home):
        return None
    if migration.resubmissions == home.resubmissions:
        return migration.outcome
    if migration.outcome and migration.outcome.result is Result.RESUBMITTED:
        return migration.outcome
    return Outcome(chf=home.chf, result=Result.RESUBMITTED)
