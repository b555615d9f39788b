"""Stopping real work at each boundary, and putting the world back for the next."""

import asyncio
import shutil
import sqlite3
import threading
from contextlib import ExitStack, closing, contextmanager

from temporalio import activity

from devices.drivers.link import Link
from devices.emulator.estate import OpenHome
from devices.protocols import ciphering
from sandbox.audit.custody import KeyStores, smso_keys
from security.channel import Caller
from storage.database import Database
from storage.exchange import Exchange


class Crash(Exception):
    pass


class Boundaries:
    """Each side of every commit, and after each delivery, call to a party, or exchange that may change a device."""

    def __init__(self, monkeypatch):
        self.act = lambda place: None
        self.nonces, self.reused = set(), []
        self._saves = 0
        write, exchange, deliver, call = Database.write, Link.exchange, Exchange.deliver, Caller.call
        save, encrypt = OpenHome.save, ciphering.gcm_encrypt

        @contextmanager
        def writing(database, about=None):
            act = (lambda place: None) if database.path.name == "estate.db" else self.act
            with write(database, about) as session:
                yield session
                act("before a commit")
            act("after a commit")

        def saving(site):
            save(site)
            self._saves += 1

        def exchanging(*arguments):
            before = self._saves
            try:
                return exchange(*arguments)
            finally:
                if self._saves != before:
                    self.act("after a device has acted")

        def delivering(*arguments):
            deliver(*arguments)
            self.act("after a delivery")

        def calling(*arguments):
            answer = call(*arguments)
            self.act("after a call")
            return answer

        def encrypting(key, nonce, *rest):
            if activity.in_activity():
                self.reused += [nonce] * ((key, nonce) in self.nonces)
                self.nonces.add((key, nonce))
            return encrypt(key, nonce, *rest)

        monkeypatch.setattr(Database, "write", writing)
        monkeypatch.setattr(Link, "exchange", exchanging)
        monkeypatch.setattr(Exchange, "deliver", delivering)
        monkeypatch.setattr(Caller, "call", calling)
        monkeypatch.setattr(OpenHome, "save", saving)
        monkeypatch.setattr(ciphering, "gcm_encrypt", encrypting)

    async def crash(self, run, number):
        """Return where it died, or None if it has fewer boundaries. The dead commit nothing more."""
        places = []

        def act(place):
            places.append(place)
            if len(places) >= number:
                raise Crash

        self.act = act
        try:
            await run()
        except Exception:
            if len(places) < number:
                raise
        finally:
            self.act = lambda place: None
        return places[number - 1] if len(places) >= number else None

    async def stall(self, run, number):
        """Hang an attempt, retry it to its end, and let the first carry on. Return where, and the retry's result."""
        places, stalled, released = [], threading.Event(), threading.Event()

        def act(place):
            if activity.in_activity() and place != "before a commit" and not stalled.is_set():
                places.append(place)
                if len(places) == number:
                    stalled.set()
                    released.wait()

        self.act = act
        first = asyncio.ensure_future(run())
        try:
            while not (stalled.is_set() or first.done()):
                await asyncio.sleep(0.002)
            return (places[-1], await run()) if stalled.is_set() else (None, first.result())
        finally:
            released.set()
            await asyncio.gather(first, return_exceptions=True)
            self.act = lambda place: None


class Snapshot:
    """Of the devices, the parties' databases, and the files between them."""

    def __init__(self, world, boundaries):
        self._world, self._boundaries, self._nonces = world, boundaries, set(boundaries.nonces)
        home = world.home.path
        self._copies = {path: sqlite3.connect(":memory:") for path in home.glob("parties/*/records.db")}
        self._copies[world.estate.database.path] = sqlite3.connect(":memory:")
        for path, copy in self._copies.items():
            with closing(sqlite3.connect(path)) as live:
                live.backup(copy)
        self._files = {path: path.read_bytes() for path in home.glob("exchange/*/inbox/*")}

    def restore(self):
        for path, copy in self._copies.items():
            with closing(sqlite3.connect(path)) as live:
                live.execute("PRAGMA synchronous=OFF")
                copy.backup(live)
        for inbox in self._world.home.path.glob("exchange/*/inbox"):
            shutil.rmtree(inbox)
            inbox.mkdir()
        for path, content in self._files.items():
            path.write_bytes(content)
        self._boundaries.nonces = set(self._nonces)


async def hubs_at_rest(world):
    """A hub saves itself once more after its caller has gone."""
    while world.estate._open:
        await asyncio.sleep(0.002)


def lost_keys(world):
    """The devices that hold a key which nobody else does."""
    [home] = world.estate
    with ExitStack() as stack:
        known = KeyStores(world.home, stack).dcc_keys(home) | smso_keys(home)
    return [kind for kind, device in home.devices.items() if not set(device.secrets.all) <= known]
