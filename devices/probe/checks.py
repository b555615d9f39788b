"""The checks of TMAD Tables A2 and A3 that change nothing, each with what to change in the profile if it fails."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Generic, Literal, TypeVar

from devices.drivers import operations
from devices.drivers.dlms import DlmsSession, Observer, Security
from devices.drivers.link import Busy, Declined, DeviceError, DeviceRefusal, HubGone, Link, Silence
from devices.probe.keys import Accesses
from devices.profiles import layout_of
from devices.protocols import objects
from devices.protocols.xdlms import AccessResult, Member
from domain.devices import APPENDIX_A_ASSOCIATIONS, Association, DeviceType
from domain.durations import spell
from domain.model import Value
from domain.policy import Policy
from schemas.user_files.profiles import Profile

T = TypeVar("T")

CHF, GPF, ESME, GSME = DeviceType.CHF, DeviceType.GPF, DeviceType.ESME, DeviceType.GSME
PUBLIC, EXTENDED = Association.PUBLIC, Association.EXTENDED_DATA_COLLECTION
DEVICES = (CHF, GPF, ESME, GSME)

_READING_STEP = {CHF: "12.9.1.ET05", GPF: "12.9.1.ET06", ESME: "12.9.1.ET07"}
_LAST_COUNTER = 2**32 - 1


class ProbeFinding(Value):
    """The result of one check on one device, with advice if it failed."""

    step: str
    device: DeviceType
    check: str
    result: Literal["passed", "failed", "skipped"]
    detail: str = ""
    advice: str = ""


@dataclass
class InvocationCounter:
    """The probe's invocation counter. All associations share it, as two may have one key."""

    last: int = 0

    def next(self) -> int:
        if self.last >= _LAST_COUNTER:
            raise DeviceRefusal("the device's invocation counter has run out")
        self.last += 1
        return self.last

    def count_above(self, seen: int) -> None:
        self.last = max(self.last, seen)


@dataclass(frozen=True)
class _Reading(Generic[T]):
    """A check that reads one attribute, and how to show its value."""

    check: str
    member: Member
    read: Callable[[DlmsSession], T]
    show: Callable[[T], str] = str


def _text(check: str, member: Member) -> _Reading[str]:
    return _Reading(check, member, partial(operations.read_text, attribute=member), ascii)


def _list_devices(whitelist: dict[str, datetime | None]) -> str:
    return ", ".join(whitelist) or "empty"


_DEVICE_ID = _Reading("Device ID", objects.LOGICAL_DEVICE_NAME, operations.read_device_id)
_SERIAL = _text("Serial number", objects.SERIAL_NUMBER)
_METER_ID = _text("UTRN Meter ID", objects.UTRN_METER_ID)
_WHITELIST = _Reading("CHF Whitelist", objects.WHITELIST, operations.read_whitelist, _list_devices)
_PAYMENT = _Reading(
    "Payment mode", objects.ACCOUNT_MODE, operations.is_prepayment, lambda is_so: "prepayment" if is_so else "credit"
)


