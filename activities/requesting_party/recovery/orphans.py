"""Finding work that the records have and no workflow does, and starting a workflow that resumes it.

A FileSet looks after its Installations, and a MigrationDay after its FileSets. This looks after whatever has no parent.
"""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from sqlalchemy import select
from temporalio.client import WorkflowExecutionStatus as Status
from temporalio.client import WorkflowHistoryEventFilterType
from temporalio.exceptions import WorkflowAlreadyStartedError

from activities.common.party import status_of
from activities.common.starting import start_workflow
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.file_sets.cutting import of_day
from activities.requesting_party.safeguards.combinations import tripped_breakers
from activities.requesting_party.safeguards.day_continuation import last_shift
from domain.model import Value
from schemas import workflow_types
from schemas.payloads.safeguards import BreakerJob
from schemas.payloads.workflows import AFTER_A_RESTORE, DayJob, FileSetJob, FilesJob, Restart
from schemas.workflow_types import WorkflowType
from storage.tables.mail import ClosedSet
from storage.tables.requesting_party import (
    AuthorisationRecord,
    AuthorisedRow,
    ExternalFileSetRecord,
    FileSetRecord,
    Migration,
    State,
)

logger = logging.getLogger(__name__)

Job = TypeVar("Job", bound=Value)

LOOK_EVERY = 10
PATIENCE = 60
"""The seconds for which work may have no workflow, as one may be about to start it."""


@dataclass(frozen=True)
class _OpenWork:
    """The work that the records say should have a running workflow."""

    days: list[DayJob]
    """The days that have homes waiting."""
    outside_sets: dict[str, FilesJob]
    """The open file sets of other Requesting Parties, by their workflows' IDs."""
    breakers: list[BreakerJob]
    file_sets: dict[int, str | None]
    """Each unfinished file set's number, and the ID of the workflow that cut it."""


class OrphanFinder:
    """The background task that compares the Requesting Party's open work with what Temporal is running."""

    def __init__(self, office: RequestingPartyContext) -> None:
        self._context = office  # The parameter keeps its released name.
        self._client = self._context.services.client
        self._lost_since: dict[str, float] = {}
        self._lost_before: dict[str, float] = {}

    async def look(self) -> None:
        """Check once that all open work has a workflow, and start those that are missing."""
        work = await asyncio.to_thread(self._open_work)
        self._lost_before, self._lost_since = self._lost_since, {}
        for day in work.days:
            await self._look_after_day(day)
        for workflow_id, job in work.outside_sets.items():
            await self._look_after(workflow_types.FILE_SET, job, workflow_id)
        for breaker in work.breakers:
            await self._look_after(workflow_types.BREAKER, breaker, breaker.workflow_id)
        owners = {owner: await self._is_alive(owner) for owner in set(work.file_sets.values()) if owner}
        for number, owner in work.file_sets.items():
            if not (owner and owners[owner]):
                file_set = await asyncio.to_thread(self._job_of, number)
                await self._look_after(workflow_types.FILE_SET, file_set, file_set.workflow_id)

    async def _look_after_day(self, day: DayJob) -> None:
        day = await last_shift(self._client, day)
        if await self._was_empty_when_terminated(day):
            await self._start_if_still_lost(workflow_types.MIGRATION_DAY, day, day.workflow_id)
        else:
            await self._look_after(workflow_types.MIGRATION_DAY, day, day.workflow_id)

    async def _was_empty_when_terminated(self, day: DayJob) -> bool:
        """Return whether the day was terminated when it had none of the homes that now wait in it.

        They were then authorised since, and the termination must not withdraw them.
        """
        if await status_of(self._client, day.workflow_id) is not Status.TERMINATED:
            return False
        ended = (await self._client.get_workflow_handle(day.workflow_id).describe()).close_time
        return ended is not None and not await asyncio.to_thread(self._had_homes, day, ended)

    def _had_homes(self, day: DayJob, time: datetime) -> bool:
        """Return whether any of the day's waiting homes was already booked at this time."""
        rows = select(AuthorisedRow.line).join(
            AuthorisationRecord, AuthorisationRecord.id == AuthorisedRow.authorisation
        )
        later = rows.where(AuthorisedRow.migration == Migration.id, AuthorisationRecord.received_at > time)
        earlier = of_day(day, State.BOOKED, State.READY).where(~later.exists())
        with self._context.database.read() as session:
            return session.scalar(earlier.limit(1)) is not None

    async def _look_after(self, kind: WorkflowType[Job], job: Job, workflow_id: str) -> None:
        if not await self._is_alive(workflow_id):
            await self._start_if_still_lost(kind, job, workflow_id)

    async def _start_if_still_lost(self, kind: WorkflowType[Job], job: Job, workflow_id: str) -> None:
        """Note that the work has no workflow, and start one once that has been so for `PATIENCE` seconds."""
        since = self._lost_since[workflow_id] = self._lost_before.get(workflow_id, time.monotonic())
        if time.monotonic() - since >= PATIENCE:
            del self._lost_since[workflow_id]
            await self._start(kind, job.model_dump(mode="json"), workflow_id, Restart.LOST)

    async def _is_alive(self, workflow_id: str) -> bool:
        """Return whether the workflow is running.

        One that somebody has terminated, other than for a restore, is started again here and now, to wind its work up.
        """
        status = await status_of(self._client, workflow_id)
        if status is not Status.TERMINATED:
            return status in (Status.RUNNING, Status.CONTINUED_AS_NEW)
        handle = self._client.get_workflow_handle(workflow_id)
        ending = await anext(handle.fetch_history_events(event_filter_type=WorkflowHistoryEventFilterType.CLOSE_EVENT))
        if ending.workflow_execution_terminated_event_attributes.reason == AFTER_A_RESTORE:
            return False
        events = handle.fetch_history_events(page_size=1)
        start = (await anext(events)).workflow_execution_started_event_attributes
        match await self._client.data_converter.decode(start.input.payloads):
            case [dict() as job] if start.workflow_type.name in workflow_types.BY_NAME:
                await self._start(
                    workflow_types.BY_NAME[start.workflow_type.name], job, workflow_id, Restart.TERMINATED
                )
                return True
        return False

    async def _start(self, kind: WorkflowType[Any], job: dict[str, Any], workflow_id: str, why: Restart) -> None:
        with suppress(WorkflowAlreadyStartedError):
            await start_workflow(self._client, kind, job | {"restart": why}, workflow_id)
            logger.warning("%s was %s with work left. It has been started again.", workflow_id, why)

    def _open_work(self) -> _OpenWork:
        waiting = select(Migration.smso, Migration.day).where(Migration.state.in_((State.BOOKED, State.READY)))
        outside = select(ExternalFileSetRecord).where(ExternalFileSetRecord.header.not_in(select(ClosedSet.header)))
        unfinished = select(FileSetRecord.number, FileSetRecord.owner).where(~FileSetRecord.finished)
        policy = self._context.policy
        with self._context.database.read() as session:
            return _OpenWork(
                days=[DayJob(smso=smso, day=day, policy=policy) for smso, day in session.execute(waiting.distinct())],
                outside_sets={each.workflow_id: FilesJob(files=each.files) for each in session.scalars(outside)},
                breakers=tripped_breakers(session),
                file_sets=dict(session.execute(unfinished).all()),
            )

    def _job_of(self, number: int) -> FileSetJob:
        with self._context.database.read() as session:
            job = session.get_one(FileSetRecord, number).job
        assert job
        return job
