"""The GBCS, against the DCC's own requests and messages."""

import csv
import re
from base64 import b64decode, b64encode
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from cryptography import x509
from hypothesis import given
from hypothesis import strategies as st

from activities.duis.requests import read_request
from activities.duis.smets2.transform import TransformContext, transform
from activities.duis.smets2.user import NotSigned, correlate
from devices.protocols.gbcs import credentials, electricity, han
from devices.protocols.gbcs.catalogue import read_alert, read_command, read_reply
from devices.protocols.gbcs.codes import DeviceKind
from devices.protocols.gbcs.messages import Flag, Message
from devices.protocols.octets import ProtocolError
from schemas.duis import requests as duis
from tests.support import changed, shared

BROKER, THEN = "90-B3-D5-1F-30-00-00-02", datetime(2015, 1, 1, tzinfo=UTC)
KINDS = dict(
    zip(
        "012345",
        (DeviceKind.ESME, DeviceKind.GSME, DeviceKind.CHF, DeviceKind.GPF, DeviceKind.PPMID, DeviceKind.HCALCS),
        strict=True,
    )
)
NEWER_CERTIFICATES = re.compile("CS02b")
"""These requests were published with later certificates than their Commands were."""
NO_COMMAND = {"ECS17b_4.1.1", "ECS17b_4.1.1_DSP_FUTURE_DATED"}
"""They differ from ECS17b_4.1.1_SINGLE only in how and when they are delivered."""


@pytest.fixture(scope="module")
def folder():
    return shared("reference/gbcs")


@pytest.fixture(scope="module")
def messages(folder):
    paths = sorted(folder.glob("messages/*"))
    return {path.name.removesuffix("_GBCS.HEX"): Message.decode(bytes.fromhex(path.read_text())) for path in paths}


@pytest.fixture(scope="module")
def requests(folder):
    paths = sorted(folder.glob("requests/*"))
    return {p.name.removesuffix("_REQUEST_DUIS.XML"): read_request(duis.parse_request(p.read_bytes())) for p in paths}


@pytest.fixture(scope="module")
def secret_of(folder):
    rows = csv.DictReader((folder / "agreed-values.csv").read_text().splitlines())
    known = {(row["remote_party"], row["device"]): bytes.fromhex(row["z"]) for row in rows}

    def find(message):
        originator, recipient, _ = message.heading
        pair = (BROKER, recipient) if message.flag is Flag.COMMAND else (recipient, originator)
        return known[tuple(map(plain, pair))]

    return find


def plain(identifier):
    return identifier.replace("-", "").lower()


def inventory_of(theirs):
    """What the DCC's records held, which no request says."""
    command, around = read_command(theirs), TransformContext(KINDS[theirs.heading.recipient[-1]], THEN)
    match command:
        case han.Join():
            return replace(around, other=command.other.kind, other_certificate=command.certificate)
        case han.RestoreHan():
            return replace(around, han_log=command.log)
        case han.RestoreGpfLog():
            return replace(around, gpf_log=command.entries)
    return around


def with_their_certificates(request, theirs):
    names = ("digital_signing", "key_agreement", "key_agreement_top_up")
    given = {name: b64encode(der).decode() for name, (_, der) in zip(names, theirs.replacements, strict=False)}
    field = "given__certificates" if request.header.variant == "6.15.1" else "replacements"
    return replace(request, body=changed(request.body, **{f"{field}__{name}": text for name, text in given.items()}))


def test_every_signature_and_every_mac_is_verified_and_none_survives_a_changed_octet(folder, messages, secret_of):
    signed, with_mac = ([each for each in messages.values() if getattr(each, part)] for part in ("signature", "mac"))
    for each in signed:
        pem = (folder / f"certificates/{plain(each.heading.originator)}-ds.pem").read_bytes()
        key = x509.load_pem_x509_certificate(pem).public_key()
        assert each.is_signed_by(key)
        assert not replace(each, payload=each.payload + b"\0").is_signed_by(key)
    for each in with_mac:
        assert each.has_mac_of(secret_of(each))
        assert not replace(each, payload=each.payload + b"\0").has_mac_of(secret_of(each))
    assert (len(signed), len(with_mac)) == (63, 70)


