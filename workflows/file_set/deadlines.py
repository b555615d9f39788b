"""Starting and stopping the timers that the TMAD puts on each party's holding of a file set.

The 24 h and 192 h timers themselves are the workflows in `timers.py`.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from datetime import datetime
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.exceptions import ApplicationError, ChildWorkflowError, FailureError, WorkflowAlreadyStartedError

from activities.control_centre.activities import ControlCentre
from domain import search_attributes as attribute
from domain.durations import spell
from domain.parties import Party
from schemas.payloads.timers import CUSTODY_CLAUSE, WINDOW_CLAUSES, TimerJob, TimerResult, timer_id
from schemas.payloads.workflows import FileSetJob
from workflows.common.restartable import RestartableWorkflow
from workflows.common.search_attributes import attributes_for_child
from workflows.file_set.delivery import FileDelivery
from workflows.file_set.timers import (
    AS_GOOD_AS_DUE,
    DcoCustody,
    FileSetWindow,
    Timer,
    TimerWorkflow,
    time_custody,
    time_file_set,
)

R = TypeVar("R")
_TimerRun = Callable[[Any, TimerJob], Awaitable[TimerResult]]

DCO, CP = Party.DCO, Party.COMMISSIONING_PARTY


class Deadlines:
    """Runs each timer in the background, until its time or until the file set has ended."""

    def __init__(self, owner: RestartableWorkflow, job: FileSetJob) -> None:
        self._owner, self._job, self._policy = owner, job, job.policy
        self._tasks: list[asyncio.Task[None]] = []
        self._followers: list[asyncio.Task[None]] = []
        """The tasks that follow a timer's workflow. They are asked to end, and never cancelled."""
        self._complete: set[Party] = set()
        self._has_ended = False
        self._deadlines: list[datetime] = []
        self._steps_in_hand = 0
        self.has_expired = False
        """Whether a party's 24 hours have run out before its set was complete."""

    def in_background(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run the work until it ends, or until `cancel`."""
        self._tasks.append(asyncio.create_task(work))
        return self._tasks[-1]

    async def cancel(self) -> None:
        """Stop every timer. One that has fallen due just now is left to fire, and its party to finish."""
        self._has_ended = True
        for each in self._followers:
            with suppress(ApplicationError):  # A defect in a discard, which has its Incident.
                await each
        if self._any_is_due() and workflow.patched("a-fired-timer-is-seen-through"):
            await workflow.wait_condition(lambda: not self._any_is_due())
        for each in self._tasks:
            each.cancel()

    def start_completion(self, delivery: FileDelivery, party: Party, has_mvf_since: datetime) -> None:
        """Start the party's 24 hours (TMAD 5.18, 5.24)."""
        job = TimerJob(party=party, header=delivery.header, since=has_mvf_since, policy=self._policy)
        clause, window = WINDOW_CLAUSES[party], self._policy.file_set_window
        summary = f"{party.label}: {spell(window)} to complete its file set (TMAD {clause})"

        def is_stopped() -> bool:
            return self._has_ended or party in self._complete

        async def follow() -> None:
            with self._owner.waiting(summary, has_mvf_since + window):
                has_expired = await self._run(FileSetWindow.run, time_file_set, job, clause, summary, is_stopped)
            if has_expired:
                self.has_expired = True
                await delivery.discard(party, f"{party.label}: discard the incomplete file set")

        self._followers.append(asyncio.create_task(follow()))

    def stop_completion(self, party: Party) -> None:
        """Stop the party's 24 hours, as it has every file."""
        self._complete.add(party)

    def start_custody(self, delivery: FileDelivery, has_mef_since: datetime) -> None:
        """Start the DCO's 192 hours, and the 60 days that may follow (TMAD 5.16, 5.17)."""
        job = TimerJob(party=DCO, header=delivery.header, since=has_mef_since, policy=self._policy)
        summary = f"DCO: {spell(self._policy.dco_unused_window)} custody of the MEF (TMAD {CUSTODY_CLAUSE})"

        async def follow() -> None:
            with self._owner.waiting(f"{summary}, from {has_mef_since:%Y-%m-%d %H:%M} UTC"):
                await self._run(DcoCustody.run, time_custody, job, CUSTODY_CLAUSE, summary, lambda: self._has_ended)

        self._followers.append(asyncio.create_task(follow()))

    def start_commissioning(self, delivery: FileDelivery, kept_until: datetime) -> None:
        """Start the 60 days for which the Commissioning Party keeps the MCF (TMAD 6.2)."""

        async def discard_in_time() -> None:
            retention = spell(self._policy.commissioning_retention)
            await self._wait_until(kept_until, f"Commissioning Party: {retention} to keep the MCF")
            await self._run_step(delivery.discard(CP, "Commissioning Party: discard the MCF"))

        self.in_background(discard_in_time())

    # Timers that are workflows

    async def _run(
        self, run: _TimerRun, timer: Timer, job: TimerJob, clause: str, summary: str, is_stopped: Callable[[], bool]
    ) -> bool:
        """Run a timer as a child workflow, and return whether it expired before it was stopped."""
        child = await self._start_child(run, job, timer_id(clause, self._job.workflow_id), summary)
        if child and await _follow(child, is_stopped):
            return not is_stopped()
        if is_stopped():
            return False
        # Somebody has ended the child early. The deadline still holds, so the rest of it is kept here.
        result = await timer(self._owner, job, is_stopped)
        return result.has_expired and not is_stopped()

    async def _start_child(
        self, run: _TimerRun, job: TimerJob, workflow_id: str, summary: str
    ) -> workflow.ChildWorkflowHandle[Any, TimerResult] | None:
        """Start a timer's workflow, in place of any that an earlier run has left. Return None if its ID is taken."""
        while True:
            await self._owner.stand_still_if_reset()
            with suppress(WorkflowAlreadyStartedError):
                return await workflow.start_child_workflow(
                    run,
                    job,
                    id=workflow_id,
                    static_summary=summary,
                    search_attributes=attributes_for_child({attribute.HEADER: str(job.header)}),
                )
            ending = f"End the earlier run of {workflow_id}"
            if not await self._owner.call(Party.CONTROL_CENTRE, ControlCentre.make_way, workflow_id, ending):
                return None

    # Timers in the FileSet's own history

    def _any_is_due(self) -> bool:
        soon = workflow.now() + AS_GOOD_AS_DUE
        return self._steps_in_hand > 0 or any(each <= soon for each in self._deadlines)

    async def _wait_until(self, deadline: datetime, summary: str) -> None:
        self._deadlines.append(deadline)
        try:
            await self._owner.wait_until(deadline, summary)
        finally:
            self._deadlines.remove(deadline)

    async def _run_step(self, step: Coroutine[Any, Any, R]) -> R:
        """Take the step that follows a timer, and count it as in hand so that `cancel` waits for it."""
        self._steps_in_hand += 1
        try:
            return await step
        finally:
            self._steps_in_hand -= 1


async def _follow(child: workflow.ChildWorkflowHandle[Any, TimerResult], is_stopped: Callable[[], bool]) -> bool:
    """Wait for a timer's workflow to end, telling it to if it is stopped. Return whether it ran to its time."""
    await workflow.wait_condition(lambda: child.done() or is_stopped())
    if not child.done():
        with suppress(FailureError):  # It has just ended.
            await child.signal(TimerWorkflow.stop)
    try:
        return (await child).has_expired
    except ChildWorkflowError:
        return False
