"""Ending schedules when their device or their supplier goes. Each one's User is told."""

from collections.abc import Iterable, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.dsp.user_outbox import UserOutbox
from schemas.duis.responses import sr
from storage.tables.dsp import Schedule

WITHDRAWN, DECOMMISSIONED, SUPPLIER_CHANGED = "N5", "N6", "N17"


def schedules_on(session: Session, device_ids: Iterable[str]) -> Sequence[Schedule]:
    return session.scalars(select(Schedule).where(Schedule.device_id.in_(device_ids)).order_by(Schedule.id)).all()


def end_schedules(session: Session, post: UserOutbox, schedules: Iterable[Schedule], alert: str) -> None:
    """Delete schedules, and send each one's User this alert."""
    for each in schedules:
        session.delete(each)
        removal = sr("DSPScheduleRemoval", sr("DeviceID", each.device_id), sr("DSPScheduleID", each.id))
        post.alert(each.user_id, alert, removal)
