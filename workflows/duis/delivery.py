"""Posting responses and alerts to a User's URL."""

from datetime import datetime, timedelta

from temporalio import workflow

from activities.dsp.delivery import DeliveryActivities
from domain.parties import Party
from schemas.payloads.workflows import DeliveryJob
from workflows.common.base import BaseWorkflow

_FIRST_PAUSE, _MOST_FAILURES, _MOST_ROUNDS = timedelta(seconds=5), 10, 200
_MOST_SIGNALS = 500  # Temporal refuses a run its 10,001st.


@workflow.defn(name="Delivery")
class Delivery(BaseWorkflow):
    """Posts a User's waiting responses and alerts to its URL, and pauses for longer after each failure.

    What it cannot deliver stays to be collected, and the next message or upkeep starts it again.
    """

    def __init__(self) -> None:
        super().__init__()
        self._more = True
        self._signals, self._is_full = 0, False

    @workflow.run
    async def run(self, job: DeliveryJob) -> None:
        failures, next_try = job.failures, job.next_try
        await self._pause(failures, next_try)
        for _ in range(_MOST_ROUNDS):
            if self._is_full:
                break
            self._more = False
            delivered = await self.call(
                Party.DSP, DeliveryActivities.deliver_post, job, "Post what is waiting to the User's URL"
            )
            failures = failures + 1 if delivered.problem else 0
            next_try = workflow.now() + _FIRST_PAUSE * 2 ** (failures - 1) if failures else None
            await self._pause(failures, next_try)
            if failures == _MOST_FAILURES or not (self._more or delivered.more):
                return
        workflow.continue_as_new(DeliveryJob(user_id=job.user_id, failures=failures, next_try=next_try))

    @workflow.signal(name="posted")
    def posted(self) -> None:
        """Note that the User has a message waiting, where it had none."""
        self._more = True
        self._signals += 1
        self._is_full = self._signals >= _MOST_SIGNALS and workflow.patched("few-signals-to-a-run")

    async def _pause(self, failures: int, until: datetime | None) -> None:
        """Wait until the next try. The wait ends early if the run must continue as new, and the next run waits the
        rest.
        """
        if until:
            await self.wait_until(until, f"After {failures} failed tries", lambda: self._is_full)
