"""Replacing the keys that the SMSO handed over, within 7 days of a migration (TMAD 3.14A)."""

import asyncio
from functools import partial

from temporalio import workflow

from activities.control_centre.activities import ControlCentre
from activities.s1sp.keys.activities import KeyUpkeepActivities
from domain.durations import spell
from domain.incidents import Incident
from domain.parties import Party
from domain.pieces import pieces
from schemas.payloads.activities import StepResult
from schemas.payloads.attempts import Position
from schemas.payloads.workflows import RenewalJob, RenewalResult
from workflows.common import released_waiting
from workflows.common.attempts import Attempt
from workflows.common.base import BaseWorkflow
from workflows.common.retry_window import RetryWindow

_AT_ONCE = 4
_MOST_EVENTS = 4000


def _key() -> str:
    return f"overdue {workflow.info().workflow_id}"


def _is_history_full() -> bool:
    return workflow.info().get_current_history_length() > _MOST_EVENTS


def _overdue(job: RenewalJob, homes: list[str]) -> Incident:
    others = f" and {len(homes) - 1} more" if len(homes) > 1 else ""
    problem = f"The SMSO's keys were not all replaced within {spell(job.policy.key_renewal_within)}"
    return Incident(
        key=_key(),
        step="3.14A",
        assigned_to=Party.S1SP,
        summary=f"{problem}, at {homes[0]}{others}. `smets1 report overdue-keys` says why.",
        chf=None if others else homes[0],
    )


@workflow.defn(name="KeyRenewal")
class KeyRenewal(BaseWorkflow):
    """Replaces the keys of one SCF's homes. It has no parent, so a migration ends without waiting for it."""

    def __init__(self) -> None:
        super().__init__()
        self._is_overdue = False
        """Whether this run, or an earlier one, has raised the Incident."""
        self._failures: dict[str, StepResult] = {}
        """The last failed attempt at each home whose keys are still to be replaced."""

    @workflow.run
    async def run(self, job: RenewalJob) -> RenewalResult:
        self._is_overdue = job.is_overdue
        left = list(job.homes)
        if job.attempts_made < job.policy.key_renewal.attempts:
            wait = job.policy.key_renewal_after + job.policy.key_renewal.offset(job.attempts_made)
            summary = f"Attempt {job.attempts_made + 1}, {spell(wait)} after the migration"
            await self.wait_until(job.migrated_at + wait, summary)
            left = await self._renew(job.s1sp, left)
            if left:
                left = await self._retry(job, left)
        if left:
            await self._report_overdue(job, left)
        elif self._is_overdue:
            await self.call(Party.CONTROL_CENTRE, ControlCentre.close_incident, _key(), "Close the Incident")
        return RenewalResult(not_renewed=tuple(left))

    async def _retry(self, job: RenewalJob, left: list[str]) -> list[str]:
        """Give each home a retry window, and report those that are overdue meanwhile. Return those that are left."""
        if released_waiting.has_a_timer_for_each_attempt():
            renew, report = partial(self._renew, job.s1sp), partial(self._report_overdue, job)
            return await released_waiting.retry_renewal(self, job, left, renew, report)
        windows = asyncio.gather(*(self._retry_home(job, chf) for chf in left))
        within = job.policy.key_renewal_within
        if not await self.wait_until(job.migrated_at + within, f"{spell(within)} to replace the keys", windows.done):
            await self._report_overdue(job, list(self._failures))
        attempts_made = min(await windows)
        if attempts_made < job.policy.key_renewal.attempts:  # The history is full, and has ended a window early.
            changes = {"homes": tuple(self._failures), "attempts_made": attempts_made, "is_overdue": self._is_overdue}
            workflow.continue_as_new(job.model_copy(update=changes))
        return list(self._failures)

    async def _retry_home(self, job: RenewalJob, chf: str) -> int:
        """Run the home's window, and return how many attempts are no longer owed to it.

        The schedule is counted from the home's own failed attempt, so that retries too come a few at a time.
        """
        failed, schedule = self._failures[chf], job.policy.key_renewal
        first_at = failed.at - schedule.offset(job.attempts_made)
        position = Position(schedule=schedule, first_at=first_at, made=job.attempts_made + 1)
        attempt = Attempt(job.s1sp, KeyUpkeepActivities.renew_keys, chf, f"Replace the keys of {chf}")
        window = RetryWindow(self, attempt, position, failed, unless=_is_history_full)
        if (await window.run()).failure:
            return window.position.made
        del self._failures[chf]
        return schedule.attempts

    async def _report_overdue(self, job: RenewalJob, homes: list[str]) -> bool:
        """Raise the Incident, unless it has been raised. Return whether it is now open."""
        if homes and not self._is_overdue and workflow.patched("overdue-keys-raise-an-incident"):
            self._is_overdue = True
            await self.raise_incident(_overdue(job, homes))
        return self._is_overdue

    async def _renew(self, s1sp: str, homes: list[str]) -> list[str]:
        """Make one attempt at each home, and return those that are still to do.

        They go a few at a time, so that a day's migrations are not kept waiting.
        """
        self._failures = {}
        for some in pieces(homes, _AT_ONCE):
            done = await asyncio.gather(
                *(self.call(s1sp, KeyUpkeepActivities.renew_keys, chf, f"Replace the keys of {chf}") for chf in some)
            )
            self._failures |= {chf: each for chf, each in zip(some, done, strict=True) if each.failure}
        return list(self._failures)
