"""A supplier's dealings with the DSP over HTTP (SRPD 6, 16 to 18; TMAD 3.3, 6.5, 6.6)."""

import asyncio
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import urllib3
from lxml import etree

from activities.dsp import gateway
from activities.dsp.activities import Dsp
from activities.dsp.client import Client, sign_request
from domain.devices import DeviceType
from domain.errors import InputError
from domain.parties import DUIS, Party
from domain.settings import Gateway, Settings
from sandbox.world import catalogue
from sandbox.world.catalogue import DISTRIBUTOR, GAS_SUPPLIER, RIVAL, SUPPLIER
from sandbox.world.packing import duis_key_of
from schemas.duis import requests as duis
from schemas.tabular.tables import write_table
from schemas.user_files.reference import PartyId
from schemas.xml.parsing import XmlError, parse
from security.custody import read_signer
from storage.tables.dsp import RequestRecord
from tests.support import HOUR, case, changed, program, scenario, services, shared, under_way
from tests.users import DSP, User, load, migrated

ESME, GSME = DeviceType.ESME, DeviceType.GSME
READ = duis.ReadImportRegisters()


def top_up(pence):
    return duis.TopUp(utrn=f"{pence:020d}")


async def test_a_supplier_commissions_reads_and_tops_up_a_migrated_home_and_another_is_refused(tmp_path):
    groups = ("AA", "DA", "EA")
    plot = scenario(*(case(each, "GSME", "PPMID", payment="prepayment", commissioned_by="supplier") for each in groups))
    async with migrated(plot, tmp_path) as run:
        supplier, rival = User(run), User(run, RIVAL)
        for place, home in enumerate(run.homes):
            for step in (await supplier.table_6_3(home)).values():
                assert (await rival.ask(step.target, step.body)).code == "E4", step.number
                assert (await supplier.ask(step.target, step.body)).succeeded, step.number
            assert set((await rival.statuses(home.chf)).values()) == {"Commissioned"}
            for kind, meter in ((each, home.devices[each]) for each in (ESME, GSME)):
                assert (await supplier.ask(meter.id, READ)).succeeded
                assert supplier.found("Value")[0].replace(".", "").lstrip("0") == str(
                    run.homes[place].devices[kind].energy
                )
                assert (await supplier.ask(meter.id, top_up(700), command_variant=2)).alert == "N56"
                [utrn] = supplier.found("UTRN")
                applied = [(await supplier.ask(meter.id, duis.TopUp(utrn=utrn))).succeeded for _ in range(2)]
                assert (await supplier.ask(meter.id, top_up(300), command_variant=3)).succeeded
                assert (applied, run.homes[place].devices[kind].balance) == ([True, False], 1000)
                assert [await rival.send(meter.id, each) for each in (READ, top_up(1))] == ["E4", "E4"]
        assert (await supplier.ask(meter.id, top_up(50_001), command_variant=3)).s1sp_alert == "S1AD1"
        assert await supplier.alerts() == ["N24", "N24", "N24", "S1UT", "S1UT"] * 3
        assert await User(run, DISTRIBUTOR).alerts() == ["N16", "N42"] * 3
        assert run.report().audit == []