def test_transform_gives_the_dccs_octets_for_each_request(requests, messages, secret_of):
    differing = set()
    for name, request in requests.items():
        theirs = messages["ECS17b_4.1.1_SINGLE_SUCCESS_COMMAND" if name in NO_COMMAND else f"{name}_COMMAND"]
        dcc = (theirs.heading.originator, theirs.heading.counter)
        ours = transform(request, inventory_of(theirs), lambda dcc=dcc: dcc)
        if ours.payload != theirs.payload:
            differing.add(name)
            request = with_their_certificates(request, read_command(theirs))
            ours = transform(request, inventory_of(theirs), lambda dcc=dcc: dcc)
        if pre_command := messages.get(f"{name}_PRECOMMAND"):
            assert ours.encode() == pre_command.encode(), name
            assert correlate(request, b64encode(pre_command.encode()).decode(), THEN) == ours, name
        command = replace(ours, signature=theirs.signature).with_mac(secret_of(theirs))
        assert (command.encode(), ours.signature is None) == (theirs.encode(), bool(theirs.signature)), name
    assert (len(requests), differing) == (34, set(filter(NEWER_CERTIFICATES.match, requests)))


def test_every_command_response_and_alert_is_decoded_and_says_what_its_name_does(messages):
    for name, message in messages.items():
        if message.flag is Flag.COMMAND:
            assert read_command(message).code == message.code
        elif message.flag is Flag.ALERT:
            assert read_alert(message).execution.succeeded == ("SUCCESS" in name), name
        else:
            reply, fails_later = read_reply(message), "FUTURE_DATED_ERROR" in name
            assert reply.succeeded == ("SUCCESS" in name or fails_later), name
            again = replace(message, payload=reply.write(message.heading))
            assert read_reply(again) == reply
            has_another_spelling = credentials.CredentialDetails | credentials.Accepted | electricity.ClockResults
            assert again == message or isinstance(reply, has_another_spelling), name
            assert str(reply)


def test_the_registers_are_decrypted_by_their_recipient_alone(messages, secret_of):
    single, twin = (messages[f"ECS17b_4.1.1_{each}_SUCCESS_RESPONSE"] for each in ("SINGLE", "TWIN"))
    for response, registers in ((single, (10, 10, None)), (twin, (10, 10, 10))):
        reply, secret = read_reply(response), secret_of(response)
        assert (found := reply.open(secret, response.heading)) == registers
        command = read_command(messages["ECS17b_4.1.1_SINGLE_SUCCESS_COMMAND"])
        assert command.showing(found, secret, response.heading).write(response.heading) == response.payload
    with pytest.raises(ProtocolError, match="not encrypted for this key"):
        read_reply(single).open(secret_of(twin), single.heading)


def test_a_user_signs_no_pre_command_that_differs_from_its_request(requests, messages):
    request, right = requests["CS02c_6.17_SUCCESS"], messages["CS02c_6.17_SUCCESS_PRECOMMAND"]
    join, join_right = requests["CS03CCritical_8.7.1_SUCCESS"], messages["CS03CCritical_8.7.1_SUCCESS_PRECOMMAND"]
    anothers = b64decode(requests["CS02d_6.15.2_SUCCESS"].body.certificate)
    for asked, wrong, said in (
        (request, replace(right, payload=messages["CS02c_6.17_ERROR_PRECOMMAND"].payload), "payload differs"),
        (request, replace(right, heading=right.heading._replace(counter=2000)), "counter differs"),
        (request, messages["ECS70Commission_8.1.1_SUCCESS_PRECOMMAND"], "payload differs"),
        (request, replace(right, further=bytes(16)), "payload differs"),
        (request, replace(right, payload=right.payload + b"\x05\x00"), "cannot be read"),
        (join, replace(read_command(join_right), certificate=anothers).message(join_right.heading), "certificate"),
    ):
        with pytest.raises(NotSigned, match=said):
            correlate(asked, b64encode(wrong.encode()).decode(), THEN)


@given(st.data())
def test_a_damaged_message_is_read_or_refused_and_never_crashes(messages, data):
    octets = bytearray(data.draw(st.sampled_from(list(messages.values()))).encode())
    octets[data.draw(st.integers(0, len(octets) - 1))] = data.draw(st.integers(0, 255))
    try:
        message = Message.decode(bytes(octets))
        {Flag.COMMAND: read_command, Flag.RESPONSE: read_reply, Flag.ALERT: read_alert}[message.flag](message)
    except ProtocolError:
        return
    assert message.encode() == octets
