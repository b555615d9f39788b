"""What is said of a file or request that the schema refuses: every fault, and nothing that the document holds."""

import base64
import re
import subprocess
import sys
import time

import pytest
from aiohttp import ClientSession

from activities.dsp import gateway
from activities.dsp.activities import Dsp
from domain.checks import StepFailed
from domain.parties import Party
from schemas.duis import requests as duis
from schemas.migration_files import installation
from schemas.migration_files.files import CommonFile
from schemas.xml.parsing import DS, SchemaError, parse, validate
from security.authentication import authenticate_file
from storage.exchange import Exchange, Parcel, delivery_of
from tests.commands import data, smets1
from tests.support import HOUR, NOW, REQUESTING_PARTY, ROOT, add_home, case, scenario, services, signed, under_way

HOME = re.compile(r"<SMETS1Installation>.*</SMETS1Installation>\s*", re.DOTALL)
REQUEST = (ROOT / "examples/read-inventory.xml").read_text()
XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
KEY = bytes(range(160, 176))
SECRETS = ("1200012345679", "74123", "74 12 34", KEY.hex(), base64.b64encode(KEY).decode().rstrip("="))


@pytest.fixture(scope="module")
def mcf(world):
    _, site = add_home(world, "AA", "GSME")
    header = {"requesting_party": REQUESTING_PARTY, "mcf_counter": 900, "group": "AA"}
    return signed(world, CommonFile(**header, commissioned_by_dcc=True, installations=(site,))).decode()


def faults_of(text, xsd=installation.XSD):
    with pytest.raises(SchemaError) as refusal:
        validate(parse(text.encode()), xsd)
    return refusal.value.faults


def line_of(text, part):
    return text[: text.index(part)].count("\n") + 1


def with_homes(mcf, *homes):
    return HOME.sub(lambda _: "".join(homes), mcf)


def with_bad_mpan(text):
    return text.replace("<ImportMPAN>", "<ImportMPAN>9")


def with_three_faults(mcf):
    return re.sub("<MPRN>.*</MPRN>", "", with_bad_mpan(mcf).replace("<GroupID>AA", "<GroupID>EC"))


def test_each_fault_has_its_path_its_line_and_what_was_expected(mcf):
    text = with_three_faults(mcf)
    home = "/MigrationCommon/SMETS1Installation"
    assert [(each.path, each.line, each.expected) for each in faults_of(text).found] == [
        ("/MigrationCommon/GroupID", line_of(text, "<GroupID>"), "one of AA, BA, CA, CB, DA, EA, EB"),
        (
            f"{home}/ESMEDetail/ImportMPAN",
            line_of(text, "<ImportMPAN>"),
            "a value of type MPAN, which matches [0-9]{13}",
        ),
        (f"{home}/GSMEDetail/CriticalSupplierCertificateID", line_of(mcf, "<MPRN>") + 1, "MPRN here"),
    ]


@pytest.mark.parametrize(
    ("old", "new", "path", "expected"),
    [
        (' schemaVersion="5.4"', "", "", "the attribute schemaVersion, and no other"),
        ('"5.4"', '"five"', "/@schemaVersion", "a decimal number"),
        ("<Header>", '<Header a="1">', "/Header", "no attribute"),
        ("<Header>", "<Header>text", "/Header", "only elements, with no text between them"),
        (">8<", ">256<", "/Header/CommandVariant", "a whole number from 0 to 255"),
        (">8<", ">8<a/><", "/Header/CommandVariant", "a whole number from 0 to 255, with no element inside"),
        ("</Header>", "<Extra/></Header>", "/Header/*[5]", "no such element here"),
        ("<MPxN>1200012345679</MPxN>", "", "/Body/ReadInventory", "UPRN or DeviceID or MPxN or PropertyFilter before"),
        ("<Header>", '<Header xmlns="urn:other">', "/*[1]", "Header here, not an element of another namespace"),
        ("<Body>", "<Body>text", "", "only what the schema allows"),
    ],
)
def test_each_kind_of_fault_is_put_in_words(old, new, path, expected):
    [fault] = faults_of(REQUEST.replace(old, new), duis.XSD).found
    assert fault.path == f"/Request{path}"
    assert fault.expected.startswith(expected)