async def test_each_check_of_6_1_gives_its_code_and_a_refusal_changes_nothing(tmp_path):
    async with migrated(scenario(case("AA", "GSME", status="split")), tmp_path) as run:
        supplier, network, [home] = User(run), User(run, DISTRIBUTOR), run.homes
        esme, gsme, gpf = (home.devices[each].id for each in ("ESME", "GSME", "GPF"))
        assert await supplier.alerts() == ["N42", "S1MC1"]
        assert supplier.found("AdditionalInformation") == [f"{home.account.mpan}:{home.chf}"]  # TMAD Table 6.5
        steps, url = await supplier.table_6_3(home), run.world.home.announced(DUIS)
        stranger = User(run)
        stranger.id = "00-00-00-00-00-00-00-09"

        async def edited(old, new, target=esme, body=READ):
            return (await supplier.post(parse(etree.tostring(supplier.write(target, body)).replace(old, new)))).code

        async def raw(content, route="S", kind="application/xml"):
            address, headers = f"{url}/api/v1/service{route}", {"Content-Type": kind}
            answer = await asyncio.to_thread(
                urllib3.request, "POST", address, body=content, headers=headers, timeout=60
            )
            return (await supplier.read(answer.data)).code if answer.status == 200 else answer.status

        def signed(**keys):
            return sign_request(supplier.write(esme, READ, **keys), supplier.signer)

        with run.records(Party.DSP) as session:
            before = session.query(RequestRecord).count()
        assert [
            await edited(b">4.1<", b">4.2<"),
            await edited(b">4.1.1<", b">4.1.2<"),
            await edited(b"ImportRegisters", b"ExportRegisters"),
            await supplier.send(esme, READ, command_variant=4),
            await raw(signed(), "D"),
            await stranger.send(esme, READ),
            await network.send(esme, top_up(1)),
            await supplier.send("06-FF-FF-FF-FF-FF-FF-FF", READ),
            await supplier.send(home.chf, READ),
            await raw(etree.tostring(supplier.write(esme, READ))),
            await raw(signed(counter=77).replace(b":77<", b":78<")),
            await User(run, SUPPLIER, signs_as=RIVAL).send(esme, READ),
            await User(run, SUPPLIER, signs_as=DISTRIBUTOR).send(esme, READ),
            await supplier.send(gsme, READ),
            await supplier.send(esme, changed(steps["6.3.11"].body, replacements__digital_signing="AAAA")),
            await supplier.send(esme, changed(steps["6.3.11"].body, role="NetworkOperator")),
            await supplier.send(esme, steps["6.3.12"].body),
            await supplier.send(esme, steps["6.3.13"].body),
            await supplier.send(DSP, changed(steps["6.3.1"].body, device_id="06-FF-FF-FF-FF-FF-FF-FF")),
            await supplier.send(DSP, changed(steps["6.3.1"].body, device_type=DeviceType.CHF)),
        ] == "E48 E56 E49 E12 E13 E1 E2 E19 E11 E100 E100 E100 E65 E4 E1007 E062101 E062102 E5 E4 E120204".split()  # noqa: SIM905
        doctype = signed().replace(b"?>", b'?><!DOCTYPE r [<!ENTITY a "a">]>')
        malformed = (b"<", b"<Request/>", doctype, signed().replace(b">4.1.1<", b">99.9<"), signed(counter=2**64))
        assert [await raw(each) for each in malformed] == [400] * 5
        assert [await raw(signed() + b" " * 2**16), await raw(signed(), kind="text/plain")] == [413, 415]
        with run.records(Party.DSP) as session:
            assert session.query(RequestRecord).count() == before

        assert (await network.ask(esme, READ)).succeeded
        assert (await supplier.ask(gsme, duis.JoinNonCritical(device_id=gpf))).succeeded  # SRPD 6.2(a)
        assert [await raw(content) for content in [signed()] * 2] == ["I99", "E55"]
        assert [await supplier.send(esme, top_up(1), counter=each) for each in (2**63, 2**63, 2**62)] == [
            "I99",
            "E63",
            "E63",
        ]
        with pytest.raises(InputError, match="403"):
            await asyncio.to_thread(User(run, RIVAL).client.collect, SUPPLIER.user_id, print)
        load(run, parties=write_table(PartyId, [changed(each, suspended=True) for each in catalogue.ORGANISATIONS]))
        assert await User(run, GAS_SUPPLIER).send(gsme, READ) == "E3"


async def test_post_goes_to_the_users_url_until_it_is_taken(tmp_path):
    received = []

    class Endpoint(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(503 if len(received) < 3 else 200)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Endpoint) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        async with migrated(scenario(case("EA")), tmp_path) as run:
            supplier = User(run)
            await supplier.alerts()
            load(run, parties=write_table(PartyId, [changed(SUPPLIER, url=f"http://127.0.0.1:{server.server_port}/")]))
            await supplier.send(run.homes[0].devices[ESME].id, READ)
            await run.workflow(f"service-request-{supplier.last}").result()
            await run.advance(2 * HOUR)
            assert [(await supplier.read(each)).request_id for each in received] == [supplier.last] * 3
            assert await supplier.alerts() == []
        server.shutdown()


