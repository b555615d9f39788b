"""Within 7 days of a migration, the keys that the SMSO handed over are replaced (TMAD 3.14A)."""

import asyncio

from temporalio import workflow

from activities.s1sp.station import S1sp
from domain.durations import spell
from domain.parties import Party
from schemas.jobs import RenewalJob, RenewalResult
from workflows.inputs import UNDECODABLE, read_input
from workflows.process import Process

_AT_ONCE = 4
_MOST_EVENTS = 5000


@workflow.defn(failure_exception_types=UNDECODABLE)
class KeyRenewal(Process):
    """One for each SCF. It is nobody's child, so a migration ends without waiting for it."""

    @workflow.run
    async def run(self, *given: object) -> RenewalResult:
        job = read_input(RenewalJob, given)
        left, schedule = list(job.homes), job.policy.key_renewal
        for attempt in range(job.attempts_made, schedule.attempts):
            if workflow.info().get_current_history_length() > _MOST_EVENTS:
                workflow.continue_as_new(job.model_copy(update={"homes": tuple(left), "attempts_made": attempt}))
            wait = job.policy.key_renewal_after + schedule.offset(attempt)
            await self.wait_until(job.migrated_at + wait, f"Attempt {attempt + 1}, {spell(wait)} after the migration")
            if not (left := await self._renew(left)):
                break
        return RenewalResult(not_renewed=tuple(left))

    async def _renew(self, homes: list[str]) -> list[str]:
        """A few at a time, so that a day's migrations are not kept waiting. Return those that are still to do."""
        left = []
        for some in (homes[start : start + _AT_ONCE] for start in range(0, len(homes), _AT_ONCE)):
            done = await asyncio.gather(
                *(self.call(Party.S1SP, S1sp.renew_keys, chf, f"Replace the keys of {chf}") for chf in some)
            )
            left += [chf for chf, each in zip(some, done, strict=True) if each.failure]
        return left
