"""A User's part: checking, correlating and signing a Pre-Command (SRPD 3), and reading what a device has said."""

from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from activities.duis.request_checks import Rejected
from activities.duis.smets2.transform import CRITICAL_REQUESTS, TO_BE_TRANSFORMED, TransformContext, command_for
from devices.protocols.gbcs import han
from devices.protocols.gbcs.base import Command, Reply
from devices.protocols.gbcs.catalogue import read_alert, read_command, read_reply
from devices.protocols.gbcs.cells import Usage
from devices.protocols.gbcs.codes import REFUSALS, DeviceKind
from devices.protocols.gbcs.electricity import ProtectedRegisters
from devices.protocols.gbcs.messages import Flag, Heading, Message
from devices.protocols.octets import ProtocolError
from domain.checks import StepFailed
from schemas.duis import requests as duis
from schemas.xml.parsing import Element, XmlError, parse
from security.authentication import authenticate_duis
from security.certificates import CertificateError, Repository
from security.device_certificates import device_of, from_der
from security.private_keys import EllipticKey

_PRE_COMMAND = "{*}Body/{*}ResponseMessage/{*}PreCommand/{*}GBCSPayload"
SENT, RETURNED, SENT_AND_RETURNED = duis.SignedPreCommand.command_variants


class NotSigned(Exception):
    """The refusal to sign a Pre-Command that is not the DCC's, or is not what was asked for."""


def command_variant_for(body: duis.Body) -> int:
    """Return the Command Variant for a request that is to go by the WAN."""
    if not body.targets:
        return body.command_variants[0]
    return TO_BE_TRANSFORMED if body.variant in CRITICAL_REQUESTS else 1


def is_pre_command(response: bytes) -> bool:
    return parse(response).find(_PRE_COMMAND) is not None


def sign_pre_command(
    request: duis.Request, response: bytes, repository: Repository, now: datetime, key: EllipticKey, way: int = SENT
) -> Element:
    """Return the Signed Pre-Command, which still needs its XML signature. Raises NotSigned."""
    try:
        root = authenticate_duis(parse(response), repository, now).root  # 3.1(a), (b)
    except (XmlError, StepFailed) as error:
        raise NotSigned(f"it is not authentic: {error}") from error
    message = correlate(request, root.findtext(_PRE_COMMAND, ""), now)
    header, body = request.header, request.body
    assert body
    signed = duis.SignedPreCommand(execution_time=body.due, payload=b64encode(message.signed(key).encode()).decode())
    return duis.write_message(header.model_copy(update={"command_variant": way}), signed)


def correlate(request: duis.Request, pre_command: str, now: datetime) -> Message:
    """Return the Pre-Command's message, if it is what the request asked for (3.1(c)). Raises NotSigned.

    We transform the request for ourselves, and must get the same octets.
    """
    header, body = request.header, request.body
    if body is None or header.variant not in CRITICAL_REQUESTS:
        raise NotSigned("the request is not one that has a Pre-Command")
    try:
        message = Message.decode(b64decode(pre_command))
        around = _as_it_says(read_command(message), now)
    except (ValueError, ProtocolError, CertificateError) as error:
        raise NotSigned(f"it cannot be read: {error}") from error
    heading = Heading(header.originator, header.target, header.counter)
    if message.heading != heading:
        raise NotSigned("its originator, its target or its counter differs from the request's")
    for target in DeviceKind:  # A request does not say what kind of device it is for.
        with suppress(Rejected):
            if command_for(body, replace(around, target=target)).message(heading) == message:
                return message
    raise NotSigned("its payload differs from the request")


def _as_it_says(command: Command, now: datetime) -> TransformContext:
    """Take from a Command what a User cannot know.

    A join has two things from the inventory: the other device's kind, and its certificate.
    """
    around = TransformContext(DeviceKind.ESME, now)
    if not isinstance(command, han.Join):
        return around
    if command.method is han.Method.C:
        certificate = from_der(command.certificate)
        if device_of(certificate.x509) != command.other.device_id or Usage.AGREEMENT not in certificate.usage:
            raise NotSigned("its certificate is not the other device's for key agreement")
    return replace(around, other=command.other.kind, other_certificate=command.certificate)


class Said(NamedTuple):
    """The meaning of a device's Response or alert."""

    succeeded: bool
    words: str
    reply: Reply | None = None
    alert_code: str | None = None


def said_in(response: Element, secret_for: Callable[[Heading], bytes | None] = lambda heading: None) -> Said | None:
    """Return what a SMETS2+ device says in a DUIS response, or None if that has nothing from one.

    With the recipient's secret, we check a MAC and decrypt.
    """
    payload = response.findtext(".//{*}GBCSPayload")
    return None if payload is None else said_by(payload, secret_for)


def said_by(payload: str, secret_for: Callable[[Heading], bytes | None]) -> Said | None:
    """Return what a GBCS message in Base64 says, or None if it is a Command."""
    try:
        message = Message.decode(b64decode(payload))
        if message.flag is Flag.COMMAND:
            return None
        if message.flag is Flag.ALERT:
            alert = read_alert(message)
            has_failed = alert.code in REFUSALS or (alert.execution and not alert.execution.succeeded)
            return Said(not has_failed, str(alert.execution or ""), alert_code=f"{alert.code:04X}")
        return _replied(message, secret_for(message.heading) if message.mac else None)
    except (ValueError, ProtocolError):
        return Said(False, "something that cannot be read")


def _replied(message: Message, secret: bytes | None) -> Said:
    reply = read_reply(message)
    if secret and not message.has_mac_of(secret):
        return Said(False, "something whose MAC is not for your key")
    if secret and isinstance(reply, ProtectedRegisters) and reply.succeeded:
        return Said(True, str(reply.open(secret, message.heading)), reply)
    return Said(reply.succeeded, str(reply), reply)
