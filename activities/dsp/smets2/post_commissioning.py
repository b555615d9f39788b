"""The DCC's own duties after a device is commissioned, and its watch on the supplier's (Inventory Procedures 5)."""

from contextlib import suppress
from datetime import datetime

from sqlalchemy import select

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.dsp.context import DspContext
from activities.dsp.inventory import Inventory
from activities.dsp.smets2 import obligations, records, reports
from activities.dsp.smets2.hubs import exchange, smets2_hub_of, turn_at
from activities.duis.request_checks import Rejected
from devices.protocols.gbcs import credentials
from devices.protocols.gbcs.base import Command, Reply
from devices.protocols.gbcs.catalogue import read_reply
from devices.protocols.gbcs.cells import Cell, RemoteRole, Usage
from devices.protocols.gbcs.messages import Flag, Heading, Message
from domain.inventory import Status
from domain.smets2 import Obligation
from schemas import workflow_types
from schemas.payloads.smets2 import AwaitedAlertJob, Outstanding, PostCommissioningJob
from schemas.rpc import smets2_calls
from security.channel import Refused
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import Obligations, SentCommand

_KEYS = {Obligation.SIGNING_KEY: Usage.SIGNING, Obligation.AGREEMENT_KEY: Usage.AGREEMENT}
_INTERROGATION = credentials.ProvideDetails((RemoteRole.RECOVERY, RemoteRole.NETWORK_OPERATOR))
_WATCHED = (Status.COMMISSIONED, Status.SUSPENDED)


def _still_owed(left: Outstanding) -> str | None:
    """Return why another attempt is needed, or None if the DCC has met its own obligations."""
    return f"the DCC still owes the device: {', '.join(left.of_the_dcc)}" if left.of_the_dcc else None


class PostCommissioningActivities:
    """The activities that meet the DCC's obligations to a newly commissioned device, and report those not met.

    They only send Commands. What counts as met is decided as the Responses are taken, as for a supplier's.
    """

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @retried_if(_still_owed)
    @party_activity(name="meet_obligations", timeout=Timeout.DEVICES)
    def meet_obligations(self, device_id: str) -> Outstanding:
        """Make one attempt at the DCC's own obligations to a device, and return what is still outstanding."""
        now = started()
        _update(self.context, device_id, now)
        chf = smets2_hub_of(self.context, device_id)
        if chf and self._is_commissioned(chf):  # SRPD 13.2(a)
            with turn_at(self.context, chf), suppress(Rejected, Refused):
                if _outstanding(self.context, device_id).of_the_dcc and exchange(self.context, chf, now):
                    for obligation in _outstanding(self.context, device_id).of_the_dcc:
                        self._meet(obligation, device_id, chf, now)
        return _outstanding(self.context, device_id)

    @party_activity(name="report_obligations", timeout=Timeout.BULK)
    def report_obligations(self, device_id: str) -> Outstanding:
        """Return what is outstanding now that a device's time is up.

        Its supplier is given the day's report again, now that the device is in it.
        """
        now = started()
        supplier = _update(self.context, device_id, now)
        if supplier:
            reports.deliver_to(self.context, supplier, now)
        return _outstanding(self.context, device_id)

    def _is_commissioned(self, chf: str) -> bool:
        with self.context.database.read() as session:
            return session.get_one(InventoryDevice, chf).status is Status.COMMISSIONED

    def _meet(self, obligation: Obligation, device_id: str, chf: str, now: datetime) -> None:
        """Send the Commands that meet one obligation."""
        if obligation is Obligation.RECOVERY_CELL:
            self._order(_INTERROGATION, device_id, chf, now)
        elif obligation is Obligation.CERTIFICATE_REPLACED:
            self._order(self._own_certificate_again(), device_id, chf, now)
        else:
            request = self._order(credentials.IssueCredentials(_KEYS[obligation]), device_id, chf, now)
            if isinstance(request, credentials.SigningRequest):
                issued = records.ask_smki(self.context, smets2_calls.CERTIFY, smets2_calls.Der(octets=request.der), now)
                self._order(credentials.StoreCertificate(issued.octets), device_id, chf, now)

    def _own_certificate_again(self) -> Command:
        """Make the Command that replaces the broker's certificate with itself, as 5.1(b) allows.

        It shows that the hub can follow a path to its root.
        """
        certificate, *issuers, _ = self.context.reference.lists().repository.chain(self.context.broker.certificate)
        replacement, path = (Cell.BROKER_SIGNING, certificate.der), tuple(each.der for each in issuers)
        return credentials.UpdateCredentials(
            credentials.ReplacementMode.BROKER_BY_BROKER, (replacement,), path, credentials.Floors()
        )

    def _order(self, command: Command, device_id: str, chf: str, now: datetime) -> Reply | None:
        """Send a Command of the DCC's own, and return its reply, or None if no Response comes."""
        with self.context.database.write(chf) as session:
            originator, counter = self.context.broker.draw(session, device_id, now)
            message = self.context.broker.sign_its_own(command.message(Heading(originator, device_id, counter)))
            records.store(session, message, None)
            device = records.certificate_of(self.context, session, device_id, Usage.AGREEMENT, now)
        exchange(self.context, chf, now, self.context.broker.command_from(message, device))
        with self.context.database.read() as session:
            sent = records.sent_under(session, message.heading)
        answer = Message.decode(sent.answer) if sent and sent.answer else None
        return read_reply(answer) if answer and answer.flag is Flag.RESPONSE else None


