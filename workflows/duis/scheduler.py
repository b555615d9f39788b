"""Running Users' schedules (SRPD 18.1(d)(iv))."""

from temporalio import workflow

from activities.dsp.scheduling import ScheduleActivities
from domain.parties import Party
from workflows.common.base import BaseWorkflow

_MOST_EVENTS = 2000


@workflow.defn(name="Scheduler")
class Scheduler(BaseWorkflow):
    """Makes the requests of all Users' schedules. It sleeps until the soonest is due, and ends when there is none.

    A schedule has no workflow or timer of its own, so one that is not due costs Temporal nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        self._has_news = False

    @workflow.run
    async def run(self) -> None:
        while workflow.info().get_current_history_length() < _MOST_EVENTS:
            self._has_news = False
            made = await self.call(
                Party.DSP, ScheduleActivities.issue_scheduled_requests, None, "Make the requests that are due"
            )
            if made.next_at is None and not self._has_news:
                return
            await self.wait_until(made.next_at, "The next schedule to be due", lambda: self._has_news)
        workflow.continue_as_new()

    @workflow.signal(name="look_again")
    def look_again(self) -> None:
        """Wake up, as a schedule may now be due sooner."""
        self._has_news = True
