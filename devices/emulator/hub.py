"""One connection to an emulated hub: the server's end of each Application Association on it."""

import os
from dataclasses import dataclass
from datetime import datetime

from devices.emulator.cosem import NoReply, Objects
from devices.emulator.estate import Site
from devices.emulator.state import Device
from devices.protocols import acse, ciphering, objects
from devices.protocols.acse import AssociationRequest, AssociationResponse, Diagnostic
from devices.protocols.ciphering import Keys
from devices.protocols.octets import ProtocolError
from devices.protocols.wrapper import Frame
from devices.protocols.xdlms import NOT_ALLOWED, Request, Response, Service, Status
from domain.devices import Association, DeviceType
from domain.identifiers import eui64_to_bytes

_DEVICES = {port: kind for kind, port in objects.LOGICAL_DEVICES.items()}
_ASSOCIATIONS = {port: association for association, port in objects.CLIENTS.items()}


@dataclass
class _Secured:
    """An association under High Level Security. It keeps the keys that it was opened with."""

    device: Device
    association: Association
    keys: Keys
    request: AssociationRequest
    challenge: bytes
    authenticated: bool = False

    def unprotect(self, apdu: bytes) -> bytes:
        plain, counter = ciphering.unprotect(apdu, self.keys, self.request.system_title)
        if counter <= self.device.client_counters[self.association]:
            raise ProtocolError("the invocation counter has been used before")
        self.device.client_counters[self.association] = counter
        return plain

    def protect(self, apdu: bytes) -> bytes:
        return ciphering.protect(apdu, self.keys, eui64_to_bytes(self.device.id), self._next_counter())

    def authenticate(self, request: Request) -> Response:
        asked = request.service is Service.ACTION and request.member == objects.REPLY_TO_CHALLENGE
        answer = request.data if asked and isinstance(request.data, bytes) else b""
        if not ciphering.answers_challenge(answer, self.challenge, self.keys, self.request.system_title):
            return Response(Status.DENIED)
        self.authenticated = True
        title = eui64_to_bytes(self.device.id)
        return Response(data=ciphering.answer_challenge(self.request.challenge, self.keys, title, self._next_counter()))

    def _next_counter(self) -> int:
        self.device.own_counter += 1
        return self.device.own_counter


class HubConnection:
    def __init__(self, site: Site, now: datetime) -> None:
        self._site, self._now = site, now
        self._open: dict[tuple[DeviceType, Association], _Secured | None] = {}

    def answer(self, frame: Frame) -> Frame | None:
        """None means silence. A change is on the disk before its answer is given."""
        kind, association = _DEVICES.get(frame.destination), _ASSOCIATIONS.get(frame.source)
        if kind is None or association is None or kind not in self._site.home.devices:
            return None
        with self._site.lock:
            try:
                reply = self._reply(kind, association, frame.apdu)
            except ProtocolError:
                reply = NOT_ALLOWED
            except NoReply:
                return None
        return Frame(frame.destination, frame.source, reply)

    def _reply(self, kind: DeviceType, association: Association, apdu: bytes) -> bytes:
        if apdu[0] == acse.AARQ:
            return self._associate(kind, association, apdu).encode()
        if apdu[0] == acse.RLRQ:
            self._open.pop((kind, association), None)
            return acse.RELEASE_RESPONSE
        if (kind, association) not in self._open:
            return NOT_ALLOWED
        secured = self._open[kind, association]
        request = Request.decode(secured.unprotect(apdu) if secured else apdu)
        if secured and not secured.authenticated:
            return secured.protect(secured.authenticate(request).encode(request))
        served = Objects(self._site.home, kind, association, authenticated=bool(secured), now=self._now)
        try:
            reply = served.serve(request).encode(request)
            return secured.protect(reply) if secured else reply
        finally:
            if request.service is not Service.GET:
                self._site.save()

    def _associate(self, kind: DeviceType, association: Association, apdu: bytes) -> AssociationResponse:
        self._open.pop((kind, association), None)
        device = self._site.home.devices[kind]
        keys = device.secrets.associations.get(association)
        try:
            request = AssociationRequest.decode(apdu)
            if not request.challenge:
                if association is not Association.PUBLIC and (association is not Association.G or keys is None):
                    return AssociationResponse(False, Diagnostic.AUTHENTICATION_REQUIRED)
                self._open[kind, association] = None
                return AssociationResponse(True, initiate=acse.INITIATE_RESPONSE)
            if keys is None:
                return AssociationResponse(False, Diagnostic.NO_REASON_GIVEN)
            secured = _Secured(device, association, keys, request, os.urandom(16))
            secured.unprotect(request.initiate)
        except ProtocolError:
            return AssociationResponse(False, Diagnostic.AUTHENTICATION_FAILURE)
        self._open[kind, association] = secured
        initiate, title = secured.protect(acse.INITIATE_RESPONSE), eui64_to_bytes(device.id)
        return AssociationResponse(True, Diagnostic.AUTHENTICATION_REQUIRED, initiate, title, secured.challenge)