def test_off_loopback_the_gateway_needs_tls_and_a_url_needs_https():
    with pytest.raises(InputError, match="needs TLS"):
        gateway.tls_context("0.0.0.0:8079", Gateway())
    with pytest.raises(ValueError, match="must begin with https"):
        PartyId(**dict(SUPPLIER) | {"url": "http://example.invalid/"})


async def test_with_tls_only_a_client_with_a_certificate_is_heard(world, tmp_path, monkeypatch):
    for name in ("server", "client"):
        command = (
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -addext subjectAltName=IP:127.0.0.1"
        )
        made = subprocess.run(
            [program("openssl"), *command.split(), "-subj", f"/CN={name}"], capture_output=True, check=True
        )
        (tmp_path / name).write_bytes(made.stdout)
    tls = Gateway(certificate=tmp_path / "server", users_authority=tmp_path / "client")
    monkeypatch.setattr(world.home, "settings", Settings(duis=tls))
    signer = read_signer(duis_key_of(world.home, SUPPLIER.user_id))
    request = duis.write_request(SUPPLIER.user_id, DSP, 1, duis.ReadInventory(mpxn="1"))
    async with gateway.serving(Dsp(services(world)), "127.0.0.1:0") as url:
        known = Client(url, signer, (tmp_path / "client", tmp_path / "server"))
        assert b">E080201<" in await asyncio.to_thread(known.send, request)
        with pytest.raises((InputError, ssl.SSLError)):
            await asyncio.to_thread(Client(url, signer, (None, tmp_path / "server")).send, request)


def test_each_of_the_dccs_reference_requests_is_parsed():
    paths = sorted(shared("reference/duis/requests").iterdir())
    requests = [duis.Request.read(duis.parse_request(path.read_bytes())) for path in paths]
    assert len(requests) == 13
    assert all(f"{each.body.variant}_" in path.name for each, path in zip(requests, paths, strict=True))
    assert next(each.body for each in requests if each.header.variant == "8.4").delete


def test_our_schema_takes_the_references_and_variants_that_the_official_one_does():
    official = etree.parse(shared("reference/duis/schema/duis-5.4.xsd"))
    content = etree.tostring(duis.write_request(DSP, DSP, 1, READ))
    numbers = [f"{a}.{b}" for a in range(1, 16) for b in range(1, 34)]

    def is_taken(old, new):
        try:
            return duis.parse_request(content.replace(f">{old}<".encode(), f">{new}<".encode())) is not None
        except XmlError:
            return False

    for name, old, tried in (
        ("ServiceReference", "4.1", numbers),
        ("ServiceReferenceVariant", "4.1.1", numbers + [f"{each}.{c}" for each in numbers for c in range(1, 11)]),
    ):
        listed = official.xpath(f"/*/*[@name='{name}']//*[local-name()='enumeration']/@value")
        assert {each for each in tried if is_taken(old, each)} == set(listed)


async def test_no_supplier_may_commission_a_home_that_has_a_dormant_meter(tmp_path):
    plot = scenario(
        case("AA", "IHD", status="dormant"), case("BA", "GSME", status="mixed"), case("CA"), withhold_file="SCF"
    )
    async with under_way(plot, tmp_path) as run:  # Each hub is in the inventory, and the Commissioning Party waits.
        await run.advance(HOUR)
        supplier, (*with_dormant_meter, active) = User(run), run.homes
        for home in with_dormant_meter:
            steps = await supplier.table_6_3(home)
            for number in steps.keys() & {"6.3.1", "6.3.3", "6.3.7"}:
                assert await supplier.send(steps[number].target, steps[number].body) == "E4", number
        step = (await supplier.table_6_3(active))["6.3.1"]
        assert await supplier.send(step.target, step.body) == "I0"
