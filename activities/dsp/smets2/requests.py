"""A request about a SMETS2+ device, from the gateway to the device (SRPD 6.5(a), 7 to 9, 12, 13, 15).

A Critical request is transformed and handed back as a Pre-Command, and nothing of it is kept. The Signed Pre-Command,
like a Non-Critical request, is stored for a ServiceRequest, which sees to quarantine, dates, sequences and retries.
"""

from base64 import b64decode
from datetime import datetime, timedelta
from functools import partial

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.attempts import is_last_attempt
from activities.dsp import non_device, request_log
from activities.dsp.context import DspContext, Work
from activities.dsp.inventory import Inventory, entry
from activities.dsp.smets2 import change_of_supplier, han, records
from activities.dsp.smets2.checks import BY_HAND, BY_WAN, Smets2Case
from activities.dsp.smets2.conditions import possible_command, surroundings_of
from activities.dsp.smets2.hubs import exchange, smets2_hub_of, turn_at
from activities.dsp.smets2.reception import Reception
from activities.dsp.user_outbox import UserOutbox
from activities.duis.request_checks import Rejected, RequestCase, authenticate, require
from activities.duis.requests.smets2 import ReturnLocalResponse
from activities.duis.smets2.transform import TO_BE_TRANSFORMED, Update, transform
from devices.protocols.gbcs import messages as gbcs
from devices.protocols.gbcs.base import Command
from devices.protocols.gbcs.cells import Usage
from domain.duis_codes import ACKNOWLEDGED, SUCCESS
from domain.inventory import HUB
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.duis import responses
from schemas.duis.responses import sr
from schemas.payloads.activities import RequestTask
from schemas.payloads.workflows import RequestJob, RequestResult
from schemas.xml.parsing import Element
from security.encryption import to_base64
from storage.tables.dsp import RequestRecord, RequestState

_GBCS_VERSION = "4.2"
_SENT_AHEAD = timedelta(hours=1)
"""How long before its time a change of supplier goes to the device (SRPD 15.2)."""
_NO_HUB, _NO_ANSWER = "E20", "E21"


