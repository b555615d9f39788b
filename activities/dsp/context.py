"""Taking a DUIS request: the same checks for everyone, then the inventory or the S1SP (SRPD 6, 14, 17, 18)."""

from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from datetime import datetime
from itertools import groupby

from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from activities.common.party import PartyActivities, WorkerContext
from activities.dsp import device_requests, non_device, request_log, turns
from activities.dsp.inventory import Inventory
from activities.dsp.request_log import Earlier
from activities.dsp.schedule_journal import journal_schedules
from activities.dsp.user_outbox import UserOutbox
from activities.duis.request_checks import Rejected, RequestCase, authenticate, require
from activities.duis.requests.definition import NonDeviceRequest
from devices.drivers.lines import Lines
from domain.checks import StepFailed
from domain.duis_codes import ACKNOWLEDGED, SUCCESS
from domain.parties import MESSAGE_SIGNERS, Party
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.duis import responses
from schemas.duis.responses import Summary, sr
from schemas.payloads.workflows import DeliveryJob, RequestJob
from schemas.rpc import calls
from schemas.xml.parsing import Element, XmlError, parse
from security.authentication import authenticate_duis
from security.certificates import Certificate
from security.channel import Unavailable
from security.signatures import Signer, sign
from storage.tables.dsp import InventoryDevice, MigratedDevice, RequestRecord, RequestState

_S1SPS = select(MigratedDevice.chf, MigratedDevice.s1sp).where(MigratedDevice.chf.in_(bindparam("hubs")))
_HUBS = select(InventoryDevice.chf).where(InventoryDevice.id.in_(bindparam("ids")))
_ALERTS = {"E20": "N12", "E21": "N13", "E31": "N11", "E43": "N14", "E44": "N15"}


class Work:
    """One transaction, and whom to wake once it is committed."""

    def __init__(self, session: Session, now: datetime) -> None:
        self.session, self.post, self.ended = session, UserOutbox(session, now), list[str]()
        self.closed: list[RequestRecord] = []
        """Requests that were not carried out, and that a restore must not have carried out after all."""

    def admit(self, case: RequestCase, content: bytes, *, passes_threshold: bool) -> None:
        """Store a device request, for a ServiceRequest to see to (SRPD 12.2)."""
        header, state = case.header, RequestState.WAITING if passes_threshold else RequestState.QUARANTINED
        self.session.add(request_log.logged(case, content, state))
        if not passes_threshold:
            event = sr("QuarantineEventRef", int(case.now.timestamp()))
            breach = sr("ADUserThresholdBreach", sr("RequestID", header.request_id), event)
            self.post.alert(header.originator, "N46", sr("QuarantinedRequest", breach), header.id)

    def add_answered(self, case: RequestCase, content: bytes) -> None:
        self.session.add(message := request_log.logged(case, content, RequestState.SUCCEEDED))
        self.end(message, RequestState.SUCCEEDED)

    def fail(self, message: RequestRecord, request_id: str, code: str) -> None:
        """`request_id` is as its User spelt it."""
        schedule = responses.optional("DSPScheduleID", message.schedule_id)
        failure = sr("CommandFailure", sr("CommandRequestID", request_id), schedule, sr("DeviceID", message.target))
        self.post.alert(message.originator, _ALERTS.get(code, "N7"), failure, message.request_id, code)
        self.end(message, RequestState.FAILED)

    def end(self, message: RequestRecord, state: RequestState) -> None:
        message.state = state
        if state is RequestState.DELETED:
            message.request = b""
            self.closed.append(message)
        waiting = select(RequestRecord.request_id).where(RequestRecord.preceding == message.request_id)
        self.ended += self.session.scalars(waiting.where(RequestRecord.state.in_(request_log.OPEN)))
        self.ended += turns.line_of(self.session, message)[:1]

    def delete(self, message: RequestRecord) -> None:
        self.end(message, RequestState.DELETED)
        self.ended.append(message.request_id)


def hub_of(case: RequestCase) -> str:
    return (case.subject.chf or "") if case.subject else ""


