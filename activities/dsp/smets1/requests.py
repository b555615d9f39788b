"""Every request that concerns no SMETS2+ device, from its checks to its answer (SRPD 6, 14, 18)."""

from datetime import datetime

from sqlalchemy import select

from activities.common.attempts import is_last_attempt
from activities.dsp import device_requests, non_device, request_log
from activities.dsp.context import DspContext, Work
from activities.dsp.device_alerts import pass_on
from activities.dsp.inventory import Inventory
from activities.dsp.request_log import OPEN, Earlier
from activities.dsp.smets1.countersigning import countersign, record_response
from activities.dsp.user_outbox import UserOutbox
from activities.duis.request_checks import Rejected, RequestCase, authenticate, require
from domain.duis_codes import ACKNOWLEDGED
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.duis.responses import Summary, response
from schemas.payloads.activities import RequestTask
from schemas.payloads.workflows import RequestJob, RequestResult
from schemas.rpc import calls
from schemas.xml.parsing import Element
from storage.tables.dsp import RequestRecord, RequestState


class Smets1Requests:
    """The DSP's handling of requests to SMETS1 devices, and of those to the DCC that concern no SMETS2+ device."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    def consider(
        self, case: RequestCase, content: bytes, inventory: Inventory, work: Work, *, for_device: bool
    ) -> tuple[str, Element | None]:
        """Check a new request, and store it or answer it.

        Return the Response Code, and what the response is to hold. Raises Rejected.
        """
        request = case.request
        require(request.body is None or bool(request.body.targets) == for_device, "E13")
        case.check()
        earlier = Earlier(work.session, [request])
        earlier.refuse_replay(case)
        request_log.check_timing(work.session, case)
        if for_device:
            self._accept(case, content, inventory, earlier, work)
            return ACKNOWLEDGED, None
        answer = non_device.answer(self.context, case, inventory)
        work.add_answered(case, content)
        return answer

    def _accept(self, case: RequestCase, content: bytes, inventory: Inventory, earlier: Earlier, work: Work) -> None:
        """Store a device request in place of any that it supersedes, and start its ServiceRequest."""
        header, due = case.header, case.body.due
        if not (due or header.preceding):  # What waits is judged by the inventory as it will be then.
            device_requests.confirm_possible(case, inventory)
        for each in earlier.superseded_by(case):
            work.delete(each)
        if due == duis.NEVER:
            work.session.add(request_log.logged(case, b"", RequestState.DELETED))
            return
        work.admit(case, content, passes_threshold=request_log.passes_threshold(work.session, case))
        # Before the commit, so that no stored request lacks a workflow. One that finds no request ends at once.
        job = RequestJob(request_id=header.id, due=due, policy=self.context.policy)
        self.context.services.start_workflow(workflow_types.SERVICE_REQUEST, job, job.workflow_id, replace=True)

    def send_to_s1sp(self, task: RequestTask, now: datetime) -> RequestResult:
        """Make one attempt at a stored request: check it again, send it to the S1SP, and record the result.

        If the device is silent, the request stays waiting unless this is the last attempt.
        """
        served = calls.Served()
        with self.context.database.read() as session:
            message = session.get_one(RequestRecord, task.request_id)
            if not request_log.may_be_sent(message, now):
                return RequestResult(state=message.state)
            request, signer = authenticate(duis.parse_request(message.request), self.context.reference.lists())
            case, inventory = self.context.open_case(
                request, signer, UserOutbox(None, now), session, message.schedule_id
            )
            refusal = _check_again(message, case, inventory)
        if not refusal:
            with self.context.waiting_for_hub():
                [served] = countersign(self.context, [(case, message.request)], now)
            refusal = served.silence
        if served.silence and not (task.is_last or is_last_attempt()):
            return RequestResult(state=RequestState.WAITING, code=refusal)
        with self.context.working(now, self.context.hub_for(request)) as work:
            message = work.session.get_one(RequestRecord, task.request_id)
            if message.state in OPEN:
                if refusal:
                    work.fail(message, request.header.request_id, refusal)
                else:
                    case, inventory = self.context.open_case(
                        request, signer, work.post, work.session, message.schedule_id
                    )
                    refusal = self._finish(message, case, inventory, served, work)
                if message.state is RequestState.FAILED and case.body.guards_against_replay:
                    work.closed.append(message)  # Its sender may now send another in its place.
            pass_on(self.context, served.device_alerts, work)
            return RequestResult(state=message.state, code=refusal)

    def _finish(
        self, message: RequestRecord, case: RequestCase, inventory: Inventory, served: calls.Served, work: Work
    ) -> str:
        """Record the S1SP's answer, send it to the User, and end the request. Return the Response Code."""
        code, body = record_response(self.context, case, inventory, served)
        work.post.send(message.originator, body, message.request_id, code)
        summary = Summary.of(response(None, None, code, work.post.now, body))
        work.end(message, RequestState.SUCCEEDED if summary.succeeded else RequestState.FAILED)
        return code


def _check_again(message: RequestRecord, case: RequestCase, inventory: Inventory) -> str | None:
    """Return the Response Code that refuses a stored request now, or None if it may go to its device."""
    try:
        if message.preceding:
            state_of_preceding = select(RequestRecord.state).where(RequestRecord.request_id == message.preceding)
            before = inventory.session.scalar(state_of_preceding)
            if before is not RequestState.SUCCEEDED:
                raise Rejected("E43" if before else "E44")
        case.check()
        device_requests.confirm_possible(case, inventory)
    except Rejected as rejection:
        return rejection.code
    return None
