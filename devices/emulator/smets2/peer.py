"""How a device takes a Command: it checks the MAC, the role, the signature and the counter, and only then obeys."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

from devices.emulator.smets2 import credentials
from devices.emulator.smets2.duties import Duties
from devices.emulator.smets2.state import EmulatedSmets2Device, Premises
from devices.protocols.gbcs.access import date_time
from devices.protocols.gbcs.alerts import Alert
from devices.protocols.gbcs.base import Command
from devices.protocols.gbcs.catalogue import read_command
from devices.protocols.gbcs.cells import Cell, RemoteRole, Usage
from devices.protocols.gbcs.codes import CREDENTIAL_UPDATES, CRITICAL, READS, AlertCode, DeviceKind, UseCase
from devices.protocols.gbcs.credentials import UpdateCredentials
from devices.protocols.gbcs.messages import Flag, Heading, Message, Supplement, agree
from devices.protocols.octets import ProtocolError
from security.certificates import Certificate

_SUPPLIER, _NETWORK = (RemoteRole.SUPPLIER,), (RemoteRole.NETWORK_OPERATOR,)
_BROKER, _COS = (RemoteRole.ACCESS_CONTROL_BROKER,), (RemoteRole.TRANSITIONAL_COS,)
_WITH_A_SUPPLIER: dict[int, tuple[RemoteRole, ...]] = {
    UseCase.CS02A: _BROKER,
    UseCase.CS02B_COS: _COS,
    **dict.fromkeys((UseCase.CS02B_SUPPLIER, UseCase.CS02C, UseCase.CS02D), _SUPPLIER),
    **dict.fromkeys((UseCase.CS03B, UseCase.CS04B), _BROKER + _SUPPLIER),
}
_HUBS = (UseCase.CCS01, UseCase.CCS02, UseCase.CCS03, UseCase.CS02B_BROKER, UseCase.CS02C, UseCase.CS02D)
_AUTHORITY: Mapping[DeviceKind, Mapping[int, tuple[RemoteRole, ...]]] = {
    DeviceKind.ESME: {
        **_WITH_A_SUPPLIER,
        **dict.fromkeys((UseCase.ECS70, UseCase.ECS39A, UseCase.CS03A1, UseCase.CS04AC), _SUPPLIER),
        UseCase.CS02B_NETWORK: _NETWORK,
        UseCase.ECS17B: _SUPPLIER + _NETWORK,
    },
    DeviceKind.GSME: {
        **_WITH_A_SUPPLIER,
        **dict.fromkeys((UseCase.GCS28, UseCase.GCS41, UseCase.CS03C, UseCase.CS04AC), _SUPPLIER),
    },
    DeviceKind.GPF: {**_WITH_A_SUPPLIER, UseCase.CS02B_NETWORK: _NETWORK, UseCase.GCS59: _BROKER},
    DeviceKind.CHF: dict.fromkeys((UseCase.CS02A, *_HUBS), _BROKER),
    DeviceKind.PPMID: dict.fromkeys((UseCase.CS02A, UseCase.CS03A2, UseCase.CS03C, UseCase.CS04AC), _BROKER),
}
"""The roles that may send each kind of device each use case. The first that fits has the counter, so the DCC's
own is not begun again when it hands over a supplier's cells."""
_TIMED = (*CREDENTIAL_UPDATES, UseCase.ECS17B)


class _Refusal(Exception):
    """The device refuses a Command, and sends the alert with this code."""

    def __init__(self, code: AlertCode) -> None:
        self.code = code


class _Held(NamedTuple):
    """A future-dated Command."""

    at: datetime
    command: UpdateCredentials
    heading: Heading

    @classmethod
    def read(cls, octets: bytes) -> "_Held":
        message = Message.decode(octets)
        command = read_command(message)
        assert isinstance(command, UpdateCredentials)
        assert command.at
        return cls(command.at, command, message.heading)


