"""The client's end of an Application Association with one device.

It retries after lost messages and while the device is busy.
"""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from devices.drivers.link import (
    TRIES,
    Busy,
    Declined,
    DeviceRefusal,
    HubGone,
    Link,
    NotAdmitted,
    Silence,
    Unconfirmed,
    Unreadable,
    Unsuited,
)
from devices.profiles import layout_of
from devices.protocols import acse, blocks, ciphering, objects, with_list, xdlms
from devices.protocols.acse import AssociationRequest, AssociationResponse
from devices.protocols.axdr import Data, expect
from devices.protocols.ciphering import Keys
from devices.protocols.initiate import Conformance, Terms
from devices.protocols.octets import ProtocolError
from devices.protocols.xdlms import AccessResult, Member, Request, Service
from domain.devices import Association, DeviceType
from schemas.user_files.profiles import BUILT_IN, Profile

Observer = Callable[[bool, bytes], None]
"""A callback that is given whether we sent an APDU, and the APDU in the clear."""

_MOST_UNASKED = 20
_MOST_SETBACKS = TRIES * TRIES
"""The most failed tries that one request or one opening may have, however many exchanges it takes."""
_ROOM_FOR_A_LIST = 128
_BLOCKS_WITH = {Service.SET: Conformance.BLOCKS_WITH_SET, Service.ACTION: Conformance.BLOCKS_WITH_ACTION}


@dataclass(frozen=True)
class Security:
    """The keys, system title and invocation counter with which a client authenticates and ciphers."""

    keys: Keys
    system_title: bytes
    next_counter: Callable[[], int]
    """A function that returns our next invocation counter. It never returns a number twice."""
    count_above: Callable[[int], None] | None = None
    """A callback that is given a counter that the device has already seen, so that ours can skip past it."""


class WouldWrite(Exception):
    """A read-only session was asked for something that could change the device. Nothing was sent."""


class _NotNow(Exception):
    """The device has not carried out the request, but may if it is asked again."""

    def __init__(self, answer: str, *, ends_association: bool) -> None:
        super().__init__(answer)
        self.ends_association = ends_association


class _Setbacks:
    """A count of the failed tries of one request or one opening.

    Either may take many exchanges, and each exchange has its own six tries.
    """

    def __init__(self) -> None:
        self._by_exchange: Counter[int] = Counter()

    def note(self, exchange: int) -> None:
        self._by_exchange[exchange] += 1

    @property
    def are_too_many(self) -> bool:
        return TRIES in self._by_exchange.values() or self._by_exchange.total() == _MOST_SETBACKS


@contextmanager
def understood() -> Iterator[None]:
    """Turn a ProtocolError into `Unreadable`, which says that the device's answer is not valid."""
    try:
        yield
    except ProtocolError as error:
        raise Unreadable(f"the device's answer is not valid: {error}") from error


def _changes_nothing(request: Request) -> bool:
    """Return whether the request is a GET, or the reply to the device's challenge.

    It is judged as it will be sent, so that no profile can put another method in the place of the reply.
    """
    member, reply = request.member, objects.REPLY_TO_CHALLENGE
    is_the_reply = (member.class_id, member.number) == (reply.class_id, reply.number)
    return request.service is Service.GET or (request.service is Service.ACTION and is_the_reply)


