"""The one form in which we write an XML signature (TMAD Table 10.1), as octets.

A home has some eighty signatures made or checked. Knowing the form, neither needs a tree to be built or searched.
Nothing is ever refused here: what is not exactly in this form, with a good signature, is for signxml to judge.
"""

import hashlib
import re
from base64 import b64decode, b64encode
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple
from xml.sax.saxutils import escape, unescape

from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from domain.identifiers import CertificateId
from schemas.xml.parsing import DS

_OPENING = f'<ds:Signature xmlns:ds="{DS}">'.encode()
_SIGNED_INFO = (
    b'<ds:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"></ds:CanonicalizationMethod>'
    b'<ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"></ds:SignatureMethod>'
    b'<ds:Reference URI=""><ds:Transforms>'
    b'<ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"></ds:Transform></ds:Transforms>'
    b'<ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"></ds:DigestMethod>'
    b"<ds:DigestValue>%b</ds:DigestValue></ds:Reference></ds:SignedInfo>"
)
_REST = (
    b"<ds:SignatureValue>%b</ds:SignatureValue><ds:KeyInfo><ds:X509Data><ds:X509IssuerSerial>"
    b"<ds:X509IssuerName>%b</ds:X509IssuerName><ds:X509SerialNumber>%b</ds:X509SerialNumber>"
    b"</ds:X509IssuerSerial></ds:X509Data></ds:KeyInfo></ds:Signature>"
)
_STANDING_ALONE = f'<ds:SignedInfo xmlns:ds="{DS}">'.encode() + _SIGNED_INFO
"""The SignedInfo in its exclusive canonical form, which is what is signed."""
_WHOLE = _OPENING + b"<ds:SignedInfo>" + _SIGNED_INFO + _REST
_PARTS = (rb"([A-Za-z0-9+/]{43}=)", rb"([A-Za-z0-9+/]{86}==)", rb"([^<]{1,500})", rb"([0-9]{1,49})")
_AT_THE_END = re.compile(re.escape(_WHOLE).replace(rb"\%", b"%") % _PARTS + rb"(</[^<>]+>)")
_HALF = 32


class Claim(NamedTuple):
    """An unverified claim that this certificate's key has signed `signed_info`.

    That has the digest of all of the document but the signature.
    """

    certificate: CertificateId
    signed_info: bytes
    signature: bytes
    """The ECDSA signature, in DER."""


def write(canonical: bytes, certificate: CertificateId, sign: Callable[[bytes], bytes]) -> bytes:
    """Sign a canonical document, and return it with the signature as the root's last child."""
    digest, end = _digest(canonical), canonical.rindex(b"</")
    value = b"".join(each.to_bytes(_HALF) for each in decode_dss_signature(sign(_STANDING_ALONE % digest)))
    parts = digest, b64encode(value), escape(certificate.issuer).encode(), certificate.serial.encode()
    return canonical[:end] + _WHOLE % parts + canonical[end:]


def read(canonical: bytes) -> Claim | None:
    """Return what the document's signature claims, without verifying it.

    Return None unless the document ends with a signature in our form, whose digest is that of all the rest.
    """
    start = canonical.rfind(_OPENING)
    found = _AT_THE_END.fullmatch(canonical, start) if start > 0 else None
    if found is None:
        return None
    digest, value, issuer, serial, end = found.groups()
    if _digest(canonical[:start] + end) != digest:
        return None
    halves = b64decode(value)
    signature = encode_dss_signature(int.from_bytes(halves[:_HALF]), int.from_bytes(halves[_HALF:]))
    return Claim(_certificate(issuer, serial), _STANDING_ALONE % digest, signature)


def _digest(content: bytes) -> bytes:
    return b64encode(hashlib.sha256(content).digest())


@lru_cache(256)
def _certificate(issuer: bytes, serial: bytes) -> CertificateId:
    return CertificateId(serial=serial.decode(), issuer=unescape(issuer.decode()).strip())