@dataclass
class Probe:
    """One run of the checks on one hub. Every session that it opens is read-only."""

    connect: Callable[[], Link]
    profile: Profile
    accesses: Accesses
    system_title: bytes
    now: datetime
    report: Callable[[ProbeFinding], None]
    observe: Observer | None = None
    _link: Link | None = None
    _counter: InvocationCounter = field(default_factory=InvocationCounter)
    _ids: dict[DeviceType, str | None] = field(default_factory=dict)
    _whitelist: dict[str, datetime | None] | None = None

    def run(self, devices: Sequence[DeviceType] = ()) -> None:
        """Check these devices, and report each finding.

        The default is the devices that the keys file names, or else those that every hub has.
        """
        named = {kind for kind, _ in self.accesses}
        wanted = [each for each in DEVICES if each in (devices or named or (CHF, GPF, ESME))]
        try:
            with suppress(HubGone):  # It has been reported, and every other step would only say the same.
                for kind in wanted:
                    self._check(kind)
                self._check_gas_meter_is_heard()
        finally:
            if self._link:
                self._link.close()

    def _check(self, kind: DeviceType) -> None:
        keyed = [each for each in Association if each is not PUBLIC and (kind, each) in self.accesses]
        if not self._read_public_association(kind, keyed) or kind is GSME:
            return
        reader = next((each for each in (EXTENDED, Association.G) if each in keyed), PUBLIC)
        for association in keyed:
            if association is not reader and (session := self._associate("12.9.1.ET04", kind, association)):
                self._release("12.9.1.ET04", session)
        if Association.G not in keyed and (lacking := [each for each in APPENDIX_A_ASSOCIATIONS if each not in keyed]):
            self._skip("12.9.1.ET04", kind, "Other associations", f"no keys were given for {', '.join(lacking)}")
        step = _READING_STEP[kind]
        if session := self._associate(step, kind, reader):
            if kind is CHF:
                self._whitelist = self._read(step, session, _WHITELIST, reader)
                self._read(step, session, _SERIAL, reader)
            else:
                self._check_meter(step if kind is ESME else "12.9.2.GT02", session, reader)
            self._release(step, session)

    def _read_public_association(self, kind: DeviceType, keyed: Sequence[Association]) -> bool:
        step = "12.9.1.ET01"
        if (session := self._associate(step, kind, PUBLIC)) is None:
            return False
        self._ids[kind] = self._read(step, session, _DEVICE_ID)
        for association in keyed:
            member = objects.invocation_counter(association)
            counter = _Reading(f"{association} counter", member, partial(operations.read_number, attribute=member))
            self._counter.count_above(self._read(step, session, counter) or 0)
            self._counter.count_above((self.accesses[kind, association].next_counter or 1) - 1)
        self._release(step, session)
        return True

    def _check_meter(self, step: str, session: DlmsSession, association: Association) -> None:
        kind = session.device
        if kind is GPF and (GSME, PUBLIC) not in self.accesses and not _has_account(session):
            self._skip(step, kind, "Gas meter", "the GPF has no account object, as when there is no gas meter")
            return
        self._read(step, session, _SERIAL, association)
        if self._read(step, session, _PAYMENT, association):
            self._read(step, session, _METER_ID, association)
            self._skip(step, kind, "Zero-value Add Credit", "it would write to the meter")
        unit = "Wh" if kind is ESME else "litres"
        register = _Reading("Register", objects.ENERGY_IMPORTED, operations.read_energy, lambda n: f"{n} {unit}")
        self._read(step, session, register, association)

    def _check_gas_meter_is_heard(self) -> None:
        if self._whitelist is None or (gsme := self._ids.get(GSME)) is None:
            return
        heard, within = self._whitelist.get(gsme), Policy().gsme_contact_within
        found = partial(ProbeFinding, step="12.9.2.GT01", device=GSME, check="Heard by the hub")
        if heard and self.now - heard <= within:
            self.report(found(result="passed", detail=f"at {heard:%Y-%m-%d %H:%M} UTC"))
        else:
            detail = f"not within {spell(within)}" if gsme in self._whitelist else "it is not on the CHF Whitelist"
            self.report(found(result="failed", detail=detail, advice="Join the gas meter to the hub, and wake it."))

    def _associate(self, step: str, kind: DeviceType, association: Association) -> DlmsSession | None:
        found = partial(ProbeFinding, step=step, device=kind, check=f"{association} association")
        keys = None if association is PUBLIC else self.accesses[kind, association].keys
        security = Security(keys, self.system_title, self._counter.next, self._counter.count_above) if keys else None
        try:
            session = DlmsSession(
                self._line(),
                kind,
                association,
                security,
                profile=self.profile,
                redial=self._line,
                observe=self.observe,
                read_only=True,
            )
        except HubGone as error:
            self.report(found(result="failed", detail=str(error), advice="Check the address and the port."))
            raise
        except DeviceError as error:
            advice = " ".join(self._advice_on_associating(kind, association, error))
            self.report(found(result="failed", detail=str(error), advice=advice))
            return None
        self.report(found(result="passed", detail=f"it takes messages of {session.terms.largest_apdu} bytes"))
        return session

    def _advice_on_associating(self, kind: DeviceType, association: Association, error: DeviceError) -> Iterator[str]:
        if isinstance(error, Busy):
            yield f"Try again, or raise seconds_when_busy (now {self.profile.seconds_when_busy:g})."
            return
        access, profile = self.accesses.get((kind, association)), self.profile
        addresses = (
            (f"logical_devices.{kind}", profile.logical_devices[kind], access and access.server),
            (f"clients.{association}", profile.clients[association], access and access.client),
        )
        if differing := [f"{key} = {given}" for key, ours, given in addresses if given and given != ours]:
            yield f"Set {' and '.join(differing)}, as in the keys file."
            return
        yield f"Check {' and '.join(f'{key} (now {ours})' for key, ours, _ in addresses)}."
        if association is PUBLIC:
            yield "The probe does not speak TLS or HDLC." if isinstance(error, Silence) else "It must need no password."
        elif isinstance(error, Declined):
            yield "Check objects.reply_to_challenge."
        else:
            yield f"Check both keys, and try general_ciphering = {str(not profile.general_ciphering).lower()}."

    def _read(
        self, step: str, session: DlmsSession, reading: _Reading[T], through: Association | None = None
    ) -> T | None:
        """Read one value, report the finding, and return the value, or None if it could not be read.

        `through` is the association in use, and is given for what the public association need not show.
        """
        found = partial(ProbeFinding, step=step, device=session.device, check=reading.check)
        try:
            value = reading.read(session)
        except DeviceError as error:
            is_denied = isinstance(error, Declined) and error.status == AccessResult.DENIED
            if is_denied and through is PUBLIC:
                self._skip(step, session.device, reading.check, f"it needs the keys of {EXTENDED}")
            else:
                advice = self._advice_on_reading(reading.member, error, is_denied=is_denied)
                self.report(found(result="failed", detail=str(error), advice=advice))
            if isinstance(error, HubGone):
                raise
            return None
        self.report(found(result="passed", detail=reading.show(value)))
        return value

    def _advice_on_reading(self, wanted: Member, error: DeviceError, *, is_denied: bool) -> str:
        layout = layout_of(self.profile)
        member = layout.member(wanted)
        place = f"objects.{layout.name_of(wanted)} (now class {member.class_id}, {member.obis}, number {member.number})"
        if is_denied:
            return f"This association may not read it. Check the addresses under clients, and {place}."
        if isinstance(error, Silence):
            return f"Try a longer --timeout, and check {place}."
        return f"Set {place} to where this model has it."

    def _release(self, step: str, session: DlmsSession) -> None:
        try:
            session.close()
        except DeviceError as error:
            self.report(
                ProbeFinding(step=step, device=session.device, check="Release", result="failed", detail=str(error))
            )

    def _skip(self, step: str, kind: DeviceType, check: str, why: str) -> None:
        self.report(ProbeFinding(step=step, device=kind, check=check, result="skipped", detail=why))

    def _line(self) -> Link:
        if self._link is None or not self._link.open:
            self._link = self.connect()
        return self._link


def _has_account(session: DlmsSession) -> bool:
    """Return False only if the device says that it has no account object.

    Any other failure is left for the checks that follow to report.
    """
    try:
        session.get(objects.ACCOUNT_MODE)
    except DeviceError as error:
        return not (isinstance(error, Declined) and error.status == AccessResult.UNDEFINED)
    return True
