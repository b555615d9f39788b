"""What all of the DSP's activities share: its transactions, its view of the inventory, and its lines to hubs."""

from collections.abc import Iterable, Iterator, Set
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property

from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from activities.common.party import PartyActivities, WorkerContext
from activities.dsp import request_log, turns
from activities.dsp.inventory import Inventory
from activities.dsp.schedule_journal import journal_schedules
from activities.dsp.smets2.broker import Broker
from activities.dsp.user_outbox import UserOutbox
from activities.duis.request_checks import RequestCase
from devices.drivers.lines import Lines
from domain.parties import MESSAGE_SIGNERS, Party
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.duis import responses
from schemas.duis.responses import sr
from schemas.payloads.workflows import DeliveryJob, RequestJob
from security.certificates import Certificate
from security.signatures import Signer
from storage.tables.dsp import InventoryDevice, RequestRecord, RequestState

_HUBS = select(InventoryDevice.chf).where(InventoryDevice.id.in_(bindparam("ids")))
_ALERTS = {"E20": "N12", "E21": "N13", "E31": "N11", "E43": "N14", "E44": "N15"}


class Work:
    """One transaction of the DSP's, with the workflows to wake and the messages to send once it is committed."""

    def __init__(self, session: Session, now: datetime) -> None:
        self.session, self.post, self.ended = session, UserOutbox(session, now), list[str]()
        self.closed: list[RequestRecord] = []
        """The requests that were not carried out, and that a restore must not have carried out after all."""

    def admit(self, case: RequestCase, content: bytes, *, passes_threshold: bool) -> None:
        """Store a device request for its ServiceRequest, in quarantine if it breaches a threshold (SRPD 12.2)."""
        header, state = case.header, RequestState.WAITING if passes_threshold else RequestState.QUARANTINED
        self.session.add(request_log.logged(case, content, state))
        if not passes_threshold:
            event = sr("QuarantineEventRef", int(case.now.timestamp()))
            breach = sr("ADUserThresholdBreach", sr("RequestID", header.request_id), event)
            self.post.alert(header.originator, "N46", sr("QuarantinedRequest", breach), header.id)

    def add_answered(self, case: RequestCase, content: bytes) -> None:
        """Log a request that the DSP has answered at once."""
        self.session.add(message := request_log.logged(case, content, RequestState.SUCCEEDED))
        self.end(message, RequestState.SUCCEEDED)

    def fail(self, message: RequestRecord, request_id: str, code: str) -> None:
        """End a request as failed, and send its User the alert. `request_id` is as that User spelt it."""
        schedule = responses.optional("DSPScheduleID", message.schedule_id)
        failure = sr("CommandFailure", sr("CommandRequestID", request_id), schedule, sr("DeviceID", message.target))
        self.post.alert(message.originator, _ALERTS.get(code, "N7"), failure, message.request_id, code)
        self.end(message, RequestState.FAILED)

    def end(self, message: RequestRecord, state: RequestState) -> None:
        """Give a request its new state, and note the requests that were waiting for it, so that they are woken."""
        message.state = state
        if state is RequestState.DELETED:
            message.request = b""
            self.closed.append(message)
        waiting = select(RequestRecord.request_id).where(RequestRecord.preceding == message.request_id)
        self.ended += self.session.scalars(waiting.where(RequestRecord.state.in_(request_log.OPEN)))
        self.ended += turns.line_of(self.session, message)[:1]

    def delete(self, message: RequestRecord) -> None:
        """End a request as deleted, and have its own workflow woken too."""
        self.end(message, RequestState.DELETED)
        self.ended.append(message.request_id)


def hub_of(case: RequestCase) -> str:
    """Return the ID of the hub of the device that a request is about, or "" if there is none."""
    return (case.subject.chf or "") if case.subject else ""


class DspContext(PartyActivities):
    """The context that each class of the DSP's activities is given."""

    party = Party.DSP

    def __init__(self, services: WorkerContext, name: str | None = None) -> None:
        super().__init__(services, name)
        settings = services.home.settings
        self.lines = Lines(max(settings.hubs_at_once_for_users, settings.at_once(self.name)))

    @contextmanager
    def waiting_for_hub(self) -> Iterator[None]:
        """Count the block as one of the connections to hubs that the DSP may have open at once.

        If the hub is slow, the worker then frees this activity's slot for another.
        """
        line = self.lines.take(for_an_activity=True)
        try:
            with line.waiting():
                yield
        finally:
            line.hang_up()

    @property
    def signer(self) -> Signer:
        """The key and certificate with which the DSP signs its messages."""
        return self.keys.signer(MESSAGE_SIGNERS[self.party])

    @cached_property
    def broker(self) -> Broker:
        """The Access Control Broker, which authorises each Command to a SMETS2+ device."""
        return Broker(self.keys)

    @contextmanager
    def working(self, now: datetime, hub: str | None = None) -> Iterator[Work]:
        """Yield a transaction. Once it is committed, journal it, wake waiting requests and start deliveries.

        With `hub`, it may run beside other homes' transactions. If a crash loses the signals, a waiting request looks
        again by itself, and the upkeep starts the deliveries.
        """
        with self.database.write(hub) as session:
            yield (work := Work(session, now))
        for message in work.closed:
            self.journal.add_row(message, 1)
        journal_schedules(session, self.journal)
        for request_id in work.ended:
            self.services.signal_workflow(RequestJob(request_id=request_id).workflow_id, workflow_types.LOOK_AGAIN)
        self.send_post(work.post.users, work.post.had_none)

    def shared_hub(self, *device_ids: str | None) -> str | None:
        """Return the hub that these devices are all at, if there is one. Work on them then waits for no other
        home's.
        """
        named = list({each for each in device_ids if each})
        hubs: list[str | None] = [chf for (chf,) in self.database.rows(_HUBS, ids=named)]
        return hubs[0] if len(hubs) == len(named) and len(set(hubs)) == 1 else None

    def hub_for(self, request: duis.Request) -> str | None:
        """Return the one hub that a request touches.

        Return None if it may touch more than one home, as one to the DCC itself or one in a sequence may.
        """
        header, body = request.header, request.body
        if body is None or not body.targets or header.preceding:
            return None
        return self.shared_hub(header.target, body.other_device)

    def send_post(self, users: Set[str], had_none: Set[str] = frozenset()) -> None:
        """Start a Delivery workflow for each of these Users that has a URL, and signal those that had nothing waiting.

        A running Delivery goes on while any message waits, so later messages need no signal. Temporal allows a run only
        10,000.
        """
        parties = self.reference.lists().parties
        for job in (DeliveryJob(user_id=each) for each in users if each in parties and parties[each].url):
            signal = workflow_types.POSTED if job.user_id in had_none else None
            self.services.start_workflow(workflow_types.DELIVERY, job, job.workflow_id, signal)

    def inventory_for(self, requests: Iterable[duis.Request], post: UserOutbox, session: Session) -> Inventory:
        """Load the devices that these requests name, and the others at their hubs."""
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
        """Return a request ready to be checked, and the part of the inventory that it concerns."""
        inventory = self.inventory_for([request], post, session)
        devices = inventory.extract(with_migrated=True)
        return RequestCase(request, signer, devices, self.reference, post.now, schedule_id), inventory

    def home_of(self, device_id: str, now: datetime) -> Inventory:
        """Load a device and the others at its hub. They are only to be read."""
        with self.database.read() as session:
            return Inventory(session, self.reference, UserOutbox(None, now), [device_id])