@pytest.mark.parametrize("secret", SECRETS)
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<MPRN>", "<MPRN>x{}"),
        ("<MCFCounter>", "<MCFCounter>x{}"),
        ("<DeviceType>", "<DeviceType>{}"),
        ("</MPRN>", "</MPRN>{}"),
        ("</MPRN>", "</MPRN><k{}/>"),
        ("</MPRN>", "</k{}>"),
        ("<MPRN>", "<MPRN><k{}/>"),
        ("<MPRN>", "<MPRN>&k{};"),
        ("<MPRN>", '<MPRN k{}="1">'),
        ("<MPRN>", '<MPRN a="{}">'),
        ("<MPRN>", '<MPRN xmlns="urn:{}">'),
        ("<MPRN>", "<MPRN><k{}:a/>"),
        ("<MPRN>", f'<MPRN {XSI} xsi:type="k{{}}">'),
        ("<MPRN>", f'<MPRN {XSI} xsi:nil="{{}}">'),
        ("MigrationCommon", "k{}"),
        (installation.NAMESPACE, "urn:{}"),
        ("UTF-8", "k{}"),
    ],
)
def test_a_refusal_quotes_nothing_from_any_place_in_the_file(world, mcf, old, new, secret):
    with pytest.raises(StepFailed) as refusal:
        authenticate_file(mcf.replace(old, new.format(secret)).encode(), world.reference.lists().repository, NOW)
    said = refusal.value.check.detail + str(getattr(refusal.value, "faults", ""))
    assert refusal.value.check.step == "5.9.1"
    assert "cannot be processed" not in said
    assert secret[:5] not in said


def test_a_fault_in_the_last_of_many_homes_is_found(mcf):
    home = HOME.search(mcf)[0]
    text = with_homes(mcf, home * 2999, with_bad_mpan(home)).replace("<MCFCounter>900</MCFCounter>", "")
    faults = faults_of(text)
    assert [each.path for each in faults.found] == [
        "/MigrationCommon/GroupID",
        "/MigrationCommon/SMETS1Installation[3000]/ESMEDetail/ImportMPAN",
    ]
    assert faults.found[1].line == line_of(text, "<ImportMPAN>9")
    assert faults.stopped_at is None


def test_a_large_file_is_held_to_the_schema_from_its_first_home_to_its_end(mcf):
    text = with_homes(mcf, HOME.search(mcf)[0] * 300)
    validate(parse(text.encode()), installation.XSD)
    unsigned = text[: text.index("<ds:Signature")] + "</MigrationCommon>"
    [fault] = faults_of(unsigned).found
    assert fault.expected == "an XML Signature before its end"
    assert len(faults_of(with_bad_mpan(text)).found) == 300


def test_a_history_gets_the_first_faults_and_the_number_of_the_rest(mcf):
    brief = faults_of(with_homes(mcf, with_bad_mpan(HOME.search(mcf)[0]) * 50)).brief()
    assert brief.count("ImportMPAN") == 20
    assert brief.endswith("and 30 more, which `smets1 verify` lists")


