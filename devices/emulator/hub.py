"""One connection to an emulated hub: the server's end of each Application Association on it."""

import os
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from devices.emulator.cosem import NoReply, Objects
from devices.emulator.estate import OpenHome
from devices.emulator.state import EmulatedDevice, Habit
from devices.profiles import layout_of
from devices.protocols import acse, axdr, blocks, ciphering, objects, xdlms
from devices.protocols.acse import AssociationRequest, AssociationResponse, Diagnostic
from devices.protocols.ciphering import Keys
from devices.protocols.initiate import Conformance, Terms
from devices.protocols.octets import ProtocolError
from devices.protocols.wrapper import LARGEST_APDU, Frame
from devices.protocols.xdlms import NOT_ALLOWED, AccessResult, Request, Response, Service
from domain.devices import Association, DeviceType
from domain.identifiers import eui64_to_bytes

_SMALLEST_MESSAGES, _SMALL_BLOCK, _BLOCK_HEAD = 128, 8, 12
_COUNTER_JUMP = 5000
_PRIORITY_AND_CLASS = 0xC0


class _StaleCounter(ProtocolError):
    """The client has used an invocation counter that is not above its last."""


@dataclass
class _Secured:
    """An association under High Level Security. It keeps the keys that it was opened with."""

    device: EmulatedDevice
    association: Association
    keys: Keys
    request: AssociationRequest
    challenge: bytes
    authenticated: bool = False

    def unprotect(self, apdu: bytes) -> bytes:
        plain, counter = ciphering.unprotect(apdu, self.keys, self.request.system_title)
        if counter <= self.device.client_counters[self.association]:
            raise _StaleCounter("the invocation counter has been used before")
        self.device.client_counters[self.association] = counter
        return plain

    def protect(self, apdu: bytes, *, general: bool = False) -> bytes:
        title = eui64_to_bytes(self.device.id)
        return ciphering.protect(apdu, self.keys, title, self._next_counter(), general=general)

    def authenticate(self, request: Request) -> Response:
        asked = request.service is Service.ACTION and request.member == objects.REPLY_TO_CHALLENGE
        answer = request.data if asked and isinstance(request.data, bytes) else b""
        if not ciphering.answers_challenge(answer, self.challenge, self.keys, self.request.system_title):
            return Response(AccessResult.DENIED)
        self.authenticated = True
        title = eui64_to_bytes(self.device.id)
        return Response(data=ciphering.answer_challenge(self.request.challenge, self.keys, title, self._next_counter()))

    def _next_counter(self) -> int:
        self.device.own_counter += 1
        return self.device.own_counter


@dataclass
class _Open:
    """The state of one open association."""

    kind: DeviceType
    association: Association
    secured: _Secured | None
    answerer: blocks.Answerer
    has_pushed: bool = False


@dataclass
class _Busy:
    """The state of a hub with the `busy` habit, which puts each request off once."""

    put_off: set[tuple[object, ...]] = field(default_factory=set)

    def is_first_try(self, opened: _Open, request: Request) -> bool:
        key = (opened.kind, opened.association, request.service, request.member)
        self.put_off ^= {key}
        return key in self.put_off


