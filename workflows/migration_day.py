"""One SMSO's day: wait for it, cut its homes into file sets, and run a few at a time."""

import asyncio
from collections import Counter
from datetime import datetime, timedelta
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.requesting_party.file_sets.days import MigrationDayActivities
from activities.requesting_party.intake.withdrawals import WithdrawalActivities
from activities.requesting_party.safeguards.activities import SafeguardActivities
from domain.identifiers import eui64
from domain.outcomes import Result
from domain.parties import Party
from domain.scopes import Scope
from domain.working_days import start_of
from schemas.payloads.activities import CutOrder
from schemas.payloads.safeguards import Pauses
from schemas.payloads.workflows import DayJob, Tally, WithdrawalJob, WithdrawalResult
from workflows.common.file_set_children import FileSetChildren
from workflows.common.restartable import RestartableWorkflow

RP = Party.REQUESTING_PARTY
_MOST_SETS_TO_A_CUT = 4  # So that the activity's result stays small.
_FULL_HISTORY = 5000
"""The number of events at which a day hands over. Each file set that is still running can add about 14 more."""
_LOOK_AT_HELD_HOMES_EVERY = timedelta(hours=4)


def _confirm_scope(release: str) -> None:
    try:
        Scope.read(release)
    except ValueError as error:
        raise ApplicationError(str(error)) from None


@workflow.defn(name="MigrationDay")
class MigrationDay(RestartableWorkflow):
    """Migrates one SMSO's homes of one day. Cancelling it withdraws them, or rolls them back."""

    @workflow.init
    def __init__(self, job: DayJob) -> None:
        super().__init__(job, job.policy)
        self._job = job.model_copy(update={"restart": None})  # Other days' jobs are made from it.
        self._sets = FileSetChildren(self, self.homes_booked)
        self._may_have_homes, self._withdrawn = True, False
        self._begun = self._refused = 0
        self._next: str | None = None
        self._held_until: datetime | None = None

    @workflow.run
    async def run(self, job: DayJob) -> Tally:
        return await self.run_shielded(self._migrate())

    def counts(self) -> dict[str, int]:
        return {
            "file sets running": len(self._sets.running),
            **{str(name): n for name, n in self._tally.outcomes.items()},
        }

    @workflow.signal(name="homes_booked")
    def homes_booked(self) -> None:
        """Look again for homes to cut into file sets."""
        self._may_have_homes = True

    @workflow.signal(name="file_set_idle")
    def file_set_idle(self, number: int) -> None:
        """Free the slot of a file set that is only waiting. Only its FileSets send this."""
        self._sets.note_idle(number)

    @workflow.update(name="withdraw")
    async def withdraw(self, chf: Any) -> WithdrawalResult:
        """Withdraw one of the day's homes, if it has not been cut over (TMAD 4.23)."""
        return await self.call(
            RP, WithdrawalActivities.withdraw_homes, WithdrawalJob(homes=(chf,)), f"Withdraw {chf} (4.23)"
        )

    @withdraw.validator
    def _is_a_hub(self, chf: Any) -> None:
        try:
            eui64(chf)
        except ValueError:
            raise ApplicationError(
                "Give the hub's ID, like 06-A7-3C-91-00-00-01-01. `smets1 status` finds it."
            ) from None

    @workflow.update(name="pause")
    async def pause(self, scope: Any) -> Pauses:
        """Stop the cutovers of everything, an SMSO, a group or a supplier, on every day."""
        return await self.call(RP, SafeguardActivities.pause_cutovers, Scope.read(scope), f"Pause {scope}")

    @workflow.update(name="resume")
    async def resume(self, scope: Any) -> Pauses:
        """Lift that pause, or with "everything" all of them."""
        return await self.call(RP, SafeguardActivities.resume_cutovers, Scope.read(scope), f"Resume {scope}")

    @pause.validator
    def _can_pause(self, scope: Any) -> None:
        _confirm_scope(scope)

    @resume.validator
    def _can_resume(self, scope: Any) -> None:
        _confirm_scope(scope)

    @property
    def _tally(self) -> Tally:
        return Tally(outcomes=self._sets.outcomes + Counter({Result.NOT_STARTED: self._refused}), next_day=self._next)

    async def _migrate(self) -> Tally:
        """Wait for the day, and cut file sets whenever there are homes and a free slot, until all have ended."""
        day = self._job
        if workflow.patched("a-day-takes-up-its-file-sets"):
            self._begun += await self._sets.resume(count_finished=self.restart is not None)
        await self.wait_until(start_of(day.day), f"Its day, {day.day:%A %d %B %Y}", lambda: self.cancelled)
        while self._may_have_homes or self._sets.running or self._held_until:
            if self._must_withdraw():
                await self._withdraw()
            if self._can_cut():
                self._may_have_homes, self._held_until = False, None
                if self._is_shift_over():
                    await self._hand_over_to_next_shift()
                else:
                    await self._cut()
            if self._held_until:
                await self._wait_for_held_homes(self._held_until)
            else:
                await self.wait_until(None, "Its file sets", lambda: self._has_work() or not self._sets.running)
        return self._tally

    async def _wait_for_held_homes(self, expiry: datetime) -> None:
        """Wait for a hold to be lifted. Whatever lifts one sends `homes_booked`, and the timer is in case
        that is lost.
        """
        summary = "A pause, a canary or a breaker that holds some of its homes. `smets1 status` says which"
        await self.wait_until(min(expiry, workflow.now() + _LOOK_AT_HELD_HOMES_EVERY), summary, self._has_work)
        self._may_have_homes, self._held_until = True, None

    def _has_work(self) -> bool:
        return self._can_cut() or self._must_withdraw()

    def _can_cut(self) -> bool:
        return self._may_have_homes and self._sets.busy < self._job.policy.busy_file_sets

    def _is_shift_over(self) -> bool:
        """Return whether this workflow has done enough of the day that another must take the rest."""
        if self._begun >= self._job.policy.file_sets_to_a_shift:
            return True
        is_full = workflow.info().get_current_history_length() > _FULL_HISTORY
        return is_full and workflow.patched("a-full-history-ends-a-shift")

    async def _cut(self) -> None:
        most = min(self._job.policy.busy_file_sets - self._sets.busy, _MOST_SETS_TO_A_CUT)
        order = CutOrder(day=self._job, most=most)
        cut = await self.call(RP, MigrationDayActivities.cut_file_sets, order, "Check the homes, and cut file sets")
        self._may_have_homes, self._refused = self._may_have_homes or cut.more, cut.refused
        self._begun += len(cut.file_sets)
        self._held_until = cut.held_until
        await asyncio.gather(*map(self._sets.start, cut.file_sets))
        if cut.overflow:
            await self._hand_over(cut.overflow, "the homes that have no room")

    async def _hand_over_to_next_shift(self) -> None:
        """Start another MigrationDay for the rest of the day.

        This one's history must not grow without end, and it cannot continue as new while it has file sets with sleeping
        hubs.
        """
        self._refused = 0  # The next shift counts them.
        await self._hand_over(self._job.next_shift, "the rest of the day")

    async def _hand_over(self, to: DayJob, what: str) -> None:
        self._next = to.workflow_id
        await self.call(RP, MigrationDayActivities.open_migration_day, to, f"Hand {what} over to {to.workflow_id}")

    def _must_withdraw(self) -> bool:
        return self.cancelled and not self._withdrawn

    async def _withdraw(self) -> None:
        self._withdrawn = self._may_have_homes = True
        self._sets.cancel()
        await self.call(RP, MigrationDayActivities.withdraw_bookings, self._job, "Withdraw what has not begun")
