"""Our quick way with signatures accepts nothing that signxml would not, and signxml accepts what we sign."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from domain.parties import MESSAGE_SIGNERS, Party
from schemas.xml.parsing import XmlError, parse
from security import own_form
from security.signatures import SignatureError, sign, verify, verify_any_form

DOCUMENTS = [
    "<a/>",
    '<p:a xmlns:p="urn:p" xmlns:u="urn:u" z="1" b="&quot;&#10;">\n  <b xmlns="urn:b">é &amp; &lt;&#13;</b>\n</p:a>',
    '<a xmlns="urn:a"><b xmlns=""><!-- gone --><?pi kept?></b></a>',
]


@pytest.fixture(scope="module")
def ours(world):
    return world.home.keys(Party.DSP).signer(MESSAGE_SIGNERS[Party.DSP]), world.reference.lists().repository


def judged(check, content, repository):
    with suppress(SignatureError, XmlError):
        signed = check(parse(content), repository)
        for each in signed.root.findall("{*}Signature"):
            signed.root.remove(each)
        return etree.tostring(signed.root, method="c14n"), signed.certificate
    return None


@pytest.mark.parametrize("document", DOCUMENTS)
def test_both_ways_read_what_we_sign_even_inside_another_signed_message(ours, document):
    signer, repository = ours
    inner = sign(etree.fromstring(document), signer)
    (wrapper := etree.Element("{urn:w}w", nsmap={"w": "urn:w"})).append(parse(inner))
    for content in (inner, sign(wrapper, signer)):
        assert own_form.read(etree.tostring(parse(content), method="c14n"))
        assert judged(verify, content, repository) == judged(verify_any_form, content, repository) is not None


def test_a_second_signature_on_the_root_is_refused(ours):
    signer, repository = ours
    with pytest.raises(SignatureError, match="more than one"):
        verify(parse(sign(parse(sign(etree.Element("a"), signer)), signer)), repository)


@settings(max_examples=400)
@given(st.data())
def test_both_ways_judge_an_altered_message_alike(ours, data):
    signer, repository = ours
    content = sign(etree.fromstring(data.draw(st.sampled_from(DOCUMENTS))), signer)
    place, cut = data.draw(st.integers(0, 1400)) % len(content), data.draw(st.integers(0, 2))
    put = data.draw(st.sampled_from([b"", b" ", b"A", b"7", b"<x/>", b"<!---->", b"<?p?>", b"&amp;"]))
    altered = content[:place] + put + content[place + cut :]
    assert judged(verify, altered, repository) == judged(verify_any_form, altered, repository)