class HubConnection:
    """The hub's end of one connection, which answers frames for every device in the home."""

    def __init__(self, site: OpenHome, now: datetime) -> None:
        self._site, self._now, self._habits = site, now, site.home.faults.habits
        self._profile, self._busy = site.home.profile, _Busy()
        self._layout = layout_of(self._profile)
        self._devices = {address: kind for kind, address in self._profile.logical_devices.items()}
        self._associations = {address: each for each, address in self._profile.clients.items()}
        self._largest = _SMALLEST_MESSAGES if Habit.SMALL_BLOCKS in self._habits else LARGEST_APDU
        self._open: dict[tuple[DeviceType, Association], _Open] = {}
        if Habit.COUNTER_JUMPS in self._habits:
            with site.lock:
                for counters in (each.client_counters for each in site.home.devices.values()):
                    counters.update({association: count + _COUNTER_JUMP for association, count in counters.items()})

    def answer(self, frame: Frame) -> Frame | None:
        """Return the answer to a frame, without any notification, or None for silence."""
        return next(reversed(self.answers(frame)), None)

    def answers(self, frame: Frame) -> list[Frame]:
        """Return the frames that reply to this one: any notification, and then the answer.

        A change is on the disk before its answer is given.
        """
        kind, association = self._devices.get(frame.destination), self._associations.get(frame.source)
        if kind is None or association is None or kind not in self._site.home.devices:
            return []
        with self._site.lock:
            try:
                replies = self._replies(kind, association, frame.apdu)
            except _StaleCounter:
                replies = [] if Habit.COUNTER_JUMPS in self._habits else [NOT_ALLOWED]
            except ProtocolError:
                replies = [NOT_ALLOWED]
            except NoReply:
                replies = []
        return [Frame(frame.destination, frame.source, each) for each in replies]

    def _replies(self, kind: DeviceType, association: Association, apdu: bytes) -> list[bytes]:
        if not 0 < len(apdu) <= self._largest:
            raise ProtocolError("the message is too long")
        if apdu[0] == acse.AARQ:
            return [self._associate(kind, association, apdu).encode()]
        if apdu[0] == acse.RLRQ:
            self._open.pop((kind, association), None)
            return [acse.RELEASE_RESPONSE]
        if (opened := self._open.get((kind, association))) is None:
            return [NOT_ALLOWED]
        secured = opened.secured
        if secured and self._profile.general_ciphering and apdu[0] != ciphering.GENERAL:
            raise ProtocolError("this model takes only general-glo-ciphering")
        pushes = self._pushes(opened)
        reply = opened.answerer.answer(secured.unprotect(apdu) if secured else apdu, partial(self._serve, opened))
        if Habit.OWN_INVOKE_BITS in self._habits:
            reply = reply[:2] + bytes([reply[2] ^ _PRIORITY_AND_CLASS]) + reply[3:]
        is_general = Habit.GENERAL_CIPHERING in self._habits
        return [*pushes, secured.protect(reply, general=is_general) if secured else reply]

    def _pushes(self, opened: _Open) -> list[bytes]:
        if Habit.PUSHES not in self._habits or opened.has_pushed:
            return []
        opened.has_pushed = True
        push = xdlms.data_notification((eui64_to_bytes(self._site.home.devices[opened.kind].id), 0))
        return [opened.secured.protect(push, general=True) if opened.secured else push]

    def _serve(self, opened: _Open, asked: Request) -> Response:
        if Habit.BUSY in self._habits and self._busy.is_first_try(opened, asked):
            return Response(AccessResult.TEMPORARY_FAILURE)
        if (member := self._layout.meant_by(asked.member)) is None:
            return Response(AccessResult.UNDEFINED)
        wanted = self._layout.written(member, asked.data)
        if isinstance(wanted, axdr.Typed) and wanted.type != asked.data_type:
            return Response(AccessResult.TYPE_UNMATCHED)
        request, secured = replace(asked, member=member), opened.secured
        if secured and not secured.authenticated:
            return secured.authenticate(request)
        served = Objects(self._site, opened.kind, opened.association, authenticated=bool(secured), now=self._now)
        try:
            response = served.serve(request)
        finally:
            if request.service is not Service.GET and member != objects.IMAGE_BLOCK:  # A block has a file of its own.
                self._site.save()
        return replace(response, data=self._layout.written(member, response.data))

    def _associate(self, kind: DeviceType, association: Association, apdu: bytes) -> AssociationResponse:
        self._open.pop((kind, association), None)
        device, secured = self._site.home.devices[kind], None
        keys = device.secrets.associations.get(association)
        try:
            request = AssociationRequest.decode(apdu)
            if request.challenge and keys is None:
                return AssociationResponse(False, Diagnostic.NO_REASON_GIVEN)
            if request.challenge and keys:
                secured = _Secured(device, association, keys, request, os.urandom(16))
            elif association is not Association.PUBLIC and (association is not Association.G or keys is None):
                return AssociationResponse(False, Diagnostic.AUTHENTICATION_REQUIRED)
            proposed = Terms.of_request(secured.unprotect(request.initiate) if secured else request.initiate)
        except ProtocolError as error:
            if isinstance(error, _StaleCounter) and Habit.COUNTER_JUMPS in self._habits:
                raise
            return AssociationResponse(False, Diagnostic.AUTHENTICATION_FAILURE)
        self._open[kind, association] = _Open(kind, association, secured, blocks.Answerer(self._block_size(proposed)))
        agreed = Terms(proposed.conformance, self._largest).as_response()
        if secured is None:
            return AssociationResponse(True, initiate=agreed)
        title = eui64_to_bytes(device.id)
        return AssociationResponse(
            True, Diagnostic.AUTHENTICATION_REQUIRED, secured.protect(agreed), title, secured.challenge
        )

    def _block_size(self, proposed: Terms) -> int:
        if Habit.SMALL_BLOCKS in self._habits and Conformance.BLOCKS_WITH_GET in proposed.conformance:
            return _SMALL_BLOCK
        return proposed.largest_apdu - ciphering.LONGEST_OVERHEAD - _BLOCK_HEAD
