"""Suppliers and networks as Users of the gateway, over HTTP."""

import asyncio
import itertools
from contextlib import asynccontextmanager
from functools import cache

from lxml import etree

from activities.commissioning_party.requests import Table63
from activities.dsp.client import Client
from domain.parties import DUIS, Party
from sandbox.world import catalogue
from sandbox.world.packing import duis_key_of
from schemas.duis import requests as duis
from schemas.duis.responses import Summary
from schemas.xml.parsing import parse
from security.authentication import authenticate_duis
from security.custody import read_signer
from storage.reference_files import load_reference
from storage.tables.requesting_party import Migration
from tests.support import HOUR, ROOT, under_way

DSP = catalogue.PARTY_IDS[Party.DSP]
_counters = itertools.count(1)


@cache
def official_schema():
    path = ROOT.parent / "shared/reference/duis/schema/duis-5.4.xsd"
    return etree.XMLSchema(etree.parse(path)) if path.exists() else None


@asynccontextmanager
async def migrated(plot, tmp_path, *interceptors):
    async with under_way(plot, tmp_path, *interceptors) as run:
        await run.advance(HOUR)
        await run.wait()
        yield run


class User:
    """It checks every signature on all that it is sent and, where we have it, the official schema."""

    def __init__(self, run, party=catalogue.SUPPLIER, signs_as=None):
        self.run, self.id, self.last = run, party.user_id, None
        self.signer = read_signer(duis_key_of(run.world.home, (signs_as or party).user_id))
        loop = asyncio.get_running_loop()
        self.client = Client(
            run.world.home.announced(DUIS),
            self.signer,
            clock=lambda: asyncio.run_coroutine_threadsafe(run.now(), loop).result(),
        )

    def write(self, target, body, counter=None, **header):
        root = duis.write_request(self.id, target, counter or next(_counters), body, **header)
        self.last = root.findtext(".//{*}RequestID")
        return root

    async def send(self, target, body, **header):
        """The code that comes back at once."""
        return (await self.post(self.write(target, body, **header))).code

    async def post(self, root):
        return await self.read(await asyncio.to_thread(self.client.send, root))

    async def ask(self, target, body, **header):
        """The last word on the request."""
        first = await self.post(self.write(target, body, **header))
        return await self.answer(self.last) if first.more_follows else first

    async def answer(self, request_id=None, wait=60):
        got = []
        await asyncio.to_thread(self.client.collect, self.id, got.append, request_id, wait)
        return await self.read(got[0]) if got else None

    async def alerts(self):
        found = []
        while each := await self.answer(wait=0):
            found.append(each.s1sp_alert or each.alert)
        return found

    async def read(self, message):
        self.xml, repository = parse(message), self.run.world.reference.lists().repository
        for inner in (
            self.xml,
            *self.xml.iterfind(".//{*}SMETS1SignedResponse"),
            *self.xml.iterfind(".//{*}S1SPAlert"),
        ):
            authenticate_duis(parse(etree.tostring(inner)), repository, await self.run.now())
        if schema := official_schema():
            schema.assertValid(self.xml)
        return Summary.of(self.xml)

    def found(self, name):
        return [each.text for each in self.xml.iterfind(f".//{{*}}{name}")]

    async def table_6_3(self, home):
        with self.run.records(Party.REQUESTING_PARTY) as session:
            site = session.query(Migration).filter_by(chf=home.chf).one().site
        return {
            step.number: step for step in Table63(site, DSP, self.run.world.reference.lists(), await self.run.now())
        }

    async def statuses(self, device_id):
        assert (await self.ask(DSP, duis.ReadInventory(device_id=device_id))).succeeded
        devices = self.xml.iterfind(".//{*}Device")
        return {each.findtext("{*}DeviceType"): each.findtext("{*}DeviceStatus") for each in devices}


def load(run, **files):
    """Reference data: each keyword is a file's name, with hyphens as underscores."""
    (folder := run.world.home.path / f"load-{next(_counters)}").mkdir()
    for name, content in files.items():
        (folder / f"{name.replace('_', '-')}.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
    load_reference(run.world.home, folder)
