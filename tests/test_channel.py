"""Signed calls between parties."""

import asyncio
import threading

from domain.parties import MESSAGE_SIGNERS, SMSO, Party
from schemas import calls
from security.channel import Caller, Handler, serve
from tests.support import NOW

NEW, MIGRATED = "06-00-00-00-00-00-00-01", "06-00-00-00-00-00-00-02"


async def test_two_services_with_one_thread_for_a_call_can_each_wait_for_the_other(world):
    """In group DA, the SMSO passes a top-up to the S1SP just as the S1SP asks it for another meter's vending."""
    addresses, both_are_busy = {}, threading.Barrier(2, timeout=10)

    def ask(party, operation, question):
        caller = Caller(world.home.keys(party).signer(MESSAGE_SIGNERS[party]), lambda service: [addresses[service]])
        return caller.call(operation, question, NOW)

    def vend(top_up, now):
        both_are_busy.wait()
        return ask(Party.REQUESTING_PARTY, calls.VEND_FOR_SMSO, top_up)

    def commission(requests, now):
        both_are_busy.wait()
        handed = ask(Party.S1SP, calls.HAND_OVER_VENDING, calls.Meter(device_id=NEW))
        return calls.Results(results=[calls.Served(xml=handed.meter_id.encode())])

    def hand_over(meter, now):
        return calls.Vending(meter_id=meter.device_id, encrypted_key="", last_counter=0)

    def serving(*handlers):
        return serve(handlers, lambda: world.reference.lists().repository, "127.0.0.1:0", at_once=1)

    smso = serving(Handler(calls.VEND, vend), Handler(calls.HAND_OVER_VENDING, hand_over))
    s1sp = serving(
        Handler(calls.SERVE, commission),
        Handler(calls.VEND_FOR_SMSO, lambda top_up, now: calls.Utrn(digits=str(top_up.pence))),
    )
    async with smso as addresses[SMSO], s1sp as addresses[Party.S1SP], asyncio.timeout(30):
        utrn, served = await asyncio.gather(
            asyncio.to_thread(ask, Party.S1SP, calls.VEND, calls.TopUp(device_id=MIGRATED, pence=500)),
            asyncio.to_thread(ask, Party.DSP, calls.SERVE, calls.InOrder(requests=[])),
        )
    assert (utrn.digits, served.results[0].xml) == ("500", NEW.encode())