class Smets2Requests:
    """The DSP's handling of the requests that concern SMETS2+ devices. `Smets1Requests` has the rest."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    def consider(
        self, case: RequestCase, content: bytes, inventory: Inventory, work: Work, *, for_device: bool
    ) -> tuple[str, Element | None]:
        """Check a new request, and transform it, store it or answer it.

        Return the Response Code, and what the response is to hold. Raises Rejected.
        """
        case = Smets2Case.of(case, work.session)
        header, is_only_by_hand = case.header, case.header.command_variant in set(BY_HAND) - set(BY_WAN)
        require(bool(case.body.targets) == for_device or is_only_by_hand, "E13")
        case.check()
        require(work.session.get(RequestRecord, header.id) is None, "E55")
        request_log.check_timing(work.session, case)
        if header.command_variant == TO_BE_TRANSFORMED:
            return SUCCESS, self._pre_command(case, inventory)
        if case.body.targets:
            self._store_request(case, content, inventory, work)
            return ACKNOWLEDGED, None
        answer = self._answer_at_once(case, inventory, work)
        work.add_answered(case, content)
        return answer

    def _pre_command(self, case: Smets2Case, inventory: Inventory) -> Element:
        """Transform a Critical request into the Pre-Command that its User is to sign."""
        header = case.header
        heading = gbcs.Heading(header.originator, header.target, header.counter)
        payload = possible_command(self.context, case, inventory).message(heading).encode()
        return sr("PreCommand", sr("GBCSVersion", _GBCS_VERSION), sr("GBCSPayload", to_base64(payload)))

    def _store_request(self, case: Smets2Case, content: bytes, inventory: Inventory, work: Work) -> None:
        """Store a device request in place of any that it supersedes, and start its ServiceRequest."""
        header, body, due = case.header, case.body, _when_to_send(case.body)
        if not (due or header.preceding):  # What waits is judged by the inventory as it will be then.
            possible_command(self.context, case, inventory)
        if body.due:
            alike = select(RequestRecord).filter_by(
                target=header.target, variant=header.variant, originator=header.originator
            )
            for each in work.session.scalars(
                alike.where(RequestRecord.state.in_(request_log.OPEN), RequestRecord.due > case.now)
            ):
                work.delete(each)
        if due == duis.NEVER:
            work.session.add(request_log.logged(case, b"", RequestState.DELETED))
            return
        work.admit(case, content, passes_threshold=request_log.passes_threshold(work.session, case))  # 13.1
        work.session.get_one(RequestRecord, header.id).due = due
        job = RequestJob(request_id=header.id, due=due, policy=self.context.policy)
        self.context.services.start_workflow(workflow_types.SERVICE_REQUEST, job, job.workflow_id, replace=True)

    def _answer_at_once(self, case: Smets2Case, inventory: Inventory, work: Work) -> tuple[str, Element | None]:
        """Answer a request that goes to no device."""
        body, sender = case.body, case.header.originator
        if isinstance(body, duis.DevicePrenotification):
            _prenotify(body, case, inventory)
            return SUCCESS, None
        if isinstance(body, ReturnLocalResponse):  # Inventory Procedures 2.11
            reception = Reception(self.context, work, returned_by=sender)
            reception.take(_octets(body.message))
            reception.start_workflows()
            return SUCCESS, None
        answer = non_device.answer(self.context, case, inventory)
        if isinstance(body, duis.DecommissionDevice):
            han.tell_of_decommissioning(body.device_id, sender, inventory)
        return answer

    def send_command(self, task: RequestTask, now: datetime) -> RequestResult:
        """Make one attempt to send a request's Command. The Response, when there is one, is what ends the request."""
        with self.context.database.read() as session:
            request = session.get_one(RequestRecord, task.request_id)
        if not request_log.may_be_sent(request, now):
            return RequestResult(state=request.state)
        chf = smets2_hub_of(self.context, request.target)
        try:
            with turn_at(self.context, chf or request.target):
                problem = self._attempt(request, chf, now)
            may_pass = not (task.is_last or is_last_attempt())
        except Rejected as rejection:
            problem, may_pass = rejection.code, False
        with self.context.working(now, chf) as work:
            request = work.session.get_one(RequestRecord, task.request_id)
            if request.state is not RequestState.WAITING:
                return RequestResult(state=request.state, code=SUCCESS)
            if not may_pass:
                _give_up(request, problem, work)
            return RequestResult(state=request.state, code=problem)

    def _attempt(self, request: RequestRecord, chf: str | None, now: datetime) -> str:
        """Send the Command, and return the Response Code that applies if the request has not ended. Raises Rejected."""
        with self.context.database.read() as session:
            may_have_gone = records.sent_for(session, request.request_id) is not None
        if may_have_gone and chf and not exchange(self.context, chf, now):  # Its Response may be waiting at the hub.
            return _NO_HUB
        command = self._prepare(request, now)
        if not (command and chf) or exchange(self.context, chf, now, command):
            return _NO_ANSWER
        self._forget_the_counter(request, now)
        return _NO_HUB

    def _prepare(self, request: RequestRecord, now: datetime) -> bytes | None:
        """Check a request again, record its Command, and return that if it is to go by the WAN."""
        parsed, signer = authenticate(duis.parse_request(request.request), self.context.reference.lists())
        open_case = partial(self.context.open_case, parsed, signer)
        with self.context.database.read() as session:
            if session.get_one(RequestRecord, request.request_id).state is not RequestState.WAITING:
                return None
            plain, inventory = open_case(UserOutbox(None, now), session)
            case = Smets2Case.of(plain, session)
            _confirm_its_turn(request, session)
            case.check()
            expected, sent = (
                possible_command(self.context, case, inventory),
                records.sent_for(session, request.request_id),
            )
        message = gbcs.Message.decode(sent.message) if sent else self._signed_by_another(case, request, expected)
        with self.context.working(now, self.context.hub_for(parsed)) as work:
            stored = work.session.get_one(RequestRecord, request.request_id)
            if stored.state is not RequestState.WAITING:
                return None
            message = message or self._transform(case, open_case(work.post, work.session)[1])
            device = records.certificate_of(self.context, work.session, request.target, Usage.AGREEMENT, now)
            command = self.context.broker.command_from(message, device)
            if sent is None:
                records.store(work.session, message, stored)
                _hand_back(command, case, stored, work)
        return command if case.header.command_variant in BY_WAN else None

    def _signed_by_another(self, case: Smets2Case, request: RequestRecord, expected: Command) -> gbcs.Message | None:
        """Return the Command as the CoS Party or the User has signed it, or None if the DSP is to make it."""
        if isinstance(case.body, duis.ChangeOfSupplier):
            return change_of_supplier.have_signed(self.context, case, request.request, expected)
        return case.signed_pre_command if isinstance(case.body, duis.SignedPreCommand) else None

    def _transform(self, case: Smets2Case, inventory: Inventory) -> gbcs.Message:
        draw = partial(self.context.broker.draw, inventory.session, case.header.target, case.now)
        return self.context.broker.sign_its_own(
            transform(case.request, surroundings_of(self.context, case, inventory), draw)
        )

    def _forget_the_counter(self, request: RequestRecord, now: datetime) -> None:
        """Forget a Command of the DCC's own that nobody has, so that its next try draws a new counter.

        A later Command may reach the device before then.
        """
        has_no_copy = duis.Request.read(duis.parse_request(request.request)).header.command_variant not in BY_HAND
        with self.context.working(now, self.context.shared_hub(request.target)) as work:
            sent = records.sent_for(work.session, request.request_id)
            if sent and has_no_copy and sent.originator == self.context.broker.id:
                work.session.delete(sent)


