"""The counter and the answer of each Commissioning Request. Every home has some fifteen, so they bypass the ORM."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import bindparam, or_, select, text
from sqlalchemy.orm import Session

from activities.commissioning_party.requests import CommissioningStep
from activities.common.party import task_key
from domain.duis_codes import SUCCESS
from schemas.duis import requests as duis
from storage.tables.commissioning_party import CommissioningRequest, McfHome
from storage.tables.mail import next_count

_FIRST_GENERAL_COUNTER = 1000  # Clear of Join Service (Critical), which counts from 1 for each device (Table 8.7.4).
_STILL_COUNTS = or_(
    CommissioningRequest.header == bindparam("set"), CommissioningRequest.response_code == SUCCESS
)  # A recovery has a new set.
_ON_RECORD = select(CommissioningRequest.__table__).where(CommissioningRequest.chf == bindparam("hub"), _STILL_COUNTS)
_STORE = text(
    "INSERT INTO requests (chf, header, step, counter, response_code, answered_in) "
    "VALUES (:chf, :header, :step, :counter, :response_code, :answered_in) "
    "ON CONFLICT (chf, header, step) DO UPDATE "
    "SET counter = excluded.counter, response_code = excluded.response_code, answered_in = excluded.answered_in"
)


@dataclass
class Numbered:
    """One Commissioning Request's counter and answer, as a row of the table `requests`."""

    chf: str
    header: str
    step: str
    counter: int
    response_code: str | None = None
    answered_in: str | None = None

    def stops_the_rest(self, step: CommissioningStep) -> bool:
        """Return whether this request was refused, and is no handover, so that no later one may be sent."""
        return self.response_code not in (None, SUCCESS) and not isinstance(step.body, duis.Handover)


def number(session: Session, site: McfHome, steps: list[CommissioningStep]) -> list[Numbered]:
    """Give a counter to each step that is still to be sent, and a new one to a step that stopped an earlier pass."""
    rows = session.connection().execute(_ON_RECORD, {"hub": site.chf, "set": site.header})
    requests = {each.step: Numbered(**each._mapping) for each in rows}
    general, fresh = next_count(session, "request", _FIRST_GENERAL_COUNTER, len(steps)), []
    for counter, step in enumerate(steps, start=general):
        earlier = requests.get(step.number)
        if earlier and (not earlier.stops_the_rest(step) or earlier.answered_in == task_key()):
            continue
        if isinstance(step.body, duis.JoinCritical):
            counter = next_count(session, f"join {step.target}")
        requests[step.number] = Numbered(site.chf, site.header, step.number, counter)
        fresh.append(requests[step.number])
    store(session, fresh)
    return [requests[step.number] for step in steps]


def store(session: Session, requests: Sequence[Numbered]) -> None:
    """Insert or update these requests' rows."""
    if requests:
        session.connection().execute(_STORE, [vars(each) for each in requests])
