"""An emulated hub with no socket in front of it, and a line on which a test can lose or alter any message."""

from collections import deque

from devices.drivers.dlms import DlmsSession, Security
from devices.drivers.link import Silence
from devices.emulator.hub import HubConnection
from devices.probe.checks import InvocationCounter
from devices.protocols.wrapper import Frame
from domain.devices import Association, DeviceType
from tests.support import NOW, add_home

TITLE = b"12345678"


class Line:
    """`answer(client, server, apdu)` gives the APDUs that come back."""

    def __init__(self, answer):
        self._answer, self._waiting, self.open = answer, deque(), True

    def exchange(self, client, server, apdu):
        self._waiting.extend(self._answer(client, server, apdu))
        return self.receive(client, server)

    def receive(self, client, server):
        self.open = bool(self._waiting)
        if not self.open:
            raise Silence("the device did not answer")
        return self._waiting.popleft()

    def close(self):
        self.open = False


class Bench:
    """`meddle(number, apdu)` is given each message, either way, and returns it, another, or None to lose it."""

    def __init__(self, world, *arguments, **keys):
        self.site = world.estate.find(add_home(world, *arguments, **keys)[0].chf)
        self.home, self.esme = self.site.home, self.site.home.devices[DeviceType.ESME]
        self.counter, self.clear = InvocationCounter(50_000), []
        self.meddling(lambda number, apdu: apdu)

    def meddling(self, meddle):
        self.meddle, self.messages = meddle, []

    def dial(self):
        hub = HubConnection(self.site, NOW)

        def answer(client, server, apdu):
            arrived = self._carry(apdu)
            frames = [] if arrived is None else hub.answers(Frame(client, server, arrived))
            return [each for each in (self._carry(frame.apdu) for frame in frames) if each is not None]

        return Line(answer)

    def _carry(self, apdu):
        self.messages.append(apdu)
        return self.meddle(len(self.messages), apdu)

    def session(self, association=Association.MANAGEMENT, kind=DeviceType.ESME, **options):
        keys = self.home.devices[kind].secrets.associations.get(association)
        security = keys and Security(keys, TITLE, self.counter.next, self.counter.count_above)
        options = {"profile": self.home.profile, "observe": lambda *seen: self.clear.append(seen)} | options
        return DlmsSession(self.dial(), kind, association, security, redial=self.dial, **options)