HOSTILE = {
    "empty homes": lambda mcf: with_homes(mcf, "<SMETS1Installation/>" * 300_000),
    "unknown elements": lambda mcf: with_homes(mcf, "<a/>" * 1_000_000),
    "attributes": lambda mcf: mcf.replace("<MPRN>", "<MPRN " + " ".join(f'a{n}=""' for n in range(50_000)) + ">"),
    "long values": lambda mcf: re.sub("<(MPRN|ImportMPAN|DeviceID)>", lambda tag: tag[0] + "9" * 9_000_000, mcf),
    "a long namespace": lambda mcf: with_homes(mcf, f'<a xmlns="urn:{"x" * 40_000}">{"<b/>" * 500_000}</a>'),
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_a_hostile_file_takes_little_time_and_little_room(mcf, kind):
    text, began = HOSTILE[kind](mcf), time.process_time()
    faults = faults_of(text)
    assert time.process_time() - began < 20
    assert len(faults.brief()) <= 4000
    assert faults.brief().endswith("so there may be others")


def test_deep_free_content_does_not_hide_a_fault():
    nest = "<PropertyFilter>" * 250 + "</PropertyFilter>" * 250
    text = REQUEST.replace("<MPxN>1200012345679</MPxN>", nest).replace(">8<", ">x<")
    assert [each.path for each in faults_of(text, duis.XSD).found] == ["/Request/Header/CommandVariant"]


def test_no_schema_is_loaded_for_a_namespace_that_a_document_uses():
    free = f'<PropertyFilter><Signature xmlns="{DS}"/></PropertyFilter>'  # Its own schema would refuse it.
    text = REQUEST.replace("<MPxN>1200012345679</MPxN>", free).replace(">8<", ">x<")
    assert [each.path for each in faults_of(text, duis.XSD).found] == ["/Request/Header/CommandVariant"]


def test_xmlschema_is_not_imported_for_a_valid_document():
    script = "import sys, worker; from schemas import duis; duis.parse_request(sys.stdin.buffer.read())\n"
    script += "assert 'xmlschema' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], input=REQUEST.encode(), cwd=ROOT, check=True)


def test_verify_lists_every_fault(world, mcf, tmp_path):
    path = tmp_path / "MCF.xml"
    path.write_text(with_homes(mcf, with_bad_mpan(HOME.search(mcf)[0]) * 30))
    heading, *lines = smets1("verify", path, "--home", world.home.path, code=1).stdout.splitlines()
    assert heading == f"{path}: refused at step 5.9.1: it is not valid against the schema:"
    verdict = data("verify", path, "--home", world.home.path, code=1)
    assert (verdict["valid"], verdict["step"], len(verdict["faults"])) == (False, "5.9.1", 30)
    assert lines == ["  line {line}, {path}: expected {expected}".format(**each) for each in verdict["faults"]]


async def test_the_gateway_answers_with_every_fault(world):
    text = REQUEST.replace(">8<", ">x<").replace("1200012345679", "1200012345679x")
    async with (
        gateway.serving(Dsp(services(world)), "127.0.0.1:0") as url,
        ClientSession() as session,
        session.post(f"{url}/api/v1/serviceD", data=text, headers={"Content-Type": "application/xml"}) as answer,
    ):
        assert answer.status == 400
        assert (await answer.text()).splitlines()[1:] == [
            "  line 6, /Request/Header/CommandVariant: expected a whole number from 0 to 255",
            "  line 11, /Request/Body/ReadInventory/MPxN: expected a value of type MPxN, which matches [0-9]{1,13}",
        ]


async def test_the_incident_lists_the_faults_and_the_history_has_no_mpan(mcf, tmp_path):
    async with under_way(scenario(case("AA")), tmp_path) as run:
        name = f"MCF_{REQUESTING_PARTY}_900_0.xml"
        parcel = Parcel(delivery_of("faulty"), name, "AA", with_three_faults(mcf).encode())
        Exchange(run.world.home).deliver(Party.VALIDATOR, parcel)
        await run.advance(HOUR)
        [incident] = (await run.wait()).incidents
        history = await run.workflow("file-set-AA-1").fetch_history()
    assert all(str(each) in incident.summary for each in faults_of(with_three_faults(mcf)).found)
    recorded = b"".join(event.SerializeToString() for event in history.events)
    assert b"ESMEDetail/ImportMPAN" in recorded
    assert re.search("<ImportMPAN>([0-9]+)", mcf)[1].encode() not in recorded
