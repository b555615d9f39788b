"""What the DSP's record of earlier requests says of a new one: replay, sequence, thresholds and replacement."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import and_, bindparam, func, or_, select
from sqlalchemy.orm import Session

from activities.dsp import turns
from activities.duis.request_checks import RequestCase, require
from schemas.duis import requests as duis
from schemas.payloads.workflows import RequestStanding
from storage.database import also_about
from storage.tables.dsp import RequestRecord, RequestState

OPEN = (RequestState.WAITING, RequestState.QUARANTINED)
_CLOCK_SLACK, _FURTHEST_AHEAD = timedelta(minutes=1), timedelta(days=366)
_LONGEST_SEQUENCE = 100
_EARLIER = select(RequestRecord).where(
    or_(
        RequestRecord.request_id.in_(bindparam("ids")),
        and_(
            RequestRecord.target.in_(bindparam("devices")),
            or_(RequestRecord.variant.in_(bindparam("guarded")), RequestRecord.state.in_(OPEN)),
        ),
    )
)


def may_be_sent(request: RequestRecord, now: datetime) -> bool:
    """Return whether a stored request is waiting, and its date has come. A job that is made by hand may be early."""
    is_early = request.due is not None and now < request.due - _CLOCK_SLACK
    return request.state is RequestState.WAITING and not is_early


def logged(case: RequestCase, content: bytes, state: RequestState) -> RequestRecord:
    """Make the row that records a request."""
    header = case.header
    return RequestRecord(
        request_id=header.id,
        originator=header.originator,
        target=header.target,
        counter=f"{header.counter:020d}",
        variant=header.variant,
        received_at=case.now,
        state=state,
        due=case.request.body.due if case.request.body else None,
        preceding=header.preceding and header.preceding.upper(),
        request=content,
        schedule_id=case.schedule_id,
    )


class Earlier:
    """The requests on record that bear on some new ones."""

    def __init__(self, session: Session, requests: Sequence[duis.Request]) -> None:
        wanted = {
            "ids": [each.header.id for each in requests],
            "devices": [each.header.target for each in requests if each.body and each.body.targets],
            "guarded": [each.header.variant for each in requests if each.body and each.body.guards_against_replay],
        }
        self._messages = {each.request_id: each for each in session.scalars(_EARLIER, wanted)}

    def get(self, request_id: str) -> RequestRecord | None:
        return self._messages.get(request_id)

    def add(self, message: RequestRecord) -> None:
        """Add a request that came in the same call, and is not on record yet."""
        self._messages.setdefault(message.request_id, message)

    def refuse_replay(self, case: RequestCase) -> None:
        """Refuse a request whose ID has been used, or whose counter must rise and has not (SRPD 6.1(m))."""
        header = case.header
        if case.body.guards_against_replay:
            ours = (each for each in self._like(case) if each.originator == header.originator)
            require(
                all(header.counter > int(each.counter) for each in ours if each.state is not RequestState.REFUSED),
                "E63",
            )
        require(header.id not in self._messages, "E55")

    def superseded_by(self, case: RequestCase) -> list[RequestRecord]:
        """Return the future-dated requests that this one replaces (SRPD 6.5(b)).

        A non-critical request gives way only to its own sender's next future-dated one.
        """
        stored = [each for each in self._like(case) if each.state in OPEN and each.due and each.due > case.now]
        if case.body.guards_against_replay:
            return stored
        return [each for each in stored if case.body.due and each.originator == case.header.originator]

    def _like(self, case: RequestCase) -> list[RequestRecord]:
        """Return the requests of the same variant to the same device."""
        header = case.header
        return [
            each for each in self._messages.values() if (each.target, each.variant) == (header.target, header.variant)
        ]


def standing_of(session: Session, message: RequestRecord | None) -> RequestStanding:
    """Return whether a stored request may go now, or what it is waiting for."""
    if message is None or message.state is RequestState.DELETED:
        return RequestStanding.GONE
    if message.state not in OPEN:  # After a reset. The next step only gives the result that is on record.
        return RequestStanding.READY
    if message.state is RequestState.QUARANTINED:
        return RequestStanding.QUARANTINED
    if message.preceding:
        before = session.scalar(select(RequestRecord.state).where(RequestRecord.request_id == message.preceding))
        if before is None:
            return RequestStanding.ALONE
        if before in (*OPEN, RequestState.AWAITED):
            return RequestStanding.BEHIND
    return (
        RequestStanding.IN_LINE if message.request_id in turns.line_of(session, message)[1:] else RequestStanding.READY
    )


def check_timing(session: Session, case: RequestCase) -> None:
    """Refuse a request whose date is past or too far ahead, or whose place in a sequence is impossible."""
    header, due = case.header, case.body.due
    require(due in (None, duis.NEVER) or (due and -_CLOCK_SLACK <= due - case.now <= _FURTHEST_AHEAD), "E1000")
    if not header.preceding:
        return
    require(not header.first_in_sequence, "E40")
    require(case.body.targets, "E45")
    require(header.preceding.upper().startswith(header.originator), "E41")
    earlier: str | None = header.preceding.upper()
    for _ in range(_LONGEST_SEQUENCE):
        require(earlier != header.id, "E42")
        earlier = earlier and session.scalar(select(RequestRecord.preceding).where(RequestRecord.request_id == earlier))


def passes_threshold(session: Session, case: RequestCase) -> bool:
    """Return whether a request is within its sender's Anomaly Detection Threshold (SRPD 12.4).

    The Commissioning Party's threshold is zero for all but its own requests (TMAD 3.14).
    """
    header = case.header
    if case.is_commissioning:
        return header.variant in duis.COMMISSIONING_REQUESTS
    return Allowances(session).take(case)


class Allowances:
    """The room that is left under Users' thresholds. Each is counted once, however many requests then draw on it."""

    def __init__(self, session: Session) -> None:
        self._session, self._left = session, dict[tuple[str, str], int]()

    def take(self, case: RequestCase) -> bool:
        """Count a request against its threshold, and return whether it is within it."""
        key = user_id, variant = case.header.originator, case.header.variant
        if (threshold := case.lists.thresholds.get(key)) is None:
            return True
        if key not in self._left:
            also_about(self._session, f"the threshold of {user_id} for {variant}")
            alike = select(func.count()).where(RequestRecord.originator == user_id, RequestRecord.variant == variant)
            recent = alike.where(
                RequestRecord.received_at > case.now - threshold.period, RequestRecord.state != RequestState.DELETED
            )
            self._left[key] = threshold.limit - (self._session.scalar(recent) or 0)
        self._left[key] -= 1
        return self._left[key] >= 0
