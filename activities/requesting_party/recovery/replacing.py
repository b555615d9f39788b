"""Having a written-off home's supplier replace its devices, as the MEHRS advises."""

from datetime import datetime

from activities.common.declaration import Timeout, party_activity
from activities.common.party import bad_input, started
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.file_sets import booking
from domain.parties import SUPPLIERS
from schemas.payloads.smets2 import Errand, ErrandResult, Fitted, SiteVisit
from schemas.rpc import smets2_calls
from schemas.rpc.calls import Answer, Operation, Question
from security.channel import Refused, Unavailable


class ReplacementActivities:
    """The activities that have a supplier replace a home's devices.

    Only the supplier has the keys to send its requests, so each is asked of its own systems.
    """

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="have_devices_fitted", timeout=Timeout.CALLS)
    def have_devices_fitted(self, visit: SiteVisit) -> Fitted:
        """Have the supplier visit the home and fit new devices. If it refuses, the home stays written off."""
        now, home = started(), self.context.services.home
        if not (home.is_sandbox or home.locate(SUPPLIERS)):
            raise bad_input(f"No supplier's systems are known. Give their address in endpoints.{SUPPLIERS}.")
        is_first = not visit.hub_only and self._take_from_recovery(visit.chf, visit.ordered_at or now)
        try:
            return self._ask_supplier(smets2_calls.VISIT, visit, now)
        except Refused as refusal:
            if is_first:
                self._give_back(visit.chf)
            raise bad_input(f"The devices of {visit.chf} cannot be replaced: {refusal}.") from None

    @party_activity(name="have_request_sent", timeout=Timeout.DEVICES)
    def have_request_sent(self, errand: Errand) -> ErrandResult:
        """Have the supplier send one of its requests, and return the result or why it cannot."""
        try:
            return self._ask_supplier(smets2_calls.RUN_ERRAND, errand, started())
        except Refused as refusal:
            return ErrandResult(problem=f"The supplier cannot send it: {refusal}.")

    @party_activity(name="list_s1sps", timeout=Timeout.RECORDS)
    def list_s1sps(self, _: None) -> tuple[str, ...]:
        """Return every S1SP. Any of them may have a home's keys, as its group may have had another S1SP then."""
        return self.context.policy.s1sps

    def _take_from_recovery(self, chf: str, ordered_at: datetime) -> bool:
        """Mark a written-off home as replaced, so that it can be neither recovered nor listed for a visit.

        Return whether it was this order that marked it.
        """
        with self.context.database.write() as session:
            migration = booking.latest(session, [chf]).get(chf)
            if migration is None:
                raise bad_input(f"No home with the hub {chf} has been booked, and it is no SMETS2+ hub.")
            if migration.replaced_at:
                return migration.replaced_at == ordered_at
            if migration.written_off_at is None or not migration.is_stuck:
                advice = f"`smets1 recover {chf} --write-off` does that, if it is stranded or part-commissioned."
                raise bad_input(f"The home of {chf} has not been written off. {advice}")
            migration.replaced_at, migration.is_stuck = ordered_at, False
            return True

    def _give_back(self, chf: str) -> None:
        """Undo `_take_from_recovery`."""
        with self.context.database.write() as session:
            migration = booking.latest(session, [chf])[chf]
            migration.replaced_at, migration.is_stuck = None, True

    def _ask_supplier(self, operation: Operation[Question, Answer], question: Question, now: datetime) -> Answer:
        """Call the supplier's systems. A supplier is no party, so its outage is reported as ours."""
        try:
            return self.context.ask(operation, question, now)
        except Unavailable as error:
            raise Unavailable(self.context.party, error) from error
