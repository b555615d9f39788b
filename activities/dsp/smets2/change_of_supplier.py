"""The DSP's dealings with the CoS Party (SRPD 8.1(a), 8.3 to 8.6). Neither can change a device's supplier alone."""

from activities.common.party import PartyActivities
from activities.dsp.smets2.checks import Smets2Case
from activities.duis.request_checks import Rejected
from devices.protocols.gbcs.base import Command
from devices.protocols.gbcs.catalogue import read_command
from devices.protocols.gbcs.messages import Message
from devices.protocols.octets import ProtocolError
from domain.parties import Role
from schemas.rpc import smets2_calls
from schemas.rpc.smets2_calls import RejectedChange, SignedChange, SignedRequest
from security.certificates import CertificateError
from security.channel import Refused

REFUSED_BY_THE_COS_PARTY, NOT_AS_ASKED = "E062303", "E062304"


def have_signed(station: PartyActivities, case: Smets2Case, request: bytes, expected: Command) -> Message:
    """Have the CoS Party sign a change of supplier, and return its Command if that is as was asked.

    `case` has just passed its checks, and `expected` is the DSP's own Transform of it. Raises Rejected.
    """
    try:
        signed = station.ask(smets2_calls.CHANGE_SUPPLIER, SignedRequest(xml=request), case.now)
    except Refused as refusal:
        raise Rejected(REFUSED_BY_THE_COS_PARTY) from refusal
    message = _authentic(signed, case)
    if reason := _why_not(signed, message, case, expected):
        station.ask(smets2_calls.CHANGE_REJECTED, RejectedChange(request_id=case.header.id, reason=reason), case.now)
        raise Rejected(NOT_AS_ASKED)
    return message


def _authentic(signed: SignedChange, case: Smets2Case) -> Message:
    """Return the message if the CoS Party has signed it (8.4(c)). If this check fails, the CoS Party is not told."""
    repository = case.lists.repository
    try:
        message, signer = Message.decode(signed.pre_command), repository.get(signed.signer)
        is_cos_party = repository.role_of(signer) is Role.TRANSITIONAL_COS
        if is_cos_party and message.heading.originator == signer.entity and message.is_signed_by(signer.public_key):
            return message
    except (ProtocolError, CertificateError):
        pass
    raise Rejected(NOT_AS_ASKED)


def _why_not(signed: SignedChange, message: Message, case: Smets2Case, expected: Command) -> str | None:
    """Return why the signed Command cannot be sent, or None if it can.

    8.4(a), (e) and (f) hold for the request's certificates, so they hold for a payload that has just those.
    """
    repository = case.lists.repository
    try:
        repository.confirm_validity(repository.get(signed.signer), case.now)  # (d)
        if message.heading.recipient != case.header.target:  # (b)
            return "it is for another device"
        return None if read_command(message) == expected else "it differs from the request"
    except (ProtocolError, CertificateError) as error:
        return str(error)