def look_after_smets2(context: DspContext, now: datetime) -> None:
    """Update the overdue devices (5.5), start any lost workflow again, and deliver the reports that are due."""
    with context.database.read() as session:
        open_rows = select(Obligations.device_id, Obligations.due).where(Obligations.cleared_at.is_(None))
        watched = session.execute(open_rows.where(Obligations.due.is_not(None))).all()
        awaited = select(SentCommand.request_id, SentCommand.awaited_until).where(SentCommand.awaited_until < now)
        late = session.execute(awaited).all()
    for device_id, due in watched:
        if due and due <= now:
            _update(context, device_id, now)
        elif _outstanding(context, device_id).of_the_dcc:
            job = PostCommissioningJob(device_id=device_id)
            context.services.start_workflow(workflow_types.POST_COMMISSIONING, job, job.workflow_id)
    for wait in (AwaitedAlertJob(request_id=request_id, due=due) for request_id, due in late):
        context.services.start_workflow(workflow_types.AWAITED_ALERT, wait, wait.workflow_id)
    reports.deliver_what_is_due(context, now)


def _update(context: DspContext, device_id: str, now: datetime) -> str | None:
    """Bring a device's row of obligations up to date, and return its supplier if it is still watched."""
    with context.working(now) as work:  # This also waits for the transaction that has commissioned it.
        row = work.session.get(Obligations, device_id)
        if row is None or row.due is None or row.cleared_at:
            return None
        inventory = Inventory(work.session, context.reference, work.post, [device_id])
        device = inventory.devices.get(device_id)
        if device is None or device.status not in _WATCHED:
            row.cleared_at = now
            return None
        row.supplier = obligations.supplier_of(device, inventory)
        return row.supplier


def _outstanding(context: DspContext, device_id: str) -> Outstanding:
    """Return the obligations to a device that the DCC and its supplier have still to meet."""
    with context.database.read() as session:
        row = session.get(Obligations, device_id)
    if row is None or row.due is None or row.cleared_at:
        return Outstanding(due=row.due if row else None)
    is_wrong = row.has_wrong_recovery_cell
    ours = tuple(each for each in row.unmet if each.is_the_dccs(row.device_type) and not is_wrong)
    theirs = tuple(each for each in row.unmet if not each.is_the_dccs(row.device_type))
    return Outstanding(due=row.due, of_the_dcc=ours, of_the_supplier=theirs, must_be_replaced=is_wrong)
