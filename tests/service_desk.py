"""The DSP, the S1SP, the DCO and emulated homes with no Temporal: activities are called directly, at chosen times."""

import asyncio
import dataclasses
import itertools
import threading
from contextlib import AsyncExitStack, contextmanager
from datetime import time, timedelta
from types import SimpleNamespace

from lxml import etree
from temporalio.testing import ActivityEnvironment

import worker
from activities.commissioning_party.requests import Table63
from activities.common.declaration import name_of
from activities.common.party import WorkerContext
from activities.dco.activities import Dco
from activities.dsp import commissioning, delivery, service_requests, upkeep
from activities.dsp.activities import Dsp
from activities.dsp.smets1 import inventory_calls
from activities.duis.requests.schedules import CreateSchedule, Offsets
from activities.s1sp.activities import S1sp
from activities.s1sp.session.keyring import Credential, DeviceRecord, Keyring, seal, take_over
from devices.emulator.meter import Meter
from devices.emulator.state import Faults
from domain.parties import Party, Role
from sandbox.processes import runtime
from sandbox.world import catalogue
from sandbox.world.packing import duis_key_of
from schemas.duis import requests as duis
from schemas.duis.responses import Summary
from schemas.migration_files.credentials import AssociationKeys
from schemas.payloads.activities import RequestTask
from schemas.rpc import calls
from schemas.xml.parsing import parse
from security.authentication import authenticate_duis
from security.custody import read_signer
from security.signatures import sign
from storage.exchange import Exchange
from tests.support import NOW, add_home
from tests.users import DSP, load, official_schema

DAY = timedelta(days=1)
_counters = itertools.count(1)


def daily_read(meter, first_day, variant="4.6.1", start_days=0, **keys):
    """By default, of the register at the midnight that has just passed."""
    offsets = Offsets(start_days=start_days, start_time=time(), end_days=0, end_time=time())
    usual = {"frequency": "Daily", "scheduled_reference": duis.reference_of(variant), "offsets": offsets}
    return CreateSchedule(device_id=meter, first_day=first_day, scheduled_variant=variant, **usual | keys)


def set_faults(world, device_id, **faults):
    site = world.estate.find(device_id)
    site.home.faults = Faults(**faults)
    site.save()


@dataclasses.dataclass(frozen=True)
class NoTemporal(WorkerContext):
    started: list = dataclasses.field(default_factory=list)
    """The workflows that would have been, as their name, input and signal."""

    def start_workflow(self, name, job, workflow_id, signal=None, *, replace=False):
        self.started.append((str(name), job, signal and str(signal)))

    def signal_workflow(self, workflow_id, signal):
        pass


@contextmanager
def service_desk_of(world):
    services = NoTemporal(world.home, world.reference, Exchange(world.home), None, None)
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    dsp, s1sp, dco = Dsp(services), S1sp(services), Dco(services)
    answering = (worker.answering(world.home, world.reference, each.name, each.handlers) for each in (s1sp, dco))
    for each in (runtime.emulating(world), *answering):
        asyncio.run_coroutine_threadsafe(stack.enter_async_context(each), loop).result()
    yield ServiceDesk(world, dsp, s1sp)
    asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    for each in (dsp, s1sp, dco):
        each.database.close()


class Letter:
    """A message for a User, with every signature checked and, where we have it, the official schema."""

    def __init__(self, content, repository, now):
        self.xml = parse(content)
        for each in (self.xml, *self.xml.iterfind(".//{*}SMETS1SignedResponse"), *self.xml.iterfind(".//{*}S1SPAlert")):
            authenticate_duis(parse(etree.tostring(each)), repository, now)
        if schema := official_schema():
            schema.assertValid(self.xml)
        self.summary = summary = Summary.of(self.xml)
        refusal = "refused" * (not summary.device_succeeded)
        self.says = summary.device_alert or summary.s1sp_alert or summary.alert or refusal or summary.code

    def all(self, name):
        return [each.text for each in self.xml.iterfind(f".//{{*}}{name}")]

    def __getitem__(self, name):
        [text] = self.all(name)
        return text


