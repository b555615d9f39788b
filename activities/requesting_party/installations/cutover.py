"""Having the SMSO move a hub to the DCC's network, and later lock itself out (TMAD 5.12, 14.14)."""

import logging
from datetime import datetime

from sqlalchemy import bindparam, select

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.held_files import held_since
from activities.common.party import started
from activities.requesting_party.checks.cutover import objection
from activities.requesting_party.context import DECOMMISSIONED, RequestingPartyContext
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.safeguards import admission
from domain.causes import Cause
from domain.devices import Network
from domain.groups import GROUPS
from domain.outcomes import Failure, Result
from domain.parties import FileType
from schemas.payloads.activities import HomeTask, StepResult
from schemas.payloads.workflows import HomeRef
from schemas.rpc import calls
from security.channel import Refused, Unavailable
from storage.tables.requesting_party import Migration, State

logger = logging.getLogger(__name__)

_ENDED_WITH_ITS_SMSO = select(Migration.id).where(
    Migration.id == bindparam("number"), Migration.state == State.ENDED, ~Migration.cut_over
)
_MOVED_TOO_LATE = "The SMSO cut it over after its Installation had ended. Run `smets1 recover`."


class CutoverActivities:
    """The activities that have the SMSO give a home up to the DCC."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @retried_if(lambda done: done.reason_to_retry)
    @party_activity(name="cut_over", timeout=Timeout.DEVICES)
    def cut_over(self, task: HomeTask) -> StepResult:
        """Make one attempt to have the SMSO move a hub to the DCC's network, if TMAD 5.12 allows it.

        Only a failure of the SMSO's own attempt is marked to be tried again.
        """
        assert task.header
        now, chf = started(), task.home.chf
        with self.context.database.read() as session:
            migration = session.get_one(Migration, task.home.migration)
            validated_at = held_since(session, task.header).get(FileType.MVF)
            hold = admission.why_held(session, migration)
        if not migration.is_running_as(task.home):
            return StepResult(at=now, failure=Failure.at("5.12", "this attempt has outlived its Installation", "MA999"))
        home = self.context.describe([chf], now, migration.smso).get(chf)
        if home is None:
            return StepResult(at=now, failure=Failure.at("5.12", "the SMSO no longer has the home", "MA102"))
        is_anothers = not (migration.consents or migration.recovery)
        if is_anothers and migration.cut_over and home.network is not Network.DCC:
            # It has had none of the checks that come before a cutover, and its own Requesting Party may have moved it.
            detail = "the SMSO's records leave in doubt whose network the hub is on"
            return StepResult(at=now, failure=Failure.at("5.12", detail, "MA999"))
        if not home.shows_network:
            service = self.context.services.home.settings.smso_service(migration.smso)
            raise Unavailable(service, f"its record of {chf} does not say whose network the hub is on")
        if home.network is Network.DCC and not migration.cut_over:
            # An earlier attempt moved it and did not live to say so. No check may now disown it.
            return StepResult(at=now)
        if not migration.cut_over and self.context.is_decommissioned(now):
            return StepResult(at=now, failure=Failure.at("5.12", DECOMMISSIONED, "MA101", cause=Cause.DECOMMISSIONED))
        if failure := objection(migration, home, validated_at, self.context.policy, now):
            return StepResult(at=now, failure=failure)
        if hold:  # It waits in its day, or the homes that are cut over already would wait with it for their MEF.
            is_ours = bool(migration.consents) and not migration.recovery
            return StepResult(at=now, failure=hold.model_copy(update={"resubmit": is_ours, "resolved": is_ours}))
        group = GROUPS[task.group]
        try:
            if home.network is not Network.DCC and (part := self._have_moved(migration, now)):
                code = group.configuration_failed if part == "hub configuration" else group.cutover_failed
                failure = Failure.at("5.12(e)", f"the SMSO could not change the {part}", code)
        except Refused as refusal:
            failure = Failure.at("5.12(e)", str(refusal), group.cutover_failed)
        self._strand_if_moved_too_late(task.home)
        return StepResult(at=now, failure=failure, try_again=True)

    @party_activity(name="lock_out_smso", timeout=Timeout.DEVICES)
    def lock_out_smso(self, task: HomeTask) -> None:
        """Have the SMSO give up its access to the home. This is Post Migration Configuration (TMAD 14.14)."""
        [smso] = self.context.by_smso([task.home.chf], task.home.smso or None)
        self.context.ask_smso(smso, calls.LOCK_OUT, calls.Hub(chf=task.home.chf), started())

    def _have_moved(self, migration: Migration, now: datetime) -> str | None:
        """Ask the SMSO to cut the hub over, and return what it could not change, if anything."""
        return self.context.ask_smso(migration.smso, calls.CUT_OVER, calls.Hub(chf=migration.chf), now).failed

    def _strand_if_moved_too_late(self, home: HomeRef) -> None:
        """Mark a home as stranded if its hub has moved after its try ended.

        A slow SMSO may move a hub after a run that resumed the home has recorded that it never left.
        """
        if not self.context.database.rows(_ENDED_WITH_ITS_SMSO, number=home.migration):
            return
        known = self.context.describe([home.chf], started()).get(home.chf)
        if known is None or known.network is not Network.DCC:
            return
        with self.context.database.write() as session:
            migration = booking.latest(session, [home.chf])[home.chf]
            if migration.id != home.migration or migration.outcome is None:
                return
            changes = {"result": Result.STRANDED, "cut_over": True, "note": _MOVED_TOO_LATE}
            cutting.record(migration, migration.outcome.model_copy(update=changes), started())
        logger.warning("%s is stranded. %s", home.chf, _MOVED_TOO_LATE)
