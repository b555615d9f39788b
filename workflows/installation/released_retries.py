"""An Installation's later attempts, as the last release made them. `common/released_waiting.py` explains."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from temporalio import workflow

from domain.durations import spell
from schemas.payloads.activities import StepResult
from schemas.payloads.attempts import Position
from schemas.payloads.workflows import Stage
from workflows.common.attempts import Attempt

if TYPE_CHECKING:
    from workflows.installation.state import InstallationState


class HomeRetries:
    """Makes the later attempts of an Installation."""

    def __init__(
        self, home: "InstallationState", attempt: Attempt[StepResult], position: Position, done: StepResult
    ) -> None:
        self._home, self._attempt, self._position, self._done = home, attempt, position, done
        self.is_open = self._is_wanted_now = False

    async def attempt_now(self) -> StepResult:
        before, self._is_wanted_now = self._done, True
        await workflow.wait_condition(lambda: self._done is not before or self._home.must_stop())
        return self._done

    async def run(
        self,
        asleep: Stage,
        unless: Callable[[], bool],
        is_waited_out: bool,
        before_retrying: Callable[[Position], None],
    ) -> StepResult:
        home, attempt, name = self._home, self._attempt, self._attempt.name
        schedule, first, made = self._position.schedule, self._position.first_at, self._position.made
        awake = home.visibility.stage
        while self._done.reason_to_retry and made < schedule.attempts:
            self.is_open = True
            if home.visibility.stage is awake:
                await home.report_stage(asleep)
            if first + schedule.offset(made) < self._done.at:
                first = self._done.at - schedule.offset(made - 1)
            before_retrying(Position(schedule=schedule, first_at=first, made=made))
            summary = f"{name}, {schedule.place(made)}"
            due = first + schedule.offset(made)
            is_early = await home.wait_until(due, summary, lambda: unless() or self._is_wanted_now)
            if unless():
                break
            summary = f"{name}, at an operator's request" if is_early else summary
            self._done = await home.attempt(attempt.party, attempt.method, summary)
            self._is_wanted_now = False
            if not is_early:
                made += 1
        self.is_open = False
        home.enter(awake)
        if is_waited_out and self._done.failure:
            ends = self._done.at + schedule.length - schedule.offset(schedule.attempts - 1)
            await home.wait_until(ends, f"The end of the {spell(schedule.length)} WAN test", unless)
        return self._done
