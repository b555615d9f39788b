"""Taking Responses and alerts from devices: is each authentic, what does it change, and whose is it (SRPD 17)."""

from datetime import timedelta

from activities.dsp.context import DspContext, Work
from activities.dsp.device_requests import pass_status_on
from activities.dsp.inventory import Inventory
from activities.dsp.smets2 import credentials, han, obligations, records
from activities.dsp.smets2.broker import Broker
from activities.dsp.smets2.records import sender_of
from activities.duis.request_checks import Rejected, require
from devices.protocols.gbcs import credentials as cs02
from devices.protocols.gbcs import electricity, gas
from devices.protocols.gbcs import han as logs
from devices.protocols.gbcs.alerts import Alert
from devices.protocols.gbcs.base import Command, Reply
from devices.protocols.gbcs.catalogue import read_alert, read_reply
from devices.protocols.gbcs.cells import Usage
from devices.protocols.gbcs.codes import CRITICAL, REFUSALS, AlertCode, UseCase
from devices.protocols.gbcs.messages import Flag, Heading, Message
from devices.protocols.octets import ProtocolError
from domain.devices import DeviceType
from domain.inventory import InventoryEvent, Status
from schemas import workflow_types
from schemas.duis import requests as duis
from schemas.duis import responses
from schemas.duis.responses import sr, xml_time
from schemas.payloads.smets2 import AwaitedAlertJob, PostCommissioningJob
from schemas.xml.parsing import Element
from security.certificates import CertificateError
from security.device_certificates import device_of, from_der
from security.encryption import to_base64
from storage.tables import dsp
from storage.tables.dsp import InventoryDevice, RequestState
from storage.tables.smets2 import SentCommand, Smets2Device

_UNREADABLE, _UNASKED, _NOT_AUTHENTIC = "E081301", "E081302", "E081303"
_ALERT_BY_WAN, _ALERT_BY_HAND = timedelta(minutes=5), timedelta(hours=48)
"""How long after a device's time to join is over we still expect the hub's alert (Inventory Procedures 4.4)."""


