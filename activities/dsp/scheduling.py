"""Making the requests that Users' schedules call for (SRPD 18.1(d)(iv)(C) and (D))."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from lxml import etree
from sqlalchemy import delete, func, select
from temporalio import activity

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.dsp import request_log
from activities.dsp.context import DspContext, Work
from activities.dsp.schedule_ends import SUPPLIER_CHANGED, end_schedules
from activities.duis.request_checks import RequestCase
from activities.duis.requests.schedules import CreateSchedule
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.payloads.services import SCHEDULER, ScheduledRequests
from schemas.payloads.workflows import RequestJob
from storage.tables.dsp import InventoryDevice, RequestRecord, RequestState, Schedule

_AT_ONCE = 100
_WAIT_FOR_ROOM = timedelta(seconds=5)
_FIRST_COUNTER, _DAYS = 10**19, 10**6
"""A request's counter is the first, plus its schedule's ID in millions, plus the number of its day."""
_KEPT_FOR = timedelta(days=35)
_IS_SCHEDULED = RequestRecord.schedule_id.is_not(None)


class ScheduleActivities:
    """The Scheduler's activity, which makes the requests that Users' schedules call for.

    A schedule is a row, with the time of its next run. Each run is a ServiceRequest, like any User's.
    """

    def __init__(self, context: DspContext) -> None:
        self.context = context

    # A retry starts a workflow for every scheduled request that is open, however many are in quarantine.
    @party_activity(name="issue_scheduled_requests", timeout=Timeout.BULK)
    def issue_scheduled_requests(self, _: None) -> ScheduledRequests:
        """Make some of the requests that are due, and start their workflows.

        Only so many are open at once, so that an outage builds no flood.
        """
        now, most_open = started(), self.context.services.home.settings.duis.scheduled_at_once
        with self.context.working(now) as work:
            session = work.session
            open_now = session.scalar(
                select(func.count()).where(_IS_SCHEDULED, RequestRecord.state == RequestState.WAITING)
            )
            room = max(0, min(_AT_ONCE, most_open - (open_now or 0)))
            due = session.scalars(
                select(Schedule).where(Schedule.next_at <= now).order_by(Schedule.next_at).limit(room)
            )
            ids = self._issue(self._without_the_departed(due.all(), work), work)
            next_at = session.scalar(select(func.min(Schedule.next_at)))
        for request_id in ids if activity.info().attempt == 1 else self._open_requests():
            job = RequestJob(request_id=request_id, policy=self.context.policy)
            self.context.services.start_workflow(workflow_types.SERVICE_REQUEST, job, job.workflow_id)
        if next_at and room < _AT_ONCE:
            next_at = max(next_at, now + _WAIT_FOR_ROOM)
        return ScheduledRequests(issued=len(ids), next_at=next_at)

    def _open_requests(self) -> Sequence[str]:
        """Return every open scheduled request. An earlier attempt may have stored some and not started them."""
        with self.context.database.read() as session:
            unended = select(RequestRecord.request_id).where(_IS_SCHEDULED, RequestRecord.state.in_(request_log.OPEN))
            return session.scalars(unended).all()

    def _without_the_departed(self, due: Sequence[Schedule], work: Work) -> list[Schedule]:
        """End each schedule whose User has lost the device, and return the rest.

        A schedule ends when the Registration Data names another party, whether or not a 6.23 has come.
        """
        named = InventoryDevice.id.in_([each.device_id for each in due])
        points = dict(work.session.execute(select(InventoryDevice.id, InventoryDevice.mpxn).where(named)).all())
        registrations, parties = (
            self.context.reference.registrations(points.values()),
            self.context.reference.lists().parties,
        )
        staying = []
        for each in due:
            user, row = parties.get(each.user_id), registrations.on(points.get(each.device_id), each.next_at.date())
            if user and row and user.signifier not in (row.supplier, row.network_operator):
                end_schedules(work.session, work.post, [each], SUPPLIER_CHANGED)
            else:
                staying.append(each)
        return staying

    def _issue(self, due: Sequence[Schedule], work: Work) -> list[str]:
        """Store each schedule's request, and return the new requests' IDs.

        Each schedule moves on by one run, so that after an outage none is missed.
        """
        ids, allowances = [], request_log.Allowances(work.session)
        for schedule in due:
            terms, run = CreateSchedule.of(schedule), schedule.next_at
            counter = _FIRST_COUNTER + schedule.id * _DAYS + run.toordinal()
            root = duis.write_request(schedule.user_id, schedule.device_id, counter, terms.request_at(run))
            case = RequestCase(duis.Request.read(root), None, {}, self.context.reference, work.post.now, schedule.id)
            if work.session.get(RequestRecord, case.header.id) is None:
                work.admit(case, etree.tostring(root), passes_threshold=allowances.take(case))
                ids.append(case.header.id)
            if next_run := terms.run_after(run):
                schedule.next_at = next_run
            else:  # Not as a deletion for the journal, as a restore may lose its last runs.
                work.session.execute(delete(Schedule).where(Schedule.id == schedule.id))
        return ids


def look_after_schedules(context: DspContext, now: datetime) -> None:
    """Forget old runs, and wake the Scheduler. It may have been lost, or a restore may have lost its signal."""
    has_ended = RequestRecord.state.in_((RequestState.SUCCEEDED, RequestState.FAILED, RequestState.DELETED))
    with context.database.write() as session:
        session.execute(
            delete(RequestRecord).where(_IS_SCHEDULED, has_ended, RequestRecord.received_at < now - _KEPT_FOR)
        )
        is_needed = session.scalar(select(Schedule.id).limit(1)) is not None
    if is_needed:
        context.services.start_workflow(workflow_types.SCHEDULER, None, SCHEDULER, workflow_types.LOOK_AGAIN)