class DlmsSession:
    """An Application Association with one device, which opens when the object is made.

    It uses HLS-GMAC and ciphering if it is given `security`, and neither if not.

    Each exchange is tried six times. After silence that needs a new connection, which `redial` gives. If it is
    `read_only`, it sends no SET, and no ACTION but the reply to the device's challenge.
    """

    def __init__(
        self,
        link: Link,
        device: DeviceType,
        association: Association,
        security: Security | None,
        *,
        profile: Profile = BUILT_IN,
        redial: Callable[[], Link] | None = None,
        observe: Observer | None = None,
        read_only: bool = False,
    ) -> None:
        self._link, self._redial, self._observe, self._read_only = link, redial, observe, read_only
        self.device, self._association, self._security, self._profile = device, association, security, profile
        self._layout = layout_of(profile)
        self._route = profile.clients[association], profile.logical_devices[device]
        self._name = f"the {device}'s {association} association"
        self._device_title, self._device_counter, self._last_counter = b"", -1, -1
        self._is_open, self._doubts_counter = False, False
        self._answers = 0
        """The number of answers since the current try began. It tells which of that try's exchanges has failed."""
        self.terms = Terms()
        """The services and the message size that the device has agreed to."""
        self._open()

    def place_of(self, member: Member) -> Member:
        """Return the address at which this model's profile has the attribute or method."""
        return self._layout.member(member)

    def get(self, attribute: Member, selected_range: Data = None) -> Data:
        return self._request(Service.GET, attribute, selected_range, can_repeat=True)

    def get_all(self, attributes: Sequence[Member]) -> list[Data]:
        """Read several short attributes, and return their values in order.

        They take one exchange if the device can do that, and one each if it cannot or does not.
        """
        members = [self._layout.member(each) for each in attributes]
        can_list = Conformance.MULTIPLE_REFERENCES in self.terms.conformance
        if can_list and self.terms.largest_apdu >= _ROOM_FOR_A_LIST and self._is_open and self._link.open:
            try:
                if values := with_list.read_answer(self._exchange_protected(with_list.request(members)), members):
                    return values
            except (Silence, _NotNow, ProtocolError):
                self._is_open = False
                if not (self._link.open or self._redial):
                    raise
        return [self.get(each) for each in attributes]

    def set(self, attribute: Member, value: Data, *, can_repeat: bool = True) -> None:
        self._request(Service.SET, attribute, value, can_repeat=can_repeat)

    def action(self, method: Member, argument: Data, *, can_repeat: bool = False) -> Data:
        """Invoke a method on the device, and return its result.

        Unless `can_repeat`, raise Unconfirmed if no clear answer comes, as only the caller can find out whether it was
        carried out.
        """
        return self._request(Service.ACTION, method, argument, can_repeat=can_repeat)

    def give_it_time(self) -> None:
        """Sleep for as long as the profile says to wait for a busy device."""
        time.sleep(self._profile.seconds_when_busy)

    def close(self) -> None:
        """Release the association, if it is open.

        Silence is no error, as it ends the connection and so the association too.
        """
        was_open, self._is_open = self._is_open and self._link.open, False
        with understood(), suppress(Silence, _NotNow):
            if was_open and self._exchange(acse.RELEASE_REQUEST)[0] != acse.RLRE:
                raise DeviceRefusal(f"{self._name} was not released")

    # Trying again

    def _request(self, service: Service, member: Member, data: Data, *, can_repeat: bool) -> Data:
        setbacks = _Setbacks()
        while True:
            self._open()
            self._answers = 0
            try:
                return self._when_not_busy(partial(self._ask, service, member, data))
            except Busy:
                raise
            except (Silence, _NotNow) as setback:
                if not can_repeat:
                    self._is_open = False
                    raise Unconfirmed(str(setback)) from setback
                self._get_over(setback, setbacks)
            except Unreadable as error:
                self._is_open = False
                if can_repeat:
                    raise
                raise Unconfirmed(str(error)) from error

    def _open(self) -> None:
        setbacks = _Setbacks()
        while not (self._is_open and self._link.open):
            self._is_open, self._answers = False, 0
            try:
                self._connect_and_associate()
            except (Silence, _NotNow) as setback:
                self._get_over(setback, setbacks)

    def _when_not_busy(self, ask: Callable[[], Data]) -> Data:
        """Call `ask` up to six times, pausing while the device says that it is busy.

        A request that is put off has not been carried out, so any may be sent again on the same association.
        """
        tries = 0
        while True:
            tries += 1
            try:
                return ask()
            except _NotNow as setback:
                if setback.ends_association:
                    raise
                if tries == TRIES:
                    raise Busy(f"{self._name} answered {TRIES} times with {setback}") from setback
                self.give_it_time()

    def _get_over(self, setback: Silence | _NotNow, setbacks: _Setbacks) -> None:
        """Count a failed try and prepare for the next, or raise if there is to be no other."""
        setbacks.note(self._answers)
        if isinstance(setback, Silence):
            if setbacks.are_too_many or self._redial is None or isinstance(setback, HubGone | Busy):
                raise setback
            self._doubts_counter = True  # Some devices hang up on a stale one.
        elif setbacks.are_too_many:
            error = DeviceRefusal if setback.ends_association else Busy
            raise error(f"{self._name} answered {TRIES} times with {setback}")
        elif setback.ends_association:
            self._is_open, self._doubts_counter = False, True
        else:
            self.give_it_time()

    # Opening

    def _connect_and_associate(self) -> None:
        if not self._link.open:
            if self._redial is None:
                raise Silence("the connection has closed")
            self._link, self._doubts_counter = self._redial(), True
        if self._doubts_counter:
            self._catch_up()
        with understood():
            if self._security:
                self._authenticate(self._security)
            else:
                self._agree(self._associate(AssociationRequest(acse.INITIATE_REQUEST)).initiate)
        self._is_open, self._doubts_counter = True, False

    def _associate(self, request: AssociationRequest) -> AssociationResponse:
        response = AssociationResponse.decode(self._exchange(request.encode()))
        if response.is_transient:
            raise _NotNow("rejected-transient", ends_association=False)
        if not response.accepted:
            if not self._doubts_counter and self._catch_up():
                raise _NotNow("a refusal of our invocation counter", ends_association=False)
            raise NotAdmitted(f"{self._name} was refused, with diagnostic {response.diagnostic}")
        return response

    def _authenticate(self, security: Security) -> None:
        challenge, keys, title = os.urandom(16), security.keys, security.system_title
        self._device_title, self._device_counter = b"", -1
        response = self._associate(AssociationRequest(self._protect(acse.INITIATE_REQUEST), title, challenge))
        if len(response.system_title) != len(title) or response.system_title == title:
            raise ProtocolError("it has no system title of its own")
        if len(response.challenge) not in acse.CHALLENGE_LENGTHS or response.challenge == challenge:
            raise ProtocolError("it has no challenge of its own")
        self._device_title = response.system_title
        self._agree(self._unprotect(response.initiate))

        def reply() -> Data:
            ours = ciphering.answer_challenge(response.challenge, keys, title, security.next_counter())
            return self._ask(Service.ACTION, objects.REPLY_TO_CHALLENGE, ours)

        theirs = expect(self._when_not_busy(reply), bytes)
        if not ciphering.answers_challenge(theirs, challenge, keys, self._device_title):
            raise DeviceRefusal(f"the device did not prove that it holds the keys of {self._name}")

    def _agree(self, initiate_response: bytes) -> None:
        self.terms = Terms.of_response(initiate_response)

    def _catch_up(self) -> bool:
        """Read the invocation counter from the public association. Return whether ours was stale."""
        count_above = self._security.count_above if self._security else None
        if count_above is None:
            return False
        with suppress(DeviceRefusal, ProtocolError):  # Then whatever doubted the counter speaks for itself.
            public = DlmsSession(
                self._link, self.device, Association.PUBLIC, None, profile=self._profile, observe=self._note
            )
            seen = expect(public.get(objects.invocation_counter(self._association)), int)
            public.close()
            count_above(seen)
            return seen >= self._last_counter
        return False

    # One try

    def _ask(self, service: Service, member: Member, data: Data) -> Data:
        request = Request(service, self._layout.member(member), self._layout.written(member, data))
        what = f"{service.name} on {request.member.obis}"
        if self._read_only and not _changes_nothing(request):
            raise WouldWrite(f"{what} could change the device")
        room = self._room_for(request)
        with understood():
            response = blocks.ask(request, self._exchange_protected, room)
        if response.status == AccessResult.TEMPORARY_FAILURE:
            raise _NotNow(f"temporary-failure to {what}", ends_association=False)
        if response.status:
            raise Declined(f"{self._name} refused {what}, with result {response.status}", response.status)
        return response.data

    def _room_for(self, request: Request) -> int:
        """Return the length of the longest APDU that the device takes, less what ciphering adds.

        Raise DeviceRefusal if the device has not agreed to what the request needs.
        """
        room = self.terms.largest_apdu - (ciphering.LONGEST_OVERHEAD if self._security else 0)
        needed = Conformance[request.service.name]
        if request.service is Service.GET and request.data is not None:
            needed |= Conformance.SELECTIVE_ACCESS
        try:
            length = len(request.encode())
        except ProtocolError as error:
            raise Unsuited(f"the profile's encoding for {request.member.obis} will not do: {error}") from error
        if request.service in _BLOCKS_WITH and length > room:
            if room <= blocks.LONGEST_HEAD:
                raise Unsuited(f"{self._name} takes only {self.terms.largest_apdu} bytes, too few for a block")
            needed |= _BLOCKS_WITH[request.service]
        if missing := needed & ~self.terms.conformance:
            raise Unsuited(f"{self._name} does not offer {missing.name}")
        return room

    def _exchange_protected(self, apdu: bytes) -> bytes:
        return self._exchange(apdu, is_protected=self._security is not None)

    def _exchange(self, apdu: bytes, *, is_protected: bool = False) -> bytes:
        """Send an APDU, and return the answer in the clear. What the device sends unasked is skipped."""
        self._note(is_ours=True, apdu=apdu)
        answer = self._link.exchange(*self._route, self._protect(apdu) if is_protected else apdu)
        for _ in range(_MOST_UNASKED):
            is_ciphered = ciphering.is_ciphered(answer)
            if is_ciphered and self._device_title:
                answer = self._unprotect(answer)
            self._note(is_ours=False, apdu=answer)
            if not (xdlms.is_unasked(answer) or ciphering.is_ciphered(answer)):
                return self._raise_if_refused(answer, is_bare=is_protected and not is_ciphered)
            answer = self._link.receive(*self._route)
        raise ProtocolError("it sends notifications, and no answer")

    @staticmethod
    def _raise_if_refused(answer: bytes, *, is_bare: bool) -> bytes:
        if not answer:
            raise ProtocolError("it is empty")
        if answer[0] in (xdlms.EXCEPTION, xdlms.SERVICE_ERROR):
            raise _NotNow(f"the exception {answer[1:3].hex()}", ends_association=True)
        if is_bare:
            raise ProtocolError("it is not ciphered")
        return answer

    def _note(self, is_ours: bool, apdu: bytes) -> None:
        if not is_ours:
            self._answers += 1
        if self._observe:
            self._observe(is_ours, apdu)

    def _protect(self, apdu: bytes) -> bytes:
        assert self._security
        keys, title, self._last_counter = (
            self._security.keys,
            self._security.system_title,
            self._security.next_counter(),
        )
        is_general = self._profile.general_ciphering and apdu != acse.INITIATE_REQUEST
        return ciphering.protect(apdu, keys, title, self._last_counter, general=is_general)

    def _unprotect(self, apdu: bytes) -> bytes:
        assert self._security
        plain, counter = ciphering.unprotect(apdu, self._security.keys, self._device_title)
        if counter <= self._device_counter:
            raise ProtocolError("its invocation counter has been used before")
        self._device_counter = counter
        return plain