class Peer:
    """One device's end of the GBCS protocol, at one moment."""

    def __init__(self, device: EmulatedSmets2Device, premises: Premises, now: datetime) -> None:
        self._device, self._premises, self._now = device, premises, now.replace(microsecond=0)

    def take(self, message: Message) -> list[bytes]:
        """Process a Command, and return its Response and any alerts, or else the alert that refuses it."""
        try:
            command, authority = self._authenticate(message)
        except _Refusal as refusal:
            about = Supplement(message.heading.originator, message.heading.counter)
            return [self.raise_alert(Alert(refusal.code, self._now), about=about)]
        heading = message.heading.answered
        secret = b"" if message.code in CRITICAL else agree(self._device.key(Usage.AGREEMENT), authority.public_key)
        duties = Duties(self._device, self._premises, self._now)
        reply = duties.obey(command, message, secret)
        time = date_time(self._now) if message.code in _TIMED else b""
        response = Message(Flag.RESPONSE, heading, message.code, reply.write(heading), time, message.further)
        response = response.with_mac(secret) if secret else response.signed(self._device.key(Usage.SIGNING))
        return [response.encode(), *(self.raise_alert(each, self._broker) for each in duties.backups)]

    def do_what_is_due(self) -> Iterator[bytes]:
        """Carry out the future-dated Commands that are due, and yield an alert for each.

        An emulated device has no clock of its own, so it catches up whenever its hub is called.
        """
        held = sorted(map(_Held.read, self._device.future_dated.values()), key=lambda each: each.at)
        for at, command, heading in held:
            if at <= self._now and command.code in self._device.future_dated:  # An earlier one may have dropped it.
                del self._device.future_dated[command.code]
                execution = credentials.replace(self._device, command, heading.counter, at)
                alert_code = AlertCode.DONE_ON_ITS_DATE if execution.succeeded else AlertCode.FAILED_ON_ITS_DATE
                yield self.raise_alert(Alert(alert_code, at, execution), heading.originator)

    def raise_alert(self, alert: Alert, to: str | None = None, about: Supplement | None = None) -> bytes:
        """Return a signed alert, addressed by default to the device's supplier or, if it has none, the DCC."""
        device = self._device
        supplier = device.in_cell(Cell.SUPPLIER_SIGNING)
        device.alerts += 1
        heading = Heading(device.id, to or (supplier and supplier.entity) or self._broker, device.alerts)
        return alert.message(heading, about).signed(device.key(Usage.SIGNING)).encode()

    @property
    def _broker(self) -> str:
        broker = self._device.in_cell(Cell.BROKER_AGREEMENT)
        assert broker
        return broker.entity or ""

    def _authenticate(self, message: Message) -> tuple[Command, Certificate]:
        device, broker = self._device, self._device.in_cell(Cell.BROKER_AGREEMENT)
        assert broker
        if not message.has_mac_of(agree(device.key(Usage.AGREEMENT), broker.public_key)):
            raise _Refusal(AlertCode.NOT_AUTHENTIC)
        role, authority = self._authority_of(message)
        if message.code in CRITICAL and not message.is_signed_by(authority.public_key):
            raise _Refusal(AlertCode.NOT_AUTHENTIC)
        try:
            command = read_command(message)
        except ProtocolError:
            raise _Refusal(AlertCode.INTEGRITY_FAILURE) from None
        if message.code not in READS:
            if message.heading.counter <= device.last_counter(role, message.code):
                raise _Refusal(AlertCode.INTEGRITY_FAILURE)
            device.counters.setdefault(role, {})[message.code] = message.heading.counter
        return command, authority

    def _authority_of(self, message: Message) -> tuple[RemoteRole, Certificate]:
        """Return the role and certificate under which the originator may send this Command, or refuse it.

        A role is held by whoever is in its cell. So the DCC is a device's supplier until it hands the device over.
        """
        usage = Usage.SIGNING if message.code in CRITICAL else Usage.AGREEMENT
        for role in _AUTHORITY[self._device.kind].get(message.code, ()):
            certificate = self._device.in_cell(Cell.of(role, usage))
            if certificate and certificate.entity == message.heading.originator:
                return role, certificate
        raise _Refusal(AlertCode.NO_AUTHORITY)


def deliver(premises: Premises, octets: bytes, now: datetime) -> list[bytes]:
    """Pass a Command to its device, as the hub does, and return the device's answers.

    What the hub cannot read, or what is for no device on its HAN, gets no answer.
    """
    try:
        message = Message.decode(octets)
    except ProtocolError:
        return []
    device = premises.on_han(message.heading.recipient)
    return Peer(device, premises, now).take(message) if device and device.kind in _AUTHORITY else []


def catch_up(premises: Premises, now: datetime) -> None:
    """Have each device on the HAN carry out its future-dated Commands that are due, and queue the alerts."""
    for device in filter(None, (premises.on_han(each.id) for each in premises.devices.values())):
        for alert in Peer(device, premises, now).do_what_is_due():
            premises.queue(alert)


def switch_on_hub(premises: Premises, now: datetime) -> None:
    """Empty the hub's outbox, and queue its alert that it is on the WAN."""
    premises.outbox, premises.last_message = {}, 0
    premises.queue(Peer(premises.hub, premises, now).raise_alert(Alert(AlertCode.ON_THE_WAN, now)))
