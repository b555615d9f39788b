"""The order in which a device gets its commands, so that one that is being tried again cannot undo a later one."""

from datetime import datetime

from sqlalchemy import or_, select
from sqlalchemy.orm import Session, aliased, defer

from schemas.duis import requests as duis
from storage.tables.dsp import RequestRecord, RequestState

_BEFORE = aliased(RequestRecord)
_FOLLOWS_A_SUCCESS = select(_BEFORE.request_id).where(
    _BEFORE.request_id == RequestRecord.preceding, _BEFORE.state == RequestState.SUCCEEDED
)
_IS_FREE_TO_GO = or_(RequestRecord.preceding.is_(None), _FOLLOWS_A_SUCCESS.exists())
"""A request that waits in a sequence holds up no other, as it may be waiting for that very one."""


def line_of(session: Session, message: RequestRecord) -> list[str]:
    """Return the IDs of the requests that take turns with this one at its device, in order. The first may go."""
    variants = [variant for variant, kind in duis.OFFERED.items() if kind.takes_turns]
    if message.variant not in variants:
        return []
    waiting = select(RequestRecord).filter_by(target=message.target, state=RequestState.WAITING)
    in_line = waiting.where(RequestRecord.variant.in_(variants), _IS_FREE_TO_GO).options(defer(RequestRecord.request))
    return [each.request_id for each in sorted(session.scalars(in_line), key=_place)]


def _place(message: RequestRecord) -> tuple[datetime, str]:
    """Return a request's sort key in its line. A future-dated request joins the line at its time."""
    return max(message.received_at, message.due or message.received_at), message.counter