def _when_to_send(body: duis.Body) -> datetime | None:
    """Return when a request's Command is to be sent, or None for at once.

    A device keeps a future-dated change of credentials for itself, and must be told if that is cancelled.
    """
    if not isinstance(body, Update | duis.SignedPreCommand):
        return body.due
    is_held = isinstance(body, duis.ChangeOfSupplier) and not body.only_cancels
    return body.due - _SENT_AHEAD if body.due and is_held else None


def _confirm_its_turn(request: RequestRecord, session: Session) -> None:
    """Refuse a request in a sequence unless the one before it has succeeded (SRPD 15.1(a))."""
    if request.preceding:
        before = session.scalar(select(RequestRecord.state).where(RequestRecord.request_id == request.preceding))
        require(before is RequestState.SUCCEEDED, "E43" if before else "E44")


def _hand_back(command: bytes, case: Smets2Case, request: RequestRecord, work: Work) -> None:
    """Send the User a copy of the Command, if it is to be delivered by hand (SRPD 13.2(b))."""
    if case.header.command_variant in BY_HAND:
        content = sr("LocalCommand", sr("GBCSPayload", to_base64(command)))
        work.post.send(request.originator, responses.about(request.variant, content), request.request_id)
    if case.header.command_variant not in BY_WAN:
        work.end(request, RequestState.AWAITED)


def _give_up(request: RequestRecord, code: str, work: Work) -> None:
    """End a request as failed, and send its User the alert that suits the code."""
    if code in (change_of_supplier.REFUSED_BY_THE_COS_PARTY, change_of_supplier.NOT_AS_ASKED):  # 8.3(b), 8.6(c)
        content = sr("ChangeOfSupplier", sr("ChangeOfSupplierServiceRequestID", request.request_id))
        work.post.alert(request.originator, "N26", content, request.request_id, code)
        work.end(request, RequestState.FAILED)
    else:
        work.fail(request, request.request_id, code)


def _prenotify(body: duis.DevicePrenotification, case: RequestCase, inventory: Inventory) -> None:
    """Add a SMETS2+ device, with the version of SMETS on the Central Products List (Inventory Procedures 2.6)."""
    model = body.certified_model
    require(body.device_type not in HUB, "E120204")
    require(body.device_id not in inventory.devices and body.device_id not in case.lists.barred, "E120201")
    inventory.add(entry(body.device_id, model, case.lists.certified[model], case.header.originator, case.now))
    records.enrol(inventory.session, body.device_id)


def _octets(text: str) -> bytes:
    try:
        return b64decode(text)
    except ValueError:
        raise Rejected("E081301") from None
