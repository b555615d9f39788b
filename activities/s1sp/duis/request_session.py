"""The S1SP's session with a migrated home, for a request, for firmware, or for its alerts."""

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Self

from sqlalchemy.orm import Session as Transaction

from activities.common.party import PartyActivities
from activities.duis.recipients import registered_users
from activities.s1sp.session.home_session import HomeSession
from activities.s1sp.session.keyring import Keyring
from activities.s1sp.session.keyring import keyring_of as keyring_of
from devices.drivers import metering
from devices.drivers.dlms import DlmsSession
from domain.device_events import ALERTS
from domain.devices import Association, DeviceType, Network
from domain.groups import GROUPS, Family
from domain.parties import MESSAGE_SIGNERS
from schemas.duis.responses import device_alert
from schemas.rpc.calls import DeviceAlert, InventoryEntry
from schemas.xml.parsing import Element
from security.channel import Unavailable
from security.signatures import sign
from storage.leases import Lease, turn_at_hub


def is_ours(ring: Keyring, device_id: str) -> bool:
    """Return whether the device is in a home that this S1SP has commissioned (SRPD 16.1(c))."""
    return ring.commissioned and ring.kind_of(device_id) is not None


def signed_by(station: PartyActivities, root: Element) -> bytes:
    """Sign an XML message as this S1SP."""
    return sign(root, station.keys.signer(MESSAGE_SIGNERS[station.party]))


class RequestSession:
    """A session with a migrated home. It dials when a device is first opened, and hangs up when its `with` ends.

    Meanwhile it has the hub to itself, among all the S1SP's workers. Two sessions would spoil each other's invocation
    counters, and each could take the other's command for its own.
    """

    def __init__(
        self, station: PartyActivities, ring: Keyring, devices: Mapping[str, InventoryEntry], target: str, now: datetime
    ) -> None:
        self.s1sp, self.ring, self.now = station, ring, now
        self.silence = "E20"
        """The Response Code to give if there is no answer now: E20 until the hub is reached, and then E21."""
        self._devices, self._began = devices, time.monotonic()
        kind = ring.kind_of(target)
        self._kind = kind if kind in (DeviceType.CHF, DeviceType.ESME) else DeviceType.GPF
        """The logical device that is spoken to. The GPF answers for the gas meter."""
        self._home_session: HomeSession | None = None
        self._lease: Lease | None = None
        self._sessions: dict[tuple[DeviceType, Association], DlmsSession] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *ending: object) -> None:
        self._stack.close()

    @property
    def is_gas(self) -> bool:
        return self._kind is DeviceType.GPF

    @property
    def elapsed(self) -> timedelta:
        return timedelta(seconds=time.monotonic() - self._began)

    def time(self) -> datetime:
        """Return the S1SP's time at this moment."""
        return self.now + self.elapsed

    def open(
        self, association: Association = Association.DATA_COLLECTION, kind: DeviceType | None = None
    ) -> DlmsSession:
        """Return an association with the target, or with another device of its home, opening it if need be."""
        kind = kind or self._kind
        if (kind, association) not in self._sessions:
            self._sessions[kind, association] = self._associate(kind, association)
        return self._sessions[kind, association]

    def confirm_not_overtaken(self) -> None:
        """Raise Superseded if a later session has taken the home over, so that the request is tried again.

        Call it after a refusal, which that session's invocation counters may have caused.
        """
        if self._home_session:
            self._home_session.save()

    @property
    def visit_number(self) -> int:
        """The number of this session with the home. It rises with each call to the hub, even through a restore."""
        assert self._home_session
        return self._home_session.number

    @contextmanager
    def writing_in_turn(self) -> Iterator[Transaction]:
        """Yield a transaction, or raise Unavailable if we have stalled for so long that another worker has the hub."""
        with self.s1sp.database.write(self.ring.chf) as transaction:
            if self._lease and not self._lease.renew(transaction):
                raise Unavailable(self.s1sp.name, "another of its workers has taken over the hub")
            yield transaction

    def note_firmware(self, version: str) -> None:
        """Store the firmware version of the device that has been opened, as its profile may depend on that."""
        assert self._home_session
        [kind] = {self._answered_for(kind) for kind, _ in self._sessions}
        device = self._home_session.ring.devices[kind]
        if device.model and device.model.firmware != version:
            device.model = device.model.model_copy(update={"firmware": version})
            self._home_session.save()

    def read_alerts(self) -> tuple[DeviceAlert, ...]:
        """Return what each opened device has logged, since the last event that the DSP has passed on."""
        alerts = []
        for kind, session in {kind: session for (kind, _), session in self._sessions.items()}.items():
            if device := self._devices.get(self.id_behind(kind)):
                alerts += [self._alert(device.id, each) for each in metering.read_events(session, device.last_event)]
        return tuple(alerts)

    def id_behind(self, kind: DeviceType) -> str:
        """Return the ID of the device whose objects this logical device shows: for a GPF, the gas meter's, if any."""
        return self.ring.devices[self._answered_for(kind)].id

    def _answered_for(self, kind: DeviceType) -> DeviceType:
        return DeviceType.GSME if kind is DeviceType.GPF and DeviceType.GSME in self.ring.devices else kind

    def _alert(self, device_id: str, event: metering.LogEvent) -> DeviceAlert:
        """Make an event's signed alerts. One that nobody is told of has none, and only moves the DSP's last
        event on.
        """
        messages = {}
        if alert := ALERTS.get(event.code):
            for user_id in self._users_at(event.at, device_id, alert.roles):
                root = device_alert(device_id, user_id, event.number, event.code, event.at, event.detail)
                messages[user_id] = signed_by(self.s1sp, root)
        return DeviceAlert(device_id=device_id, number=event.number, messages=messages)

    def _users_at(self, moment: datetime, device_id: str, roles: Collection[str]) -> list[str]:
        """Return the Users that had the device at this moment or, if its clock is too far out to say, that
        have it now.
        """
        users_on = partial(registered_users, self.s1sp.reference, self._devices, device_id, roles)
        day = min(moment, self.now).astimezone(UTC).date()
        return users_on(day) or users_on(self.now.date())

    def _associate(self, kind: DeviceType, association: Association) -> DlmsSession:
        home_session, family = self._home_session or self._dial(), GROUPS[self.ring.group].family
        if family is Family.DLMS:
            return home_session.associate(kind, association)
        if family is Family.TLS and kind is DeviceType.ESME:
            return home_session.associate(kind, Association.G)
        return home_session.associate_openly(kind)

    def _dial(self) -> HomeSession:
        """Wait for our turn at the hub, and connect to it."""
        self._lease = self._stack.enter_context(turn_at_hub(self.s1sp.database, self.ring.chf))
        self._home_session = HomeSession(self.s1sp, self.ring.chf, self.ring.group, self.now, Network.DCC)
        self._stack.callback(self._home_session.hang_up)
        self._home_session.connect()
        self.silence = "E21"
        return self._home_session
