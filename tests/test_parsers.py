"""Any bytes give a value or our own error. Most are a good input with a few changes, so that they get far in."""

import base64
import io
from contextlib import suppress
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from activities.duis.request_checks import authenticate
from devices.protocols import acse, axdr, ciphering, objects, sua, utrn, xdlms
from devices.protocols.octets import ProtocolError, Reader
from devices.protocols.wrapper import Frame
from domain.checks import StepFailed
from domain.errors import InputError
from domain.parties import MESSAGE_SIGNERS, Party
from sandbox.scenario import read_scenario
from sandbox.world.bootstrap import IKI_KEY, outside_keys
from sandbox.world.catalogue import SUPPLIER
from schemas.duis import requests as duis
from schemas.migration_files import installation
from schemas.migration_files.files import FileName, read_file
from schemas.tabular.tables import numbered_rows
from schemas.user_files import authorisation_checks
from schemas.user_files.authorisation import parse_authorisation
from schemas.user_files.dormant import ReplyRow, parse_reply, write_reply
from schemas.user_files.reference import Registration
from schemas.xml.parsing import XmlError, parse, validate
from security import envelope
from security.authentication import authenticate_file
from security.certificates import Certificate
from storage.reference import Reference
from tests.support import NOW, ROOT

FILES = ("MCF", "MVF", "MGF", "MEF", "SCF", "COF")
KEYS = ciphering.Keys(authentication=bytes(16), encryption=bytes(16))
ACTION = xdlms.Request(xdlms.Service.ACTION, objects.REPLY_TO_CHALLENGE, [(1, b"ab", True), None])
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10_000),
        st.integers(0, 12),
        st.binary(max_size=4) | st.text('019-,"\n<>=. é', max_size=9).map(str.encode),
    ),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module")
def parsers(evidence, tmp_path_factory):
    """Each with a good input, and its error."""
    home, scratch = evidence.home, tmp_path_factory.mktemp("parsed") / "file"
    lists = (reference := Reference(home)).lists()
    reference.database.close()

    def first(folder, pattern):
        return min(folder.glob(pattern)).read_bytes()

    def stored(octets):
        scratch.write_bytes(octets)
        return scratch

    def check(octets):
        return authorisation_checks.problems(parse_authorisation(octets, "a"), date(2027, 1, 1))

    def unsigned(octets):
        validate(root := parse(octets), installation.XSD)
        return read_file(root)

    csv = first(home.path, "authorisations/*.csv")
    officer = envelope.Officer.read(outside_keys(home, SUPPLIER.signifier).path / IKI_KEY)
    password = envelope.sign_password(csv, "a.csv", SUPPLIER.user_id, officer)
    reply = write_reply(SUPPLIER, "CGI", [ReplyRow(line=0, chf=SUPPLIER.user_id, priority=True, certificates={})])
    instruction = sua.Instruction.fresh("1", b"2", NOW).authorise(bytes(16))
    protocol = {
        "frame": (lambda octets: Frame.read(io.BytesIO(octets).read), Frame(1, 2, b"abc").encode()),
        "data": (lambda octets: axdr.decode(Reader(octets)), axdr.encode(ACTION.data)),
        "AARQ": (acse.AssociationRequest.decode, acse.AssociationRequest(b"abc", bytes(8), bytes(16)).encode()),
        "AARE": (acse.AssociationResponse.decode, acse.AssociationResponse(True, initiate=b"abc").encode()),
        "request": (xdlms.Request.decode, ACTION.encode()),
        "response": (lambda octets: xdlms.Response.decode(octets, ACTION), xdlms.Response(data=b"a").encode(ACTION)),
        "ciphered": (
            lambda octets: ciphering.unprotect(octets, KEYS, bytes(8)),
            ciphering.protect(ACTION.encode(), KEYS, bytes(8), 1),
        ),
        "SUA": (lambda octets: sua.Instruction.authenticate(octets, bytes(16)), instruction),
        "UTRN": (
            lambda octets: utrn.value_of(octets.decode("latin-1"), b"k", "1"),
            utrn.make_utrn(b"k", "1", 5, 5).encode(),
        ),
    }
    users = {
        "authorisation": (check, csv),
        "workbook": (lambda octets: parse_reply(octets, "a"), reply),
        "table": (
            lambda octets: list(numbered_rows(octets, "a", Registration)),
            first(home.path, "reference/registrations.csv"),
        ),
        "scenario": (lambda octets: read_scenario(stored(octets)), first(ROOT, "examples/rollback.toml")),
        "password file": (envelope.PasswordFile.parse, password),
        "zip": (
            lambda octets: envelope.unseal(stored(octets), envelope.PasswordFile.parse(password)),
            envelope.seal(csv, "a.csv"),
        ),
        "file name": (
            lambda octets: FileName.parse(octets.decode("latin-1")),
            min(evidence.folder.glob("files/MCF*")).name.encode(),
        ),
    }
    xml = {
        **{each: (unsigned, first(evidence.folder, f"files/{each}*")) for each in FILES},
        "DUIS": (
            lambda octets: authenticate(duis.parse_request(octets), lists),
            first(evidence.folder, "duis/*6.21*request.xml"),
        ),
    }
    signed = {"signed": (lambda octets: authenticate_file(octets, lists.repository, NOW), xml["SCF"][1])}
    text = base64.b64encode(home.keys(Party.DSP).certificate(MESSAGE_SIGNERS[Party.DSP]).der)
    certificate = {
        "certificate": (
            lambda octets: Certificate.from_base64(base64.b64encode(octets).decode()),
            base64.b64decode(text),
        )
    }
    errors = (ProtocolError, InputError, XmlError, StepFailed, ValueError)
    return {
        name: (*each, error)
        for group, error in zip((protocol, users, xml, signed, certificate), errors, strict=True)
        for name, each in group.items()
    }


def test_any_bytes_give_a_value_or_our_own_error(parsers):
    settings(max_examples=300)(given(EDITS, st.binary(max_size=40))(lambda edits, noise: feed(parsers, edits, noise)))()


def feed(parsers, edits, noise):
    for read, good, error in parsers.values():
        spoilt = good
        for place, cut, put in edits:
            at = place * 7919 % (len(spoilt) + 1)
            spoilt = spoilt[:at] + put + spoilt[at + cut :]
        for octets in (spoilt, noise):
            with suppress(error):
                read(octets)


def test_each_good_input_is_read(parsers):
    assert [name for name, (read, good, _) in parsers.items() if read(good) is None] == []
