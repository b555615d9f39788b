"""Signed calls between parties."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest
from lxml import etree

from domain.parties import MESSAGE_SIGNERS, SMSO, Party
from domain.settings import Tls
from drills.certificates import TlsAuthority
from sandbox.world import catalogue
from schemas.rpc import calls
from schemas.xml.parsing import DS
from security.certificates import Repository
from security.channel import Caller, Handler, Unavailable, serve
from security.signatures import SignatureError, sign, verify
from security.tls import why_not_plain
from storage.state_folder import StateFolder
from tests.support import NOW, changed

NEW, MIGRATED = "06-00-00-00-00-00-00-01", "06-00-00-00-00-00-00-02"


async def test_calls_for_many_hubs_at_once_keep_their_connections_and_warn_of_nothing(world, caplog):
    all_have_come = threading.Barrier(100, timeout=60)

    def vend(top_up, now):
        all_have_come.wait()
        return calls.Utrn(digits=str(top_up.pence))

    def ask(pence):
        return caller.call(calls.VEND, calls.TopUpQuestion(device_id=MIGRATED, pence=pence), NOW).digits

    async with serve([Handler(calls.VEND, vend)], lambda: world.reference.lists().repository, at_once=100) as address:
        caller = Caller(world.home.keys(Party.S1SP).signer(MESSAGE_SIGNERS[Party.S1SP]), lambda service: [address])
        with ThreadPoolExecutor(100) as threads:
            answers = await asyncio.to_thread(list, threads.map(ask, range(100)))
    assert answers == [str(each) for each in range(100)]
    assert [each.message for each in caplog.records if each.name.startswith("urllib3")] == []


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
        handed = ask(Party.S1SP, calls.HAND_OVER_VENDING, calls.MeterId(device_id=NEW))
        return calls.ServedRequests(results=[calls.Served(xml=handed.meter_id.encode())])

    def hand_over(meter, now):
        return calls.VendingKeys(meter_id=meter.device_id, encrypted_key="", last_counter=0)

    def serving(*handlers):
        return serve(handlers, lambda: world.reference.lists().repository, "127.0.0.1:0", at_once=1)

    smso = serving(Handler(calls.VEND, vend), Handler(calls.HAND_OVER_VENDING, hand_over))
    s1sp = serving(
        Handler(calls.SERVE, commission),
        Handler(calls.VEND_FOR_SMSO, lambda top_up, now: calls.Utrn(digits=str(top_up.pence))),
    )
    async with smso as addresses[SMSO], s1sp as addresses[Party.S1SP], asyncio.timeout(30):
        utrn, served = await asyncio.gather(
            asyncio.to_thread(ask, Party.S1SP, calls.VEND, calls.TopUpQuestion(device_id=MIGRATED, pence=500)),
            asyncio.to_thread(ask, Party.DSP, calls.SERVE, calls.InOrder(requests=[])),
        )
    assert (utrn.digits, served.results[0].xml) == ("500", NEW.encode())


def answering(world, name="", **options):
    def hand_over(meter, now):
        return calls.VendingKeys(meter_id=name or now.isoformat(), encrypted_key="", last_counter=0)

    return serve([Handler(calls.HAND_OVER_VENDING, hand_over)], lambda: world.reference.lists().repository, **options)


def caller_of(world, *addresses, tls=None):
    caller = Caller(world.home.keys(Party.S1SP).signer(MESSAGE_SIGNERS[Party.S1SP]), lambda _: addresses, tls or Tls())

    async def ask(now=NOW):
        return (
            await asyncio.to_thread(caller.call, calls.HAND_OVER_VENDING, calls.MeterId(device_id=NEW), now)
        ).meter_id

    return ask


async def test_each_end_needs_a_certificate_from_the_others_authority(world, tmp_path):
    ours, theirs = TlsAuthority(), TlsAuthority()
    server, client = Tls(**ours.equip(tmp_path / "server")), Tls(**ours.equip(tmp_path / "client"))
    stranger = Tls(**theirs.equip(tmp_path / "stranger"))
    async with answering(world, "answered", tls=server) as address:
        assert await caller_of(world, address, tls=client)() == "answered"
        unknown, wary = changed(stranger, authority=server.authority), changed(client, authority=stranger.authority)
        for tls in (None, unknown, wary):
            with pytest.raises(Unavailable):
                await caller_of(world, address, tls=tls)()
        with pytest.raises(Unavailable, match="mismatch"):
            await caller_of(world, address.replace("127.0.0.1", "localhost"), tls=client)()


def test_plain_http_is_only_for_loopback():
    assert [why_not_plain(each, Tls()) for each in ("127.0.0.1:1", "[::1]:1", "localhost:1")] == [None] * 3
    assert all("needs TLS" in why_not_plain(each, Tls()) for each in ("0.0.0.0:1", "192.0.2.1:1", "dco.example:1"))
    assert why_not_plain("192.0.2.1:1", Tls(plain_off_loopback=True)) is None


async def test_calls_spread_over_the_workers_and_pass_over_a_dead_one(world):
    async with answering(world, "a") as first:
        async with answering(world, "b") as second:
            ask = caller_of(world, first, second)
            assert [await ask() for _ in range(4)] == ["a", "b", "a", "b"]
        assert [await ask() for _ in range(4)] == ["a"] * 4


async def test_outside_a_sandbox_the_callees_own_clock_decides(world, tmp_path):
    long_ago, years_on = NOW - timedelta(days=4000), NOW + timedelta(days=4000)
    expired = world.smki.issue(catalogue.PARTY_IDS[Party.S1SP], MESSAGE_SIGNERS[Party.S1SP], long_ago)
    known = Repository([*world.reference.lists().repository.certificates, expired.certificate])
    handler = Handler(calls.HAND_OVER_VENDING, lambda meter, now: pytest.fail("it was believed"))
    async with serve([handler], lambda: known, callers_clock=False) as address:
        call = Caller(expired, lambda _: [address]).call
        with pytest.raises(Unavailable, match="is valid only from"):
            await asyncio.to_thread(call, calls.HAND_OVER_VENDING, calls.MeterId(device_id=NEW), NOW - timedelta(360))
    async with answering(world, callers_clock=False) as address:
        assert datetime.fromisoformat(await caller_of(world, address)(years_on)) - NOW < timedelta(days=1)
    assert (world.home.takes_callers_clock, StateFolder(tmp_path).takes_callers_clock) == (True, False)


@pytest.mark.parametrize(
    "value",
    [
        '<KeyValue><ECKeyValue xmlns="{new}"><NamedCurve URI="urn:oid:1.2.3"/><PublicKey>BAEC</PublicKey></ECKeyValue>'
        "</KeyValue>",
        '<KeyValue><ECKeyValue xmlns="{new}"><NamedCurve/><PublicKey/></ECKeyValue></KeyValue>',
        '<DEREncodedKeyValue xmlns="{new}">MAwwBgYEKgMEBQMCAAE=</DEREncodedKeyValue>',
    ],
)
def test_a_key_of_an_unknown_kind_in_a_signature_is_refused(world, value):
    signed = sign(etree.fromstring("<Message/>"), world.home.keys(Party.DSP).signer(MESSAGE_SIGNERS[Party.DSP]))
    root, value = etree.fromstring(signed), value.format(new="http://www.w3.org/2009/xmldsig11#")
    root.find(f".//{{{DS}}}KeyInfo").append(etree.fromstring(f'<x xmlns="{DS}">{value}</x>')[0])
    with pytest.raises(SignatureError):
        verify(root, world.reference.lists().repository)