class ServiceDesk:
    def __init__(self, world, dsp, s1sp):
        self.world, self.dsp, self.s1sp, self.now, self.last = world, dsp, s1sp, NOW, None

    @property
    def started(self):
        return self.dsp.services.started

    def clear(self):
        self.now = NOW
        self.started.clear()
        for each in catalogue.ORGANISATIONS:
            while found := delivery.next_post(self.dsp, each.user_id, None):
                delivery.discard_post(self.dsp, each.user_id, found[0])

    def home(self, *arguments, **keys):
        """One that is as a migration leaves it. Its devices' IDs are attributes, like `esme`."""
        home, site = add_home(self.world, *arguments, **keys)
        self.world.smso(None).cut_over(calls.Hub(chf=home.chf), NOW)
        members = [calls.HanMember(id=each.id, device_type=kind, mpxn=each.mpxn) for kind, each in site.devices.items()]
        inventory_calls.add_hub(
            self.dsp, calls.NewHub(migration=next(_counters), chf=site.chf, gpf=site.gpf, members=members), NOW
        )
        ring = Keyring(chf=home.chf, group=home.group, address=home.imsi, commissioned=True)
        ring.hub_certificate = home.tls and home.tls.certificate
        for kind, device in home.devices.items():
            held = {name: Credential(active=each) for name, each in device.secrets.associations.items()}
            vending = AssociationKeys(prepayment_key=device.secrets.prepayment and device.secrets.prepayment.hex())
            ring.devices[kind] = DeviceRecord(id=device.id, model=device.model, credentials=held, prepayment=vending)
        with self.s1sp.database.write() as session:
            seal(take_over(session, ring.chf), ring, self.s1sp.keys.vault)
        signer = self.world.home.keys(Party.COMMISSIONING_PARTY).signer(Role.COMMISSIONING_PARTY_XML_SIGNING)
        steps = Table63(site, DSP, self.world.reference.lists(), NOW)
        roots = (duis.write_request(signer.entity, each.target, next(_counters), each.body) for each in steps)
        commissioning.take(self.dsp, calls.DuisMessages(xml=[sign(each, signer) for each in roots]), NOW)
        self.clear()
        ids = {kind.lower(): each.id for kind, each in home.devices.items()}
        return SimpleNamespace(**ids, mpan=home.account.mpan, mprn=home.account.mprn)

    def device(self, device_id):
        home = self.world.estate.find(device_id).home
        return home.devices[home.type_of(device_id)]

    def meter(self, device_id):
        """As it is now, from inside the emulator."""
        return Meter(self.device(device_id).model_copy(deep=True), self.now)

    def load(self, **files):
        load(self, **files)

    def switch(self, home, day):
        """The rival supplier has its electricity from that day."""
        rows = f"{home.mpan},2012-01-01,SUPP01,DNO001\n{home.mpan},{day},SUPP03,DNO001"
        self.load(registrations=f"mpxn,effective_from,supplier,network_operator\n{rows}")

    def suspend_and_restore(self):
        upkeep.run(self.dsp, self.now)

    def call(self, name, argument, attempt=1):
        environment = ActivityEnvironment()
        environment.info = dataclasses.replace(environment.info, started_time=self.now, attempt=attempt)
        [method] = [each for each in self.dsp.activities if name_of(each) == name]
        return environment.run(method, argument)

    def signer(self, party=catalogue.SUPPLIER):
        return read_signer(duis_key_of(self.world.home, party.user_id))

    def post(self, root, by=catalogue.SUPPLIER):
        self.last = root.findtext(".//{*}RequestID")
        for_device = root.findtext(".//{*}CommandVariant") != "8"
        content = sign(root, self.signer(by))
        if schema := official_schema():
            schema.assertValid(parse(content))
        return self._read(service_requests.take(self.dsp, content, self.now, for_device=for_device))

    def send(self, target, body, by=catalogue.SUPPLIER, counter=None, **header):
        """What comes back at once."""
        return self.post(duis.write_request(by.user_id, target, counter or next(_counters), body, **header), by)

    def attempt(self, request_id, *, is_last=False):
        return self.call("carry_out_request", RequestTask(request_id=request_id, is_last=is_last))

    def outcome(self, request_id):
        """After as many attempts as a ServiceRequest would make."""
        next(each for each in range(3) if self.attempt(request_id, is_last=each == 2).state != "waiting")
        [letter] = self._collect(request_id.split(":")[0], request_id)
        return letter

    def ask(self, target, body, by=catalogue.SUPPLIER, **header):
        """The last word on the request."""
        first = self.send(target, body, by, **header)
        return self.outcome(self.last) if first.says == "I99" else first

    def letters(self, party=catalogue.SUPPLIER):
        return list(self._collect(party.user_id, None))

    def alerts(self, party=catalogue.SUPPLIER):
        return [each.says for each in self.letters(party)]

    def _collect(self, user_id, request_id):
        while found := delivery.next_post(self.dsp, user_id, request_id):
            delivery.discard_post(self.dsp, user_id, found[0])
            yield self._read(found[1])

    def _read(self, content):
        return Letter(content, self.world.reference.lists().repository, self.now)
