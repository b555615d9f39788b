"""Putting Table 5.10's SupportingData into an outcome.

A FileSet hears only which steps each home failed, as the rest could make a whole set's answer too large for a history.
"""

from sqlalchemy.orm import Session

from activities.common.held_files import held_file
from domain.checks import FailedCheck
from domain.identifiers import MigrationHeader
from domain.outcomes import Outcome
from schemas.migration_files.files import ValidationFile
from schemas.payloads.activities import Recording
from storage.tables.requesting_party import Migration


def with_supporting_data(session: Session, migration: Migration, recording: Recording) -> Outcome:
    """Return the recording's outcome, with each failed step of Table 5.10 given in full from the MVF."""
    outcome = recording.outcome
    if not (migration.headers and any(each.step.startswith("5.10.") for each in outcome.failed)):
        return outcome
    file = held_file(session, MigrationHeader.parse(migration.headers[-1]), ValidationFile, {outcome.chf})
    entries = file.installations if file else ()
    found = [failed.check for entry in entries for failed in entry.failed]
    failed = (each for brief in outcome.failed for each in _in_full(brief, found))
    return outcome.model_copy(update={"failed": tuple(failed)})


def _in_full(brief: FailedCheck, found: list[FailedCheck]) -> list[FailedCheck]:
    """Return the MVF's failures of this step. One step can fail for several devices or certificates."""
    same = [each.model_copy(update={"detail": _detail(brief, each)}) for each in found if each.step == brief.step]
    return same or [brief]


def _detail(brief: FailedCheck, full: FailedCheck) -> str:
    named = full.data.in_words
    return f"{brief.detail} ({named})" if named else brief.detail
