"""A file set's 24 h window and the DCO's 192 h custody, each a small workflow that is named for its clause.

As children of their FileSet they are easy to find, and the dev server can fast-forward them. It cannot fast-forward the
FileSet itself while its homes are running. Each party also checks the age of what it holds, so a timer that fires late
extends nothing.
"""

from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

from temporalio import workflow

from activities.dco.station import Dco
from activities.file_station import FileStation
from domain.durations import spell
from domain.parties import FileType, Party
from schemas.timers import CompletionQuestion, TimerJob, TimerResult
from workflows.inputs import UNDECODABLE, read_input, refusal
from workflows.process import Process

DCO = Party.DCO

Timer = Callable[[Process, TimerJob, Callable[[], bool]], Awaitable[TimerResult]]
"""Waits out a party's period and then has the party act, unless the last argument says that it has been stopped."""

AS_GOOD_AS_DUE = timedelta(minutes=1)
"""A timer this close to its end is left to fire. Temporal's test server hangs if one fires as it is cancelled."""

_STOPPED = TimerResult(has_expired=False, what_happened="Its file set no longer needed it")


async def time_file_set(process: Process, job: TimerJob, is_stopped: Callable[[], bool]) -> TimerResult:
    """Give a party 24 hours from the MVF to have all of its files, and then have it discard them (TMAD 5.18, 5.24)."""
    party, window = job.party, job.policy.file_set_window
    since = await _find_when_authenticated(process, job, FileType.MVF)
    await _wait_out(process, since, window, f"{party.label}: {spell(window)} to complete its file set", is_stopped)
    if is_stopped():
        return _STOPPED
    question = CompletionQuestion(header=job.header, required=job.required_files)
    summary = f"{party.label}: discard the incomplete file set"
    if await process.call(party, FileStation.discard_if_incomplete, question, summary):
        what = f"The {party.label} did not have all of its files within {spell(window)}, and has discarded the rest"
        return TimerResult(has_expired=True, what_happened=what)
    return TimerResult(has_expired=False, what_happened=f"The {party.label} had all of its files in time")


async def time_custody(process: Process, job: TimerJob, is_stopped: Callable[[], bool]) -> TimerResult:
    """Have the DCO discard an unused MEF after 192 hours, or its unused part after 60 days (TMAD 5.16, 5.17)."""
    unused, retention = job.policy.dco_unused_window, job.policy.dco_retention
    since = await _find_when_authenticated(process, job, FileType.MEF)
    await _wait_out(process, since, unused, f"DCO: {spell(unused)} for the first use of the MEF", is_stopped)
    if is_stopped():
        return _STOPPED
    found = await process.call(DCO, Dco.discard_if_unused, job.header, "DCO: discard the MEF if it is unused")
    if found.first_used_at is None:
        what = f"The S1SP used nothing in the MEF within {spell(unused)}, so the DCO has discarded it"
        return TimerResult(has_expired=True, what_happened=what)

    await _wait_out(process, found.first_used_at, retention, f"DCO: {spell(retention)} from the first use", is_stopped)
    if is_stopped():
        return _STOPPED
    await process.call(
        DCO, Dco.discard_unused_details, job.header, "DCO: discard the details that were never asked for"
    )
    what = f"The DCO has discarded the details that the S1SP did not ask for within {spell(retention)}"
    return TimerResult(has_expired=True, what_happened=what)


async def _find_when_authenticated(process: Process, job: TimerJob, file_type: FileType) -> datetime | None:
    """Return when the party authenticated the file, or None if it has discarded it already."""
    summary = f"{job.party.label}: see when it authenticated the {file_type}"
    held = await process.call(job.party, FileStation.begin_timer, job.header, summary)
    return held.get(file_type)


async def _wait_out(
    process: Process, since: datetime | None, period: timedelta, summary: str, is_stopped: Callable[[], bool]
) -> None:
    """Wait until a period has passed. One that began only a moment ago gets a timer of its whole length."""
    if since is None:
        return
    has_just_begun = workflow.now() - since < min(AS_GOOD_AS_DUE, period / 100)
    deadline = (workflow.now() if has_just_begun else since) + period
    await process.wait_until(deadline, summary, lambda: is_stopped() and deadline - workflow.now() > AS_GOOD_AS_DUE)


class _TimerWorkflow(Process):
    """Runs one timer for its FileSet. If it is cancelled or terminated, the FileSet runs the timer itself."""

    def __init__(self) -> None:
        super().__init__()
        self._is_stopped = False

    @workflow.signal
    def stop(self) -> None:
        """From its FileSet: the timer is no longer needed. Not for people."""
        self._is_stopped = True

    async def _run(self, timer: Timer, given: tuple[object, ...]) -> TimerResult:
        job = read_input(TimerJob, given)
        if workflow.info().parent is None:
            raise refusal("only a FileSet may start it")
        self.s1sp = job.policy.s1sp_for(job.group)
        result = await timer(self, job, lambda: self._is_stopped)
        workflow.set_current_details(f"**{'Expired' if result.has_expired else 'Stopped'}.** {result.what_happened}.")
        return result


@workflow.defn(failure_exception_types=UNDECODABLE)
class FileSetWindow(_TimerWorkflow):
    """The 24 hours that the S1SP (TMAD 5.24) or the DCO (5.18) has to get all the files of one file set."""

    @workflow.run
    async def run(self, *given: object) -> TimerResult:
        return await self._run(time_file_set, given)


@workflow.defn(failure_exception_types=UNDECODABLE)
class DcoCustody(_TimerWorkflow):
    """The 192 hours for which the DCO keeps an unused MEF (TMAD 5.16), and the 60 days after its first use (5.17)."""

    @workflow.run
    async def run(self, *given: object) -> TimerResult:
        return await self._run(time_custody, given)
