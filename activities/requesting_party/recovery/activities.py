"""Putting stranded and part-commissioned homes into file sets again, or writing them off."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import asking_workflow, started, task_key
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.endings import dead_ends, keep_ending
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.recovery.redrafting import redraft
from domain.devices import Network
from domain.outcomes import STUCK, Failure
from domain.pieces import pieces
from domain.recovery import Mode, Way
from schemas.payloads.activities import HomeTask
from schemas.payloads.recovery import (
    Decision,
    Decisions,
    RecoveredHome,
    RecoveryStanding,
    Standings,
    StuckHome,
    StuckHomes,
)
from schemas.payloads.workflows import FileSetJob
from schemas.rpc.smso_records import SmsoHome
from storage.tables.requesting_party import FileSetRecord, Migration, State


def _why_no_record(home: SmsoHome | None) -> str | None:
    """Say why the SMSO's record cannot be used to describe the home, if it cannot."""
    if home is None or not home.has_hub:
        return "the SMSO has no record of its hub"
    return str(home.flaw) if home.flaw else None


def _not_stuck(chf: str, migration: Migration | None) -> RecoveredHome:
    """Return the result for a home that needs no recovery, with a note that says why."""
    if migration is None:
        return RecoveredHome(chf=chf, note="No home with this hub has been booked.")
    if migration.state is State.RUNNING and migration.recovery:
        return RecoveredHome(chf=chf, note="It is being recovered already.")
    if migration.state is State.BOOKED and migration.cut_over:
        return RecoveredHome(chf=chf, note=f"It has been authorised again, and goes on from {migration.day}.")
    if migration.state is not State.ENDED or migration.outcome is None:
        return RecoveredHome(chf=chf, note=f"It is {migration.state}, and so needs no recovery.")
    result = migration.outcome.result
    if migration.replaced_at:
        return RecoveredHome(chf=chf, was=result, outcome=result, note="Its devices have been replaced.")
    return RecoveredHome(chf=chf, was=result, outcome=result, note=f"It is {result}, and so needs no recovery.")


class StuckHomeActivities:
    """The Requesting Party's activities in a `Recovery`."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="find_stuck_homes", timeout=Timeout.BULK)
    def find_stuck_homes(self, chfs: tuple[str, ...]) -> StuckHomes:
        """Sort these hubs into those whose homes are stuck, and the others with the reason why they are not."""
        with self.context.database.read() as session:
            latest = booking.latest(session, chfs)
        found = [each for each in latest.values() if each.is_stuck]
        records = self._records_of(found, started())
        stuck = []
        for each in found:
            assert each.outcome
            assert each.ended_at
            task = HomeTask(home=cutting.candidate(each), group=each.group)
            why = _why_no_record(records.get(each.chf))
            stuck.append(StuckHome(task=task, was=each.outcome.result, ended_at=each.ended_at, why_no_record=why))
        others = (_not_stuck(chf, latest.get(chf)) for chf in chfs if chf not in latest or not latest[chf].is_stuck)
        return StuckHomes(stuck=tuple(stuck), others=tuple(others), policy=self.context.policy)

    @party_activity(name="reopen_homes", timeout=Timeout.BULK)
    def reopen_homes(self, order: Decisions) -> list[FileSetJob]:
        """Write off or reopen each stuck home as decided, and return file sets of those that were reopened.

        A home that has changed since the decision is left alone.
        """
        now, earlier = started(), select(FileSetRecord.job).where(FileSetRecord.cut_by == task_key())
        with self.context.database.read() as session:
            migrations = [session.get_one(Migration, each.home.task.home.migration) for each in order.decisions]
        records = self._records_of(migrations, now)
        with self.context.database.write() as session:
            if jobs := [job for job in session.scalars(earlier) if job]:
                return jobs
            alike = defaultdict(list)
            for decision in order.decisions:
                migration = session.scalar(dead_ends().where(Migration.id == decision.home.task.home.migration))
                if migration is None or migration.ended_at != decision.home.ended_at:
                    continue
                if decision.way is Way.WRITE_OFF:
                    migration.written_off_at = migration.written_off_at or now
                elif migration.site or decision.way is Way.BACK or not _why_no_record(records.get(migration.chf)):
                    self._reopen(session, migration, decision, records.get(migration.chf), now)
                    alike[migration.recovery, migration.group, migration.smso, migration.kind].append(migration)
            return [job for members in alike.values() for job in self._cut(session, members, now)]

    @party_activity(name="find_standings", timeout=Timeout.CALLS)
    def find_standings(self, chfs: tuple[str, ...]) -> Standings:
        """Return each home's result, if it has ended, and whether it still counts as stuck."""
        with self.context.database.read() as session:
            latest = booking.latest(session, chfs)
        homes = {}
        for chf, each in latest.items():
            result = each.outcome.result if each.outcome and each.state is State.ENDED else None
            is_on_its_way_out = result is None and (each.cut_over or each.recovery is not None)
            is_stuck = is_on_its_way_out or (result in STUCK and each.written_off_at is None)
            homes[chf] = RecoveryStanding(result=result, is_stuck=is_stuck)
        return Standings(homes=homes)

    def _records_of(self, migrations: Sequence[Migration], now: datetime) -> dict[str, SmsoHome]:
        return self.context.describe([each.chf for each in migrations], now)

    def _reopen(
        self, session: Session, migration: Migration, decision: Decision, home: SmsoHome | None, now: datetime
    ) -> None:
        """Make a stuck home's record ready to be rolled back, migrated again or finished.

        The same record goes on, as after a resubmission, and the ending that it had stays in the reports.
        """
        outcome, ended_at = migration.outcome, decision.home.ended_at
        assert outcome
        keep_ending(session, migration, outcome, ended_at)
        migration.resubmissions, migration.claim = len(migration.headers), migration.chf
        migration.ended_at = migration.written_off_at = migration.withdrawn = None
        migration.is_stuck = False
        if decision.way is Way.BACK:
            migration.recovery = Mode.BACK
            migration.stopped_by = Failure(checks=outcome.failed[:1], reason_code=outcome.reason_code or "MA999")
            return
        migration.recovery = Mode.FINISH if decision.in_inventory else Mode.AGAIN
        migration.past_no_return |= decision.in_inventory
        migration.cut_over = decision.in_inventory or home is None or home.network is Network.DCC
        # The devices of a hub that is in the inventory are on record there already.
        record = None if decision.in_inventory and migration.site else home
        redraft(migration, record, self.context.reference, self.context.policy, now)
        migration.commissioned_by_dcc |= decision.in_inventory

    def _cut(self, session: Session, members: list[Migration], now: datetime) -> list[FileSetJob]:
        """Cut these homes into file sets with no resubmissions, as a recovery that fails is not tried again unasked."""
        policy = self.context.policy.model_copy(update={"resubmissions": 0})
        shares = pieces(members, policy.file_set_size)
        return [
            cutting.make_file_set(session, share, policy, task_key(), now, owner=asking_workflow()) for share in shares
        ]