class DspContext(PartyActivities):
    """What the DSP's desks share: its transactions, its checks of a request, and its post to Users."""

    party = Party.DSP

    def __init__(self, services: WorkerContext, name: str | None = None) -> None:
        super().__init__(services, name)
        settings = services.home.settings
        self.lines = Lines(max(settings.hubs_at_once_for_users, settings.at_once(self.name)))

    @contextmanager
    def waiting_for_hub(self) -> Iterator[None]:
        """If this takes long, the worker takes another activity meanwhile."""
        line = self.lines.take(for_an_activity=True)
        try:
            with line.waiting():
                yield
        finally:
            line.hang_up()

    @property
    def signer(self) -> Signer:
        return self.keys.signer(MESSAGE_SIGNERS[self.party])

    @contextmanager
    def working(self, now: datetime, hub: str | None = None) -> Iterator[Work]:
        """If a crash loses these signals, a waiting request looks again by itself, and the upkeep sends the post."""
        with self.database.write(hub) as session:
            yield (work := Work(session, now))
        for message in work.closed:
            self.journal.add_row(message, 1)
        journal_schedules(session, self.journal)
        for request_id in work.ended:
            self.services.signal_workflow(RequestJob(request_id=request_id).workflow_id, workflow_types.LOOK_AGAIN)
        self.send_post(work.post.users, work.post.had_none)

    def shared_hub(self, *device_ids: str | None) -> str | None:
        """The one that they are all at, if there is one. Work on them then waits for no other home's."""
        named = list({each for each in device_ids if each})
        hubs: list[str | None] = [chf for (chf,) in self.database.rows(_HUBS, ids=named)]
        return hubs[0] if len(hubs) == len(named) and len(set(hubs)) == 1 else None

    def hub_for(self, request: duis.Request) -> str | None:
        """None if it may touch more than one home, as one to the DCC itself or one in a sequence may."""
        header, body = request.header, request.body
        if body is None or not body.targets or header.preceding:
            return None
        return self.shared_hub(header.target, body.other_device)

    def send_post(self, users: Set[str], had_none: Set[str] = frozenset()) -> None:
        """A Delivery goes on while anything waits, so only a first message needs one of a run's 10,000 signals."""
        parties = self.reference.lists().parties
        for job in (DeliveryJob(user_id=each) for each in users if each in parties and parties[each].url):
            signal = workflow_types.POSTED if job.user_id in had_none else None
            self.services.start_workflow(workflow_types.DELIVERY, job, job.workflow_id, signal)

    def inventory_for(self, requests: Iterable[duis.Request], post: UserOutbox, session: Session) -> Inventory:
        named = (
            device
            for each in requests
            for device in (each.header.target, each.body.other_device if each.body else None)
        )
        return Inventory(session, self.reference, post, named)

    def open_case(
        self,
        request: duis.Request,
        signer: Certificate | None,
        post: UserOutbox,
        session: Session,
        schedule_id: int | None = None,
    ) -> tuple[RequestCase, Inventory]:
        inventory = self.inventory_for([request], post, session)
        devices = inventory.extract(with_migrated=True)
        return RequestCase(request, signer, devices, self.reference, post.now, schedule_id), inventory

    def take(self, content: bytes, now: datetime, *, for_device: bool) -> bytes:
        """From the gateway. A device request is acknowledged, and a ServiceRequest sees to it. Raises XmlError."""
        request, signer = authenticate(duis.parse_request(content), self.reference.lists())
        if len(content) > (request.body or duis.Body).largest:
            raise XmlError("it is too large for a request of its kind")
        try:
            with self.working(now, self.hub_for(request)) as work:
                case, inventory = self.open_case(request, signer, work.post, work.session)
                code, result = self.consider(case, content, inventory, work, for_device=for_device)
        except Rejected as rejection:
            code, result = rejection.code, None
        if code == ACKNOWLEDGED and self.journal.is_kept:
            with self.database.read() as session:
                self.journal.add_row(session.get_one(RequestRecord, request.header.id), 0)
        return sign(responses.answer(request.header, code, now, result), self.signer)

    def consider(
        self, case: RequestCase, content: bytes, inventory: Inventory, work: Work, *, for_device: bool
    ) -> tuple[str, Element | None]:
        """Return the Response Code, and what the response is to hold. Raises Rejected."""
        request = case.request
        require(request.body is None or bool(request.body.targets) == for_device, "E13")
        case.check()
        (earlier := Earlier(work.session, [request])).refuse_replay(case)
        request_log.check_timing(work.session, case)
        if for_device:
            self._accept(case, content, inventory, earlier, work)
            return ACKNOWLEDGED, None
        answer = self._answer(case, inventory)
        work.add_answered(case, content)
        return answer

    def countersign(
        self,
        cases: Sequence[tuple[RequestCase, bytes]],
        now: datetime,
        operation: calls.Operation[calls.InOrder, calls.ServedRequests] = calls.SERVE,
    ) -> tuple[calls.Served, ...]:
        """The signature on the call is the countersignature (SRPD 14). It covers the extracts of the inventory too."""
        s1sps, results = self._s1sps_of(case for case, _ in cases), list[calls.Served]()
        for s1sp, its_own in groupby(cases, lambda each: s1sps.get(hub_of(each[0]), Party.S1SP)):
            asked = tuple(
                calls.Countersigned(xml=xml, devices=tuple(case.devices.values()), schedule_id=case.schedule_id)
                for case, xml in its_own
            )
            results += self.ask(operation.at(s1sp), calls.InOrder(requests=asked), now).results
            if not results[-1].as_expected:
                break
        return tuple(results)

    def _s1sps_of(self, cases: Iterable[RequestCase]) -> dict[str, str]:
        """By hub. It is the one that added the hub, whichever has the hub's group now."""
        return dict(self.database.rows(_S1SPS, hubs=list({hub_of(case) for case in cases})))

    def record(self, case: RequestCase, inventory: Inventory, served: calls.Served) -> tuple[str, Element]:
        """Act on what the S1SP has signed. Return the Response Code and the body for the sender (SRPD 17.3)."""
        assert served.xml
        root = self._from_s1sp(served.xml, case.now)
        for user_id, alert in served.alerts.items():
            inventory.post.alert(
                user_id, "N56" if b"UTRN>" in alert else "N55", sr("S1SPAlertDSP", self._from_s1sp(alert, case.now))
            )
        summary = Summary.of(root)
        if summary.s1sp_alert:
            is_utrn = root.find("{*}UTRN") is not None
            return SUCCESS if is_utrn else "E62", responses.dcc_alert(
                "N56" if is_utrn else "N55",
                sr("S1SPAlertDSP", root, responses.optional("DSPScheduleID", case.schedule_id)),
            )
        if summary.succeeded:
            device_requests.record_success(case, inventory, on_han=served.on_han, response=root)
        return SUCCESS, responses.around_smets1_response(case.header, root, case.schedule_id)

    def _from_s1sp(self, content: bytes, now: datetime) -> Element:
        try:
            authenticate_duis(root := parse(content), self.reference.lists().repository, now)
        except (XmlError, StepFailed) as error:
            raise Unavailable(Party.S1SP, f"its response is not authentic: {error}") from error
        return root

    def _answer(self, case: RequestCase, inventory: Inventory) -> tuple[str, Element | None]:
        if not isinstance(case.body, NonDeviceRequest):
            return SUCCESS, non_device.carry_out(case, inventory)
        answer = case.body.answer(case, inventory)
        if answer.start:  # Before the commit, as in `_accept`.
            self.services.start_workflow(*answer.start)
        return answer.code, answer.content

    def _accept(self, case: RequestCase, content: bytes, inventory: Inventory, earlier: Earlier, work: Work) -> None:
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
        job = RequestJob(request_id=header.id, due=due, policy=self.policy)
        self.services.start_workflow(workflow_types.SERVICE_REQUEST, job, job.workflow_id, replace=True)
