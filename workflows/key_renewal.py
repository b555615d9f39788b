"""Within 7 days of a migration, the keys that the SMSO handed over are replaced (TMAD 3.14A)."""

import asyncio

from temporalio import workflow

from activities.control_centre.station import ControlCentre
from activities.s1sp.station import S1sp
from domain.durations import spell
from domain.incidents import Incident
from domain.parties import Party
from domain.pieces import pieces
from schemas.jobs import RenewalJob, RenewalResult
from workflows.inputs import UNDECODABLE, read_input
from workflows.process import Process

_AT_ONCE = 4
_MOST_EVENTS = 5000
_RAISES_INCIDENT = "overdue-keys-raise-an-incident"


def _key() -> str:
    return f"overdue {workflow.info().workflow_id}"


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


@workflow.defn(failure_exception_types=UNDECODABLE)
class KeyRenewal(Process):
    """One for each SCF. It is nobody's child, so a migration ends without waiting for it."""

    @workflow.run
    async def run(self, *given: object) -> RenewalResult:
        job = read_input(RenewalJob, given)
        self.s1sp = job.s1sp
        left, schedule = list(job.homes), job.policy.key_renewal
        due = job.migrated_at + job.policy.key_renewal_within
        for attempt in range(job.attempts_made, schedule.attempts):
            if workflow.info().get_current_history_length() > _MOST_EVENTS:
                workflow.continue_as_new(job.model_copy(update={"homes": tuple(left), "attempts_made": attempt}))
            wait = job.policy.key_renewal_after + schedule.offset(attempt)
            await self.wait_until(job.migrated_at + wait, f"Attempt {attempt + 1}, {spell(wait)} after the migration")
            if not (left := await self._renew(left)):
                break
            if workflow.now() >= due and not job.is_overdue and workflow.patched(_RAISES_INCIDENT):
                job = job.model_copy(update={"is_overdue": True})
                await self.raise_incident(_overdue(job, left))
        if job.is_overdue and not left:
            await self.call(Party.CONTROL_CENTRE, ControlCentre.close_incident, _key(), "Close the Incident")
        elif left and not job.is_overdue and workflow.patched(_RAISES_INCIDENT):
            await self.raise_incident(_overdue(job, left))
        return RenewalResult(not_renewed=tuple(left))

    async def _renew(self, homes: list[str]) -> list[str]:
        """A few at a time, so that a day's migrations are not kept waiting. Return those that are still to do."""
        left = []
        for some in pieces(homes, _AT_ONCE):
            done = await asyncio.gather(
                *(self.call(Party.S1SP, S1sp.renew_keys, chf, f"Replace the keys of {chf}") for chf in some)
            )
            left += [chf for chf, each in zip(some, done, strict=True) if each.failure]
        return left
