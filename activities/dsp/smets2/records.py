"""Finding things in the DSP's records of SMETS2+ devices."""

from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.party import PartyActivities
from activities.duis.request_checks import Rejected
from devices.protocols.gbcs.alerts import Alert
from devices.protocols.gbcs.base import Command
from devices.protocols.gbcs.catalogue import read_alert, read_command
from devices.protocols.gbcs.cells import Usage
from devices.protocols.gbcs.messages import Heading, Message
from domain.parties import SMKI, Party
from domain.smets2 import is_second_generation
from schemas.rpc import smets2_calls
from schemas.rpc.calls import Answer, Operation, Question
from security.certificates import Certificate, CertificateError
from security.channel import Refused, Unavailable
from security.device_certificates import device_of, from_der
from storage.tables import dsp
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import SentCommand, Smets2Device


def is_smets2(session: Session, device_id: str) -> bool:
    known = select(InventoryDevice.smets_version).join(Smets2Device, Smets2Device.id == InventoryDevice.id)
    return is_second_generation(session.scalar(known.where(InventoryDevice.id == device_id)))


def enrol(session: Session, device_id: str) -> None:
    """Give a SMETS2+ device its row. One that has been in the inventory before keeps its counters."""
    if session.get(Smets2Device, device_id) is None:
        session.add(Smets2Device(id=device_id))


def store(session: Session, message: Message, request: dsp.RequestRecord | None) -> None:
    """Record a Command that is to be sent, with the request that it is for, if any."""
    originator, device_id, counter = message.heading
    sent = SentCommand(device_id=device_id, originator=originator, counter=str(counter), message=message.encode())
    if request:
        sent.request_id, sent.request = request.request_id, request.request
    session.add(sent)


def sent_under(session: Session, heading: Heading) -> SentCommand | None:
    """Return the recorded Command that has this originator, recipient and counter."""
    return session.get(SentCommand, (heading.recipient, heading.originator, str(heading.counter)))


def sent_for(session: Session, request_id: str) -> SentCommand | None:
    """Return the Command that was recorded for a request."""
    return session.scalar(select(SentCommand).where(SentCommand.request_id == request_id))


def awaited_from(session: Session, device_id: str) -> list[SentCommand]:
    """Return the Commands to a device about which an alert is still awaited."""
    awaited = select(SentCommand).where(SentCommand.device_id == device_id, SentCommand.awaited_until.is_not(None))
    return list(session.scalars(awaited))


def sender_of(sent: SentCommand) -> str:
    """Return the User whose request a Command is for, or "" for one of the DCC's own."""
    return (sent.request_id or "").partition(":")[0]


def command_in(sent: SentCommand) -> Command:
    return read_command(Message.decode(sent.message))


def last_log_of(session: Session, device_id: str) -> Alert | None:
    """Return the last alert in which a CHF or a GPF gave its Device Log."""
    device = session.get(Smets2Device, device_id)
    return read_alert(Message.decode(device.log_alert)) if device and device.log_alert else None


def ask_smki(
    station: PartyActivities, operation: Operation[Question, Answer], question: Question, now: datetime
) -> Answer:
    """Call the SMKI. It is no party, so its outage is raised as the DSP's."""
    try:
        return station.ask(operation, question, now)
    except Unavailable as error:
        raise Unavailable(Party.DSP, f"the {SMKI.upper()} does not answer") from error


def certificate_of(
    station: PartyActivities, session: Session, device_id: str, usage: Usage, now: datetime
) -> Certificate:
    """Return the valid certificate that a device is using. The SMKI is asked the first time. Raises Rejected."""
    device = session.get(Smets2Device, device_id)
    if device is None:
        raise Rejected("E1008")
    try:
        if not (device.signing_certificate and device.agreement_certificate):
            found = ask_smki(station, smets2_calls.FIND_CERTIFICATES, smets2_calls.OneDevice(device_id=device_id), now)
            device.signing_certificate = device.signing_certificate or found.signing
            device.agreement_certificate = device.agreement_certificate or found.agreement
        certificate = from_der(device.signing_certificate if usage is Usage.SIGNING else device.agreement_certificate)
        station.reference.lists().repository.confirm_validity(certificate, now)
    except (Refused, CertificateError) as error:
        raise Rejected("E1007") from error
    if device_of(certificate.x509) != device_id or usage not in certificate.usage:
        raise Rejected("E1007")
    return certificate
