"""Readable descriptions of APDUs, for the probe's trace.

They show each APDU in the clear, as a probe neither sends a key nor asks for one.
"""

from devices.protocols import acse, axdr, ciphering, xdlms
from devices.protocols.axdr import Data
from devices.protocols.initiate import Terms
from devices.protocols.octets import ProtocolError, Reader
from devices.protocols.xdlms import AccessResult, Request, Response, Service

_ANSWERS = {xdlms.Request(each, xdlms.Member(0, "", 0)).response_head()[0]: each for each in Service}
_NAMES = {
    acse.RLRQ: "release request",
    acse.RLRE: "release response",
    xdlms.EXCEPTION: "exception response",
    xdlms.SERVICE_ERROR: "confirmed service error",
    xdlms.EVENT_NOTIFICATION: "event-notification",
}
_NORMAL = b"\x01"


def describe(apdu: bytes) -> str:
    try:
        return _describe(apdu)
    except ProtocolError as error:
        return f"{len(apdu)} bytes that cannot be read, as {error}: {apdu.hex()}"


def _describe(apdu: bytes) -> str:
    reader = Reader(apdu)
    tag = reader.number()
    if tag == acse.AARQ:
        request = acse.AssociationRequest.decode(apdu)
        if request.challenge:
            return f"AARQ: HLS-GMAC and ciphering, system title {request.system_title.hex()}"
        return f"AARQ: no security, {_terms(Terms.of_request(request.initiate))}"
    if tag == acse.AARE:
        return f"AARE: {_verdict(acse.AssociationResponse.decode(apdu))}"
    if tag == xdlms.DATA_NOTIFICATION:
        reader.take(4)
        reader.counted()
        return f"data-notification: {_value(axdr.decode(reader))}"
    if tag in tuple(Service) or tag in _ANSWERS:
        return _service(apdu)
    if ciphering.is_ciphered(apdu):
        return f"{len(apdu)} bytes, ciphered for another association"
    return f"{_NAMES.get(tag, f'unknown service {tag:#x}')}: {apdu[1:].hex()}"


def _verdict(response: acse.AssociationResponse) -> str:
    if not response.accepted:
        return f"rejected{' for now' * response.is_transient}, diagnostic {response.diagnostic}"
    if response.challenge:
        return f"accepted if we answer its challenge, system title {response.system_title.hex()}"
    return f"accepted, {_terms(Terms.of_response(response.initiate))}"


def _terms(terms: Terms) -> str:
    return f"up to {terms.largest_apdu} bytes, {terms.conformance.name}"


def _service(apdu: bytes) -> str:
    service = _ANSWERS.get(apdu[0])
    if apdu[1:2] != _NORMAL:
        name = f"{service.name} response" if service else Service(apdu[0]).name
        return f"{name}, block transfer: {apdu[3:].hex()}"
    if service is None:
        request = Request.decode(apdu)
        member, argument = request.member, "" if request.data is None else f": {_value(request.data)}"
        return f"{request.service.name} class {member.class_id}, {member.obis}, number {member.number}{argument}"
    invoke_id = Reader(apdu[2:]).number()
    response = Response.decode(apdu, Request(service, xdlms.Member(0, "", 0), invoke_id=invoke_id))
    result = (
        AccessResult(response.status).name.lower()
        if response.status in tuple(AccessResult)
        else f"result {response.status}"
    )
    return f"{service.name} response: {result if response.status else _value(response.data)}"


def _value(data: Data) -> str:
    if isinstance(data, list | tuple):
        items = ", ".join(map(_value, data))
        return f"[{items}]" if isinstance(data, list) else f"({items})"
    if isinstance(data, bytes):
        return repr(data.decode()) if data.isascii() and data.decode().isprintable() else data.hex()
    return "null" if data is None else str(data)