class Reception:
    """The taking of devices' messages in one transaction. They come over the SM WAN, or are `returned_by` a User
    (8.13).
    """

    def __init__(self, desk: DspContext, work: Work, returned_by: str | None = None) -> None:
        self._context, self._work, self._returned_by = desk, work, returned_by
        self._session, self._now, self._broker = work.session, work.post.now, Broker(desk.keys)
        self._awaited, self._commissioned = list[SentCommand](), list[str]()

    def take(self, octets: bytes) -> None:
        """Check one Response or alert, and act on it. If it raises Rejected, it has changed nothing."""
        try:
            message = Message.decode(octets)
            content = read_alert(message) if message.flag is Flag.ALERT else read_reply(message)
        except ProtocolError as error:
            raise Rejected(_UNREADABLE) from error
        require(records.is_smets2(self._session, message.heading.originator), _UNASKED)
        if isinstance(content, Alert):
            self._take_alert(message, content)
        else:
            self._take_response(message, content)

    def start_workflows(self) -> None:
        """Start the workflows that the messages call for.

        Call it before the commit, so that no record lacks its workflow. One that finds no record ends at once.
        """
        services = self._context.services
        for job in (PostCommissioningJob(device_id=each) for each in self._commissioned):
            services.start_workflow(workflow_types.POST_COMMISSIONING, job, job.workflow_id, replace=True)
        for sent in self._awaited:
            if sent.request_id and sent.awaited_until:
                wait = AwaitedAlertJob(request_id=sent.request_id, due=sent.awaited_until)
                services.start_workflow(workflow_types.AWAITED_ALERT, wait, wait.workflow_id)

    # Responses

    def _take_response(self, response: Message, reply: Reply) -> None:
        sent = records.sent_under(self._session, response.heading.answered)
        require(sent and Message.decode(sent.message).code == response.code, _UNASKED)
        assert sent
        require(self._returned_by in (None, sender_of(sent)), _UNASKED)
        if sent.answer == response.encode():  # It has come both ways.
            return
        command = records.command_in(sent)
        require(self._is_authentic(response, command), _NOT_AUTHENTIC)
        if sent.answer and Message.decode(sent.answer).code != UseCase.CRITICAL_ALERT:
            return  # Only a refusal gives way, as what was refused may have been its second delivery.
        sent.answer = response.encode()
        self._follow(sent, command, reply)
        is_for_later = isinstance(command, cs02.UpdateCredentials) and sent.awaited_until
        state = RequestState.AWAITED if is_for_later else _state_after(reply.succeeded)
        self._conclude(sent, state, sr("GBCSPayload", to_base64(sent.answer)))

    def _is_authentic(self, response: Message, command: Command) -> bool:
        """Return whether a Response is its device's own (17.6).

        A MAC for a User is that User's to check. A device signs with a new key as soon as it has that.
        """
        device_id = response.heading.originator
        if response.code not in CRITICAL:
            if response.heading.recipient != self._broker.id:
                return bool(response.mac)
            certificate = records.certificate_of(self._context, self._session, device_id, Usage.AGREEMENT, self._now)
            return response.has_mac_of(self._broker.secret_with(certificate))
        if isinstance(command, cs02.StoreCertificate) and self._may_bring_a_new_key(device_id):
            return self._is_signed_with(command.certificate, response) or self._is_signed(response)
        return self._is_signed(response)

    def _may_bring_a_new_key(self, device_id: str) -> bool:
        """Return whether the message has come from the hub or the device's supplier.

        Only they are trusted with a new key, as anyone can have a key of its own certified as a device's.
        """
        if self._returned_by is None:
            return True
        inventory = self._inventory(device_id)
        supplier = obligations.supplier_of(inventory.devices[device_id], inventory)
        return self._context.reference.lists().parties[self._returned_by].signifier == supplier

    def _is_signed_with(self, der: bytes, response: Message) -> bool:
        """Return whether this is the device's own valid certificate, and its key has signed the Response.

        Any supplier can put any certificate in a Signed Pre-Command, so it must be this very device's.
        """
        try:
            certificate = from_der(der)
            self._context.reference.lists().repository.confirm_validity(certificate, self._now)
        except CertificateError:
            return False
        is_its_own = device_of(certificate.x509) == response.heading.originator and Usage.SIGNING in certificate.usage
        return is_its_own and response.is_signed_by(certificate.public_key)

    def _follow(self, sent: SentCommand, command: Command, reply: Reply) -> None:
        """Bring the inventory into line with what the device has done."""
        request = self._request_of(sent)
        other_id = request.other_device if request else None
        inventory = self._inventory(sent.device_id, other_id)
        target, other = inventory.devices[sent.device_id], inventory.devices.get(other_id or "")
        if isinstance(reply, cs02.CredentialDetails):
            credentials.record_details(target, reply, inventory)
        elif isinstance(reply, cs02.Accepted):
            assert isinstance(command, cs02.UpdateCredentials)
            self._follow_update(sent, command, reply, inventory)
        elif isinstance(reply, logs.Restored):
            han.join(target, [entry for entry, result in reply.outcomes if not result], inventory)
        if reply.succeeded:
            match command:
                case logs.AddToHan() if other and isinstance(request, duis.UpdateHanDeviceLog):
                    han.whitelist(target, other, request.add.import_mpxn if request.add else None, inventory)
                    slack = _ALERT_BY_HAND if self._returned_by else _ALERT_BY_WAN
                    sent.awaited_until = self._now + timedelta(seconds=command.seconds) + slack
                    self._awaited.append(sent)
                    han.follow_earlier_log(target, other, inventory)
                case logs.RemoveFromHan() if other:
                    han.lose(other, inventory)
                case logs.RestoreHan() if other:
                    han.move_han(other, target, command.log, sender_of(sent), inventory)
                case logs.RestoreGpfLog() if other:
                    han.tell_of_restoration(other, target, sender_of(sent), inventory)
                case logs.Join():
                    han.join(target, [command.other], inventory)
                case logs.Unjoin():  # Inventory Procedures 6.1
                    target.joined_to = tuple(each for each in target.joined_to if each != command.device_id)
                case electricity.SetElectricityClock() | gas.SetGasClock() if not self._returned_by:  # 4.14
                    inventory.change(target, InventoryEvent.COMMISSIONED)
                    pass_status_on(target, inventory)
                case cs02.StoreCertificate():
                    credentials.record_certificate(target, command.certificate, inventory, self._context.journal)
        self._begin_obligations(inventory)

    def _follow_update(
        self, sent: SentCommand, command: cs02.UpdateCredentials, reply: cs02.Accepted, inventory: Inventory
    ) -> None:
        """Record a change of credentials that a device has made, or await one that it has kept for later.

        A device keeps one future-dated Command of each kind, so a new one takes the place of the last.
        """
        if reply.execution:
            device = inventory.devices[sent.device_id]
            credentials.record_execution(device, command, reply.execution, sender_of(sent), inventory)
            return
        for earlier in records.awaited_from(self._session, sent.device_id):
            if Message.decode(earlier.message).code == command.code:
                earlier.awaited_until = None
                self._work.end(self._session.get_one(dsp.RequestRecord, earlier.request_id), RequestState.DELETED)
        if command.at != cs02.NEVER:
            sent.awaited_until = command.at
            self._awaited.append(sent)

    # Alerts

    def _take_alert(self, message: Message, alert: Alert) -> None:
        require(self._is_signed(message), _NOT_AUTHENTIC)
        inventory = self._inventory(message.heading.originator)
        device = inventory.devices[message.heading.originator]
        if alert.execution:
            self._take_execution(message, alert, alert.execution, inventory)
        elif alert.han_log or alert.gpf_log is not None:
            self._take_log(message, alert, inventory)
        elif alert.code == AlertCode.ON_THE_WAN:
            self._take_first_message(device, inventory)
        else:
            told = self._end_what_it_refuses(message, alert)
            self._pass_on(message, alert, device, inventory, but=told)

    def _take_first_message(self, hub: InventoryDevice, inventory: Inventory) -> None:
        """Commission a hub that says that it is on the WAN (Inventory Procedures 4.1, 4.2).

        A message that is brought by hand shows nothing of the WAN.
        """
        is_waiting = hub.status in (Status.PENDING, Status.INSTALLED_NOT_COMMISSIONED)
        if hub.device_type is DeviceType.CHF and is_waiting and not self._returned_by:
            inventory.change(hub, InventoryEvent.COMMISSIONED)
            for gpf in inventory.at_hub(hub.id, DeviceType.GPF):
                inventory.change(gpf, InventoryEvent.HEARD)
            self._begin_obligations(inventory)

    def _take_log(self, message: Message, alert: Alert, inventory: Inventory) -> None:
        """Keep a device's latest Device Log (Inventory Procedures 8.1). One that has been overtaken is passed over."""
        device = inventory.devices[message.heading.originator]
        record = self._session.get_one(Smets2Device, device.id)
        if record.log_alert and Message.decode(record.log_alert).heading.counter >= message.heading.counter:
            return
        record.log_alert = message.encode()
        if alert.han_log and device.device_type is DeviceType.CHF:
            han.follow_log(device, alert.han_log, inventory)

    def _take_execution(self, message: Message, alert: Alert, execution: cs02.Execution, inventory: Inventory) -> None:
        """Record that a device has carried out a future-dated Command, and end its request."""
        device_id, originator, _ = message.heading
        sent = records.sent_under(self._session, Heading(originator, device_id, execution.counter))
        command = records.command_in(sent) if sent else None
        require(sent and isinstance(command, cs02.UpdateCredentials), _UNASKED)
        assert sent
        assert isinstance(command, cs02.UpdateCredentials)
        if sent.answer == message.encode():
            return
        sent.answer, sent.awaited_until = message.encode(), None
        credentials.record_execution(inventory.devices[device_id], command, execution, sender_of(sent), inventory)
        parts = sr("FutureDatedAlertCode", f"{alert.code:04X}"), sr("GBCSPayload", to_base64(sent.answer))
        content = sr(
            "FutureDatedDeviceAlertMessage", *parts, sr("InstructionNumber", 1), sr("TotalCommandInstructions", 1)
        )
        self._conclude(sent, _state_after(execution.succeeded), content)

    def _end_what_it_refuses(self, message: Message, alert: Alert) -> str | None:
        """Fail the request whose Command this alert refuses, as no Response will come, and return its sender.

        The alert names the Command by its Supplementary Remote Party.
        """
        if alert.code not in REFUSALS or (about := message.supplement) is None:
            return None
        sent = records.sent_under(self._session, Heading(about.party, message.heading.originator, about.counter))
        if sent is None or sent.answer:
            return None
        sent.answer = message.encode()
        if sent.request_id:
            self._work.post.send(sender_of(sent), _device_alert(message, alert), sent.request_id)
            self._work.end(self._session.get_one(dsp.RequestRecord, sent.request_id), RequestState.FAILED)
        return sender_of(sent)

    def _pass_on(
        self, message: Message, alert: Alert, device: InventoryDevice, inventory: Inventory, but: str | None
    ) -> None:
        """Send an alert to its Users (17.1, 17.2). One that is addressed to the DCC goes to the Responsible
        Suppliers.
        """
        post, code = self._work.post, f"{alert.code:04X}"
        recipient, parties = message.heading.recipient, self._context.reference.lists().parties
        users = [recipient] if recipient in parties else han.users_of(device, ("supplier",), inventory)
        other = message.supplement.party if message.supplement else None
        if other in parties and other not in users:
            users.append(other)
        for user_id in (each for each in users if each != but):
            if device.device_type is DeviceType.CHF:
                parts = sr("CommsHubDeviceID", device.id), sr("AlertCode", code), sr("TimeStamp", xml_time(alert.time))
                post.alert(user_id, "N62", sr("CommsHubAlert", *parts))
            elif device.device_type is DeviceType.PPMID:
                parts = sr("DeviceID", device.id), sr("DeviceAlertCode", code), sr("Timestamp", xml_time(alert.time))
                post.alert(user_id, "N39", sr("PPMIDAlert", *parts))
            else:
                post.send(user_id, _device_alert(message, alert))

    # Both

    def _is_signed(self, message: Message) -> bool:
        device_id = message.heading.originator
        certificate = records.certificate_of(self._context, self._session, device_id, Usage.SIGNING, self._now)
        return message.is_signed_by(certificate.public_key)

    def _conclude(self, sent: SentCommand, state: RequestState, content: Element) -> None:
        """End a Command's request, and send its User the answer unless that User has just returned it."""
        if sent.request_id:
            request = self._session.get_one(dsp.RequestRecord, sent.request_id)
            if request.originator != self._returned_by:
                self._work.post.send(request.originator, responses.about(request.variant, content), sent.request_id)
            self._work.end(request, state)

    def _request_of(self, sent: SentCommand) -> duis.Body | None:
        return duis.Request.read(duis.parse_request(sent.request)).body if sent.request else None

    def _inventory(self, *device_ids: str | None) -> Inventory:
        return Inventory(self._session, self._context.reference, self._work.post, device_ids)

    def _begin_obligations(self, inventory: Inventory) -> None:
        within = self._context.services.home.settings.post_commissioning_within
        self._commissioned += obligations.begin_for_the_newly_commissioned(inventory, within)


def _state_after(succeeded: bool) -> RequestState:
    return RequestState.SUCCEEDED if succeeded else RequestState.FAILED


def _device_alert(message: Message, alert: Alert) -> Element:
    payload = sr("GBCSPayload", to_base64(message.encode()))
    return sr("DeviceAlertMessage", sr("AlertCode", f"{alert.code:04X}"), payload)
