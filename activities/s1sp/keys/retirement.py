"""Destroying the keys of a home whose devices have been replaced."""

from sqlalchemy import delete, select

from activities.common.declaration import Timeout, party_activity
from activities.common.party import PartyActivities, bad_input, started
from activities.s1sp.session.keyring import take_over, unseal
from domain.inventory import IN_SERVICE, METERS, Status
from schemas.rpc import calls, smets2_calls
from storage.tables.s1sp import HomeKeys, KeyDebt, UtrnPeriodRecord


class KeyRetirementActivities:
    """The activity that destroys a home's keys once its devices have been replaced."""

    def __init__(self, context: PartyActivities) -> None:
        self.context = context

    @party_activity(name="destroy_keys", timeout=Timeout.CALLS)
    def destroy_keys(self, chf: str) -> None:
        """Destroy a home's keys, and refuse if the inventory does not have its devices as out of service.

        They may be the only copy, so the S1SP asks the inventory for itself.
        """
        with self.context.database.read() as session:
            ring = unseal(session.get(HomeKeys, chf), self.context.keys.vault)
        ids = (chf, *(each.id for each in ring.devices.values())) if ring else (chf,)
        meters = (each.id for kind, each in ring.devices.items() if kind in METERS) if ring else ()
        statuses = self.context.ask(smets2_calls.STATUSES, calls.DeviceIds(ids=ids), started()).of
        unknown = {chf, *meters} - statuses.keys()
        in_service = {each for each, status in statuses.items() if status in (*IN_SERVICE, Status.SUSPENDED)}
        if left := ", ".join(sorted(unknown | in_service)):
            raise bad_input(f"The keys of {chf} are kept, as the inventory does not have {left} as decommissioned.")
        if ring is None:
            return
        with self.context.database.write(chf) as session:
            row = take_over(session, chf)
            row.sealed, row.has_pending_key = None, False
            session.execute(delete(KeyDebt).where(KeyDebt.chf == chf))
            for period in session.scalars(select(UtrnPeriodRecord).where(UtrnPeriodRecord.device_id.in_(ids))):
                period.open, period.sealed_key = False, self.context.keys.vault.seal(b"", period.device_id)
                period.last_counter += 1  # So that a restore takes this for its latest state.
                self.context.journal.add_row(period, period.last_counter)
            self.context.journal.add_row(row, row.visits, 0)
