"""The S1SP's four stages of a migration. A healthy home passes them in one activity, and on one connection."""

import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import bindparam, case, func, update

from activities.common.attempts import attempt_key
from activities.common.heartbeat import show_stage
from activities.common.party import PartyActivities, is_still_wanted, started, task_key
from activities.s1sp.migration import appendix_a, appendix_b, appendix_c
from activities.s1sp.migration.hub_commissioning import commission_hub
from activities.s1sp.session.dialling import place_call
from activities.s1sp.session.home_session import HomeSession, step, was_silence
from activities.s1sp.session.keyring import Begun, Keyring, keyring_of
from devices.drivers.link import Link
from domain.causes import Cause
from domain.checks import StepFailed
from domain.devices import Network
from domain.groups import GROUPS, Family
from domain.outcomes import Failure
from schemas.payloads.activities import Enrolling, HomeTask, StepResult
from storage.tables.s1sp import WanTest

Procedure = Callable[[HomeSession], None]

INSTALL: Mapping[Family, Procedure] = {
    Family.DLMS: appendix_a.install,
    Family.TLS: appendix_b.install,
    Family.SUA: appendix_c.install,
}
_SECURE: Mapping[Family, Procedure] = {
    Family.DLMS: appendix_a.secure,
    Family.TLS: appendix_b.secure,
    Family.SUA: appendix_c.secure,
}
_CHANGE_THINGS = (Enrolling.SECURE, Enrolling.COMMISSION_HUB)
_AN_ANSWER_HOLDS = 0.5
"""The number of seconds for which we trust Temporal's answer that the workflow still wants the work."""
_NOW = bindparam("now", type_=WanTest.last_at.type)
_COUNT_ATTEMPT = (
    update(WanTest)
    .where(WanTest.header == bindparam("set"), WanTest.chf == bindparam("hub"))
    .values(
        attempts=WanTest.attempts + case((WanTest.last_task == bindparam("attempt"), 0), else_=1),
        last_task=bindparam("attempt"),
        answered=bindparam("has_answered"),
        first_at=func.coalesce(WanTest.first_at, _NOW),
        last_at=_NOW,
    )
)
"""The statement that counts a WAN test's attempt. It is made once, as a silent hub runs it hundreds of times."""


class Enrolment:
    """One activity's passage through the stages, until one fails or the workflow no longer wants it to go on."""

    def __init__(self, station: PartyActivities, task: HomeTask) -> None:
        self._s1sp, self._task, self._group, self._now = station, task, GROUPS[task.group], started()
        self._link: Link | None = None
        self._home_session: HomeSession | None = None
        self._wanted_at = float("-inf")
        self._ring = keyring_of(station, task.home.chf)

    def run(self, first: Enrolling) -> StepResult:
        """Take the stage `first` and those in the task's `then`. Return its result, with theirs inside it."""
        stages = [first, *self._task.then]
        results = dict.fromkeys(self._passed_by_an_earlier_attempt(stages), StepResult(at=self._now))
        left = stages[len(results) :]
        try:
            for stage in left:
                if stage is not left[0] and not self._may_begin(stage):
                    break
                show_stage(stage)
                results[stage] = self._test_wan() if stage is Enrolling.WAN_TEST else self._take(stage)
                if results[stage].failure:
                    break
        finally:
            self._hang_up()
        if self._home_session:
            self._home_session.save()
        return results.pop(first).model_copy(update={"then": results})

    def _passed_by_an_earlier_attempt(self, stages: list[Enrolling]) -> list[Enrolling]:
        """Return the stages that an earlier attempt at this activity has passed.

        They are not taken again: if the hub were now asleep, a half-done stage would be left so.
        """
        begun = self._ring.begun if self._ring else None
        return (
            stages[: stages.index(begun.stage)] if begun and begun.task == task_key() and begun.stage in stages else []
        )

    def _may_begin(self, stage: Enrolling) -> bool:
        """Return whether to go on to this stage. Before one that changes anything, Temporal is asked.

        An activity can wait long in its queue, and an operator may have cancelled the home meanwhile.
        """
        if stage in _CHANGE_THINGS and time.monotonic() - self._wanted_at > _AN_ANSWER_HOLDS:
            if not is_still_wanted(self._s1sp.services):
                return False
            self._wanted_at = time.monotonic()
        return True

    def _take(self, stage: Enrolling) -> StepResult:
        """Take one of the stages that follow the WAN test."""
        is_first, home_session = self._home_session is None, self._open_home_session()
        home_session.ring.begun = Begun(task=task_key(), stage=stage)  # It is stored with the first key that is.
        if stage is not Enrolling.COMMISSION_HUB:
            return home_session.attempt((INSTALL if stage is Enrolling.INSTALL else _SECURE)[self._group.family])
        self._hang_up()
        if not is_first:
            home_session.save()
        return home_session.attempt(lambda _: commission_hub(home_session, self._task))

    def _open_home_session(self) -> HomeSession:
        if self._home_session is None:
            home = self._task.home
            self._home_session = HomeSession(self._s1sp, home.chf, self._task.group, self._now, Network.DCC, self._link)
            self._home_session.ring.recorded_smso = home.smso or self._home_session.ring.recorded_smso
        return self._home_session

    def _hang_up(self) -> None:
        if self._link:
            self._link.close()
        if self._home_session:
            self._home_session.hang_up()

    def _test_wan(self) -> StepResult:
        """Wake the hub and dial it, and keep the connection for the next stage.

        It needs no HomeSession, so the hundreds of attempts at a sleeping hub use up no invocation counters.
        """
        assert self._ring
        # The two tables' SupportingData differ: Table B2 gives the sub-step, and Table A2 the device.
        data: dict[str, Any] = {"sub_step": 1} if self._group.family is Family.TLS else {"device_id": self._ring.chf}
        failure = None
        try:
            with step(self._group.wan_test_step, **data):
                self._link = place_call(self._s1sp, self._ring, Network.DCC, self._now, wake=True)
        except StepFailed as failed:
            check = failed.check
            if was_silence(failed):  # This is reported only if every attempt ends so.
                check = check.model_copy(update={"cause": Cause.NEVER_ANSWERED})
            failure = Failure(checks=(check,), reason_code="MA115", hub_asleep=True)
        _note_wan_test(self._s1sp, self._ring, self._now, answered=failure is None)
        return StepResult(at=self._now, failure=failure, try_again=True)


def _note_wan_test(s1sp: PartyActivities, ring: Keyring, now: datetime, *, answered: bool) -> None:
    """Count the attempt for the `wan-audit` report, once, even if it is made again after a crash."""
    attempt = attempt_key() or task_key()
    values = {"set": str(ring.header), "hub": ring.chf, "attempt": attempt, "now": now, "has_answered": answered}
    with s1sp.database.write(ring.chf) as session:
        if not session.connection().execute(_COUNT_ATTEMPT, values).rowcount:
            raise LookupError("the home has no row in the Migration Audit")
