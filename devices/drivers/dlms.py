"""An Application Association with one device, from the client's end."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from devices.drivers.link import DeviceRefusal, Link
from devices.protocols import acse, ciphering, objects
from devices.protocols.acse import AssociationRequest, AssociationResponse
from devices.protocols.axdr import Data, expect
from devices.protocols.ciphering import Keys
from devices.protocols.octets import ProtocolError
from devices.protocols.xdlms import EXCEPTION, Member, Request, Response, Service
from domain.devices import Association, DeviceType


@dataclass(frozen=True)
class Security:
    keys: Keys
    system_title: bytes
    next_counter: Callable[[], int]
    """Never returns a number twice."""


@contextmanager
def understood() -> Iterator[None]:
    try:
        yield
    except ProtocolError as error:
        raise DeviceRefusal(f"the device's answer is not valid: {error}") from error


class Session:
    """Opens when it is made: with HLS-GMAC and ciphering if it is given `security`, and with neither if not."""

    def __init__(self, link: Link, device: DeviceType, association: Association, security: Security | None) -> None:
        self._link = link
        self._route = objects.CLIENTS[association], objects.LOGICAL_DEVICES[device]
        self._name = f"the {device}'s {association} association"
        self._security = security
        self._device_title = b""
        self._device_counter = -1
        with understood():
            if security:
                self._authenticate(security)
            else:
                self._associate(AssociationRequest(acse.INITIATE_REQUEST))

    def get(self, attribute: Member) -> Data:
        return self._request(Request(Service.GET, attribute))

    def set(self, attribute: Member, value: Data) -> None:
        self._request(Request(Service.SET, attribute, value))

    def action(self, method: Member, argument: Data) -> Data:
        return self._request(Request(Service.ACTION, method, argument))

    def close(self) -> None:
        if self._link.exchange(*self._route, acse.RELEASE_REQUEST)[0] != acse.RLRE:
            raise DeviceRefusal(f"{self._name} was not released")

    def _associate(self, request: AssociationRequest) -> AssociationResponse:
        response = AssociationResponse.decode(self._link.exchange(*self._route, request.encode()))
        if not response.accepted:
            raise DeviceRefusal(f"{self._name} was refused, with diagnostic {response.diagnostic}")
        return response

    def _authenticate(self, security: Security) -> None:
        challenge, keys, title = os.urandom(16), security.keys, security.system_title
        response = self._associate(AssociationRequest(self._protect(acse.INITIATE_REQUEST), title, challenge))
        self._device_title = response.system_title
        self._unprotect(response.initiate)
        ours = ciphering.answer_challenge(response.challenge, keys, title, security.next_counter())
        theirs = expect(self.action(objects.REPLY_TO_CHALLENGE, ours), bytes)
        if not ciphering.answers_challenge(theirs, challenge, keys, self._device_title):
            raise DeviceRefusal(f"the device did not prove that it holds the keys of {self._name}")

    def _request(self, request: Request) -> Data:
        reply = self._link.exchange(*self._route, self._protect(request.encode()))
        if reply[0] == EXCEPTION:
            raise DeviceRefusal(f"{self._name} does not allow the request")
        with understood():
            response = Response.decode(self._unprotect(reply), request)
        if response.status:
            what = f"{request.service.name} on {request.member.obis}"
            raise DeviceRefusal(f"{self._name} refused {what}, with result {response.status}")
        return response.data

    def _protect(self, apdu: bytes) -> bytes:
        if security := self._security:
            return ciphering.protect(apdu, security.keys, security.system_title, security.next_counter())
        return apdu

    def _unprotect(self, apdu: bytes) -> bytes:
        if not self._security:
            return apdu
        plain, counter = ciphering.unprotect(apdu, self._security.keys, self._device_title)
        if counter <= self._device_counter:
            raise ProtocolError("its invocation counter has been used before")
        self._device_counter = counter
        return plain
