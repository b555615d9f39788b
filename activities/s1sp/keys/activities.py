"""The S1SP's activities that look after a migrated home's keys."""

from functools import partial

from sqlalchemy import delete, func, select, update

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import PartyActivities, started
from activities.s1sp.duis.vending import UtrnVendor
from activities.s1sp.keys import renewal
from activities.s1sp.keys.resealing import Resealer
from activities.s1sp.session.home_session import attempt_at_home
from activities.s1sp.session.keyring import keyring_of
from domain.pieces import pieces
from schemas import workflow_types
from schemas.payloads.activities import StepResult
from schemas.payloads.resealing import Page, PageDone
from schemas.payloads.workflows import RenewalJob, UtrnPeriodJob
from storage.tables.s1sp import KeyDebt


class KeyUpkeepActivities:
    """The activities that renew devices' keys, reseal stored keys, and end a meter's UTRN Period."""

    def __init__(self, context: PartyActivities) -> None:
        self.context = context

    @retried_if(lambda done: done.failure and done.failure.checks[0].detail)
    @party_activity(name="renew_keys", timeout=Timeout.DEVICES)
    def renew_keys(self, chf: str) -> StepResult:
        """Make one attempt to replace the keys that a home's devices still have from the MEF.

        A device that fails does not hold up the others.
        """
        with self.context.database.read() as session:
            debts = session.scalars(select(KeyDebt).where(KeyDebt.chf == chf)).all()
        ring, failure = keyring_of(self.context, chf), None
        if ring is None or not ring.commissioned:  # A restore can bring a debt back before its home is whole.
            return StepResult(at=started())
        for debt in debts:
            done = attempt_at_home(self.context, chf, ring.group, partial(renewal.renew, kind=debt.device_type))
            failure, where = done.failure or failure, KeyDebt.device_id == debt.device_id
            with self.context.database.write(chf) as session:
                if done.failure:
                    session.execute(update(KeyDebt).where(where).values(last_problem=done.failure.checks[0].detail))
                else:
                    session.execute(delete(KeyDebt).where(where))
        return StepResult(at=started(), failure=failure)

    @party_activity(name="start_renewals", timeout=Timeout.BULK)
    def start_renewals(self, _: None) -> int:
        """Start KeyRenewals for every device that still has keys from its MEF, and return how many that takes."""
        with self.context.database.read() as session:
            owing = select(KeyDebt.chf, func.min(KeyDebt.due).label("due")).group_by(KeyDebt.chf)
            homes = session.execute(owing.order_by("due", KeyDebt.chf)).all()
        shares = list(pieces(homes, self.context.policy.file_set_size))
        for some in shares:
            migrated_at = some[0].due - self.context.policy.key_renewal_within
            chfs = tuple(each.chf for each in some)
            job = RenewalJob(homes=chfs, migrated_at=migrated_at, policy=self.context.policy, s1sp=self.context.name)
            self.context.services.start_workflow(workflow_types.KEY_RENEWAL, job, f"key-renewal-{chfs[0]}")
        return len(shares)

    # A page of homes can take several hundred calls to the DCO.
    @party_activity(name="reseal_keyrings", timeout=Timeout.BULK)
    def reseal_keyrings(self, page: Page) -> PageDone:
        """Seal one page of homes' keyrings under the newest storage keys."""
        return Resealer(self.context, page, started()).keyrings()

    @party_activity(name="reseal_vending_keys", timeout=Timeout.CALLS)
    def reseal_vending_keys(self, page: Page) -> PageDone:
        """Seal one page of meters' vending keys under the newest storage key."""
        return Resealer(self.context, page, started()).vending_keys()

    @party_activity(name="end_utrn_period", timeout=Timeout.CALLS)
    def end_utrn_period(self, job: UtrnPeriodJob) -> None:
        """End a meter's UTRN Period, after which its SMSO can ask us for no more top-ups."""
        vending = UtrnVendor(self.context)
        vending.confirm_ends(job)
        vending.end(job.device_id)
