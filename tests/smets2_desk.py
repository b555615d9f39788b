"""The DSP, the CoS Party and emulated SMETS2 homes with no Temporal."""

import asyncio
import itertools
import threading
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from types import SimpleNamespace

from lxml import etree

import worker
from activities.cos_party.activities import CosParty
from activities.dsp.views import home_of
from activities.duis.requests import read_request
from activities.duis.smets2 import user
from domain.replacement import Action, steps_for_a_home, steps_for_a_hub
from sandbox.smets2.errands import Writer
from sandbox.smets2.installer import Installer
from sandbox.smets2.keys import secret_for
from sandbox.world.catalogue import SUPPLIER
from schemas.duis import requests as duis
from schemas.payloads.smets2 import SiteVisit
from tests.service_desk import ServiceDesk, service_desk_of
from tests.support import add_home

_counters = itertools.count(1000)
TO_COMMISSION = (Action.PRENOTIFY, Action.WHITELIST, Action.COMMISSION)


def switching(mpan, day):
    """Registration Data in which the rival supplier has this MPAN from that day."""
    return f"mpxn,effective_from,supplier,network_operator\n{mpan},2012-01-01,SUPP01,DNO001\n{mpan},{day},SUPP03,DNO001"


async def start_workflow(run, kind, job, workflow_id):
    return await run.client.start_workflow(kind, job, id=workflow_id, task_queue="smets1")


@contextmanager
def smets2_desk_of(world):
    with service_desk_of(world) as first:
        loop, stack, cos = asyncio.new_event_loop(), AsyncExitStack(), CosParty(first.dsp.services)
        threading.Thread(target=loop.run_forever, daemon=True).start()
        for each in (first.dsp, cos):
            answering = worker.answering(world.home, world.reference, each.name, each.handlers)
            asyncio.run_coroutine_threadsafe(stack.enter_async_context(answering), loop).result()
        desk = Smets2Desk(world, first.dsp, first.s1sp)
        desk.cos = cos
        yield desk
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        cos.database.close()


class Smets2Desk(ServiceDesk):
    def fit(self, *devices, only=TO_COMMISSION, has_wan=True, old_hub=None, **keys):
        """A new home, or a new hub, after those of its suppliers' requests. With `only=None`, after them all."""
        chf = old_hub or add_home(self.world, "AA", *devices, **keys)[0].chf
        installer = Installer(self.world, self.now)
        premises, fitted = installer.prepare(SiteVisit(chf=chf, hub_only=bool(old_hub)))
        premises.has_wan = has_wan
        installer.have_hub_supplied(premises)
        installer.fit(premises)
        installer.let_hub_call(premises.hub.id)
        home = SimpleNamespace(**{kind.lower(): each for kind, each in fitted.devices.items()})
        home.mpan, home.mprn, home.writer = premises.mpan, premises.mprn, partial(Writer, self.world, premises, fitted)
        steps = steps_for_a_hub(has_gas=bool(home.mprn)) if old_hub else steps_for_a_home((), fitted.devices)
        said = None
        for step in (each for each in steps if only is None or each.action in only):
            writer = home.writer(step, self.now)
            body = writer.body(getattr(said and said.reply, "der", b""))
            letter = self.ask(writer.target_of(body), body, writer.sender)
            said = self.said(letter)
            assert (letter.says, not said or said.succeeded) == ("I0", True), f"{step}: {said}"
        return home

    def send(self, target, body, by=SUPPLIER, counter=None, way=user.SENT, signs_as=None, **header):
        """What comes back at once, after any Pre-Command has been signed."""
        header.setdefault("command_variant", user.command_variant_for(body))
        root = duis.write_request(by.user_id, target, counter or next(_counters), body, **header)
        first = self.post(root, by)
        if way and user.is_pre_command(response := etree.tostring(first.xml)):
            repository, key = self.world.reference.lists().repository, self.signer(signs_as or by).key
            return self.post(user.sign_pre_command(read_request(root), response, repository, self.now, key, way), by)
        return first

    def said(self, letter):
        return user.said_in(letter.xml, partial(secret_for, self.world.home))

    def device(self, device_id):
        return self.world.sm_wan.find(device_id).find(device_id)

    def statuses(self, device_id):
        return {each.device_type: each.status for each in home_of(self.world.home, device_id)}

    def jobs(self, name):
        return [job for kind, job, _ in self.started if kind == name]
