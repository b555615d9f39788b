"""A file set's 24 h window and the DCO's 192 h custody, each a small workflow that is named for its clause.

As children of their FileSet they are easy to find, and the dev server can fast-forward them. It cannot fast-forward the
FileSet itself while its homes are running. Each party also checks the age of what it holds, so a timer that fires late
extends nothing.
"""

from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

from temporalio import workflow

from activities.common.party import bad_input
from activities.control_centre.activities import ControlCentre
from activities.dco.activities import Dco
from domain.durations import spell
from domain.parties import Party
from schemas.payloads.timers import TimerJob, TimerResult
from workflows.common.base import BaseWorkflow

DCO = Party.DCO

Timer = Callable[[BaseWorkflow, TimerJob, Callable[[], bool]], Awaitable[TimerResult]]
"""A function that waits out a party's period, unless its last argument says that it has been stopped."""

AS_GOOD_AS_DUE = timedelta(minutes=1)
"""How close to its end a timer is left to fire. Temporal's test server hangs if one fires as it is cancelled."""

_STOPPED = TimerResult(has_expired=False, what_happened="Its file set no longer needed it")


async def time_file_set(owner: BaseWorkflow, job: TimerJob, is_stopped: Callable[[], bool]) -> TimerResult:
    """Wait out the 24 hours that a party has, from the MVF, to get all of its files (TMAD 5.18, 5.24).

    It is the FileSet that then has the party discard them. So its homes need not wait for a party that is down, and no
    set is discarded that it has just taken to be complete.
    """
    party, window = job.party.label, job.policy.file_set_window
    await _wait_out(owner, job.since, window, f"{party}: {spell(window)} to complete its file set", is_stopped)
    if is_stopped():
        return _STOPPED
    what = f"The {party} did not have all of its files within {spell(window)}, so it is to discard those that it has"
    return TimerResult(has_expired=True, what_happened=what)


async def time_custody(owner: BaseWorkflow, job: TimerJob, is_stopped: Callable[[], bool]) -> TimerResult:
    """Have the DCO discard an unused MEF after 192 hours, or its unused part after 60 days (TMAD 5.16, 5.17)."""
    unused, retention = job.policy.dco_unused_window, job.policy.dco_retention
    await _wait_out(owner, job.since, unused, f"DCO: {spell(unused)} for the first use of the MEF", is_stopped)
    if is_stopped():
        return _STOPPED
    found = await owner.call(DCO, Dco.discard_if_unused, job.header, "DCO: discard the MEF if it is unused")
    if found.first_used_at is None:
        what = f"The S1SP used nothing in the MEF within {spell(unused)}, so the DCO has discarded it"
        return TimerResult(has_expired=True, what_happened=what)

    await _wait_out(owner, found.first_used_at, retention, f"DCO: {spell(retention)} from the first use", is_stopped)
    if is_stopped():
        return _STOPPED
    await owner.call(DCO, Dco.discard_unused_details, job.header, "DCO: discard the details that were never asked for")
    what = f"The DCO has discarded the details that the S1SP did not ask for within {spell(retention)}"
    return TimerResult(has_expired=True, what_happened=what)


async def _wait_out(
    owner: BaseWorkflow, since: datetime, period: timedelta, summary: str, is_stopped: Callable[[], bool]
) -> None:
    """Wait until a period has passed. One that began only a moment ago gets a timer of its whole length."""
    has_just_begun = workflow.now() - since < min(AS_GOOD_AS_DUE, period / 100)
    deadline = (workflow.now() if has_just_begun else since) + period
    await owner.wait_until(deadline, summary, lambda: is_stopped() and deadline - workflow.now() > AS_GOOD_AS_DUE)


class TimerWorkflow(BaseWorkflow):
    """Runs one timer for its FileSet. If it is cancelled or terminated, the FileSet runs the timer itself."""

    def __init__(self) -> None:
        super().__init__()
        self._is_stopped = False

    @workflow.signal(name="stop")
    def stop(self) -> None:
        """End the timer, which is no longer needed. Only its FileSet sends this."""
        self._is_stopped = True

    async def _run(self, timer: Timer, job: TimerJob) -> TimerResult:
        if workflow.info().parent is None:
            raise bad_input(f"{workflow.info().workflow_type} is a file set's timer, and only a FileSet may start it.")
        await self.call(Party.CONTROL_CENTRE, ControlCentre.begin_timer, None, "Begin the timer")
        result = await timer(self, job, lambda: self._is_stopped)
        workflow.set_current_details(f"**{'Expired' if result.has_expired else 'Stopped'}.** {result.what_happened}.")
        return result


@workflow.defn(name="FileSetWindow")
class FileSetWindow(TimerWorkflow):
    """Waits out the 24 hours that the S1SP (TMAD 5.24) or the DCO (5.18) has to get all the files of one file set."""

    @workflow.run
    async def run(self, job: TimerJob) -> TimerResult:
        return await self._run(time_file_set, job)


@workflow.defn(name="DcoCustody")
class DcoCustody(TimerWorkflow):
    """Waits out the 192 hours for which the DCO keeps an unused MEF (TMAD 5.16), or 60 days from first use (5.17)."""

    @workflow.run
    async def run(self, job: TimerJob) -> TimerResult:
        return await self._run(time_custody, job)
