"""What the DSP's record of earlier requests says of a new one: replay, sequence, thresholds and replacement."""

from datetime import timedelta

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.request_checks import Case, require
from schemas import duis
from storage.tables.dsp import Message, RequestState

OPEN = (RequestState.WAITING, RequestState.QUARANTINED)
_CLOCK_SLACK, _FURTHEST_AHEAD = timedelta(minutes=1), timedelta(days=366)
_LONGEST_SEQUENCE = 100


def logged(case: Case, content: bytes, state: RequestState) -> Message:
    header = case.header
    return Message(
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
    )


def refuse_replay(session: Session, case: Case) -> None:
    """SRPD 6.1(m)."""
    header = case.header
    if case.body.guards_against_replay:
        alike = (
            Message.target == header.target,
            Message.variant == header.variant,
            Message.originator == header.originator,
        )
        last = session.scalar(select(func.max(Message.counter)).where(*alike, Message.state != RequestState.REFUSED))
        require(last is None or header.counter > int(last), "E63")


def check_timing(session: Session, case: Case) -> None:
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
        earlier = earlier and session.scalar(select(Message.preceding).where(Message.request_id == earlier))


def passes_threshold(session: Session, case: Case) -> bool:
    """SRPD 12.4. The Commissioning Party's threshold is zero for all but its own requests (TMAD 3.14)."""
    header = case.header
    if case.is_commissioning:
        return header.variant in duis.COMMISSIONING_REQUESTS
    if (threshold := case.lists.thresholds.get((header.originator, header.variant))) is None:
        return True
    alike = select(func.count()).where(Message.originator == header.originator, Message.variant == header.variant)
    recent = alike.where(Message.received_at > case.now - threshold.period, Message.state != RequestState.DELETED)
    return (session.scalar(recent) or 0) + 1 <= threshold.limit


def superseded(session: Session, case: Case) -> list[Message]:
    """SRPD 6.5(b). A non-critical request gives way only to its own sender's next future-dated one."""
    header, is_critical = case.header, case.body.guards_against_replay
    if not isinstance(case.body, duis.FutureDated) or not (is_critical or case.body.due):
        return []
    stored = select(Message).where(Message.target == header.target, Message.variant == header.variant)
    found = session.scalars(stored.where(Message.state.in_(OPEN), Message.due > case.now))
    return [each for each in found if is_critical or each.originator == header.originator]
