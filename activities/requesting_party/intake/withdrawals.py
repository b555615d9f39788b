"""Withdrawing an authorised home before it starts, at its supplier's request (TMAD 4.23, 4.23A)."""

from collections.abc import Iterator, Sequence
from itertools import chain

from sqlalchemy import or_, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started, task_key
from activities.requesting_party.context import MOST_LINES_SHOWN, RequestingPartyContext
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.safeguards import admission
from domain.devices import Network
from domain.explanations import WITHDRAWN
from domain.groups import GROUPS
from domain.reason_codes import reason_code
from schemas.payloads.workflows import WithdrawalJob, WithdrawalResult
from storage.tables.requesting_party import Migration, State

_NOT_ENDED = Migration.state != State.ENDED


def _others_that_go_too(session: Session, asked: Sequence[Migration], asker: str | None) -> Iterator[Migration]:
    """Yield the homes that are withdrawn along with those asked for.

    In some groups, withdrawing one home withdraws all of its supplier's homes of that day.
    """
    days = {
        (each.smso, each.day, asker or each.suppliers[0])
        for each in asked
        if GROUPS[each.group].withdraws_whole_day and not each.dormant
    }
    for smso, day, supplier in days:
        theirs = or_(Migration.electricity_supplier == supplier, Migration.gas_supplier == supplier)
        same_day = select(Migration).where(Migration.smso == smso, Migration.day == day, ~Migration.dormant)
        yield from admission.one_by_one(session, same_day.where(theirs, _NOT_ENDED))


class WithdrawalActivities:
    """The activity that withdraws booked homes."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="withdraw_homes", timeout=Timeout.BULK)
    def withdraw_homes(self, job: WithdrawalJob) -> WithdrawalResult:
        """Withdraw the homes that have not been cut over, and say which were too late or were not booked."""
        now, key = started(), task_key()
        with self.context.database.write() as session:
            named = {
                chf: each
                for chf, each in booking.latest(session, job.homes).items()
                if job.supplier is None or (job.supplier in each.suppliers and not each.dormant)
            }
            asked = [each for each in named.values() if each.state is not State.ENDED]
            for each in chain(asked, _others_that_go_too(session, asked, job.supplier)):
                if not each.cut_over:
                    each.withdrawn = key
                    if each.state is not State.RUNNING:
                        cutting.refuse(each, reason_code("MA531", each.group), now, f"{WITHDRAWN}.")
            marked = session.execute(select(Migration.chf, Migration.file_set).where(Migration.withdrawn == key)).all()
        # One that is in a file set sees the mark before its cutover, unless that has already been made.
        running = [each.chf for each in marked if each.file_set is not None]
        moved = {chf for chf, home in self.context.describe(running, now).items() if home.network is Network.DCC}
        stopped = [each.chf for each in marked if each.chf not in moved]
        return WithdrawalResult(
            count=len(stopped),
            withdrawn=tuple(stopped[:MOST_LINES_SHOWN]),
            too_late=tuple(chf for chf in named if chf not in stopped and named[chf].claim),
            not_booked=tuple(
                chf for chf in job.homes if chf not in stopped and not (chf in named and named[chf].claim)
            ),
        )
