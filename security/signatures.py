"""Signatures: on XML, to the profile of TMAD Table 10.1, which DUIS shares, and on plain octets."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from lxml import etree
from signxml.algorithms import CanonicalizationMethod, DigestAlgorithm, SignatureConstructionMethod, SignatureMethod
from signxml.verifier import SignatureConfiguration, VerifyResult, XMLVerifier

from domain.identifiers import CertificateId
from schemas.xml.parsing import DS, Element, own_parser, parse
from security import own_form
from security.certificates import Certificate, CertificateError, Repository
from security.private_keys import EllipticKey

_NS = {"ds": DS}
_SIGNATURE = f"{{{DS}}}Signature"
_DECLARATION = b"<?xml version='1.0' encoding='UTF-8'?>\n"
_ECDSA = ec.ECDSA(hashes.SHA256())
_EXCLUSIVE = CanonicalizationMethod.EXCLUSIVE_XML_CANONICALIZATION_1_0
_LONGEST_ISSUER = 500
"""The longest issuer name that a signature may give.

The refusal of an unknown certificate names its issuer, and goes into a history.
"""
_PROFILE = {
    "ds:SignedInfo/ds:Reference/@URI": "",
    "ds:SignedInfo/ds:Reference/ds:Transforms/ds:Transform/@Algorithm": SignatureConstructionMethod.enveloped.value,
    "ds:SignedInfo/ds:CanonicalizationMethod/@Algorithm": _EXCLUSIVE.value,
    "ds:SignedInfo/ds:SignatureMethod/@Algorithm": SignatureMethod.ECDSA_SHA256.value,
    "ds:SignedInfo/ds:Reference/ds:DigestMethod/@Algorithm": DigestAlgorithm.SHA256.value,
}


class SignatureError(Exception):
    """A signature is missing, malformed or wrong, so Check Cryptographic Protection has failed."""


@dataclass(frozen=True)
class Signer:
    """A private key and its certificate."""

    certificate: Certificate
    key: EllipticKey

    @property
    def entity(self) -> str:
        if self.certificate.entity is None:
            raise CertificateError(f"certificate {self.certificate.id} has no Entity Identifier")
        return self.certificate.entity


@dataclass(frozen=True)
class Signed:
    """A document whose signature has been verified, and the certificate that signed it."""

    root: Element
    """The XML that the signature covers, and perhaps the signature itself.

    Read data from this, and from nothing else.
    """
    certificate: Certificate


def sign_octets(octets: bytes, key: EllipticKey) -> bytes:
    return key.sign(octets, _ECDSA)


def is_signed(octets: bytes, signature: bytes, key: ec.EllipticCurvePublicKey) -> bool:
    try:
        key.verify(signature, octets, _ECDSA)
    except InvalidSignature:
        return False
    return True


def sign(root: Element, signer: Signer) -> bytes:
    """Return the document as bytes, with an enveloped signature.

    With no canonicalisation transform, a verifier digests the inclusive form (XMLDSig 4.4.3.2). So the document is
    written in its exclusive form, of which the inclusive form is the same octets.
    """
    canonical = etree.tostring(root, method="c14n", exclusive=True, with_comments=False)
    return _DECLARATION + own_form.write(canonical, signer.certificate.id, partial(sign_octets, key=signer.key))


def confirm_profile(root: Element) -> CertificateId:
    """Confirm that there is one signature, made as Table 10.1 says, and return the ID of its certificate."""
    signatures = root.findall("ds:Signature", _NS)
    if len(signatures) != 1:
        raise SignatureError("it has more than one signature" if signatures else "it is not signed")
    [signature] = signatures
    for path, required in _PROFILE.items():
        place, attribute = path.split("/@")
        if [each.get(attribute) for each in signature.iterfind(place, _NS)] != [required]:
            raise SignatureError(f"the signature's {path.replace('ds:', '')} must be {required!r}, once")
    identities = signature.findall("ds:KeyInfo/ds:X509Data/ds:X509IssuerSerial", _NS)
    if len(identities) == 1 and len(signature.findall("ds:KeyInfo/ds:X509Data", _NS)) == 1:
        serial = identities[0].findtext("ds:X509SerialNumber", "", _NS).strip()
        issuer = identities[0].findtext("ds:X509IssuerName", "", _NS).strip()
        if re.fullmatch("[0-9]{1,49}", serial) and len(issuer) <= _LONGEST_ISSUER:
            return CertificateId(serial=serial, issuer=issuer)
    raise SignatureError("the signature's KeyInfo must name one certificate, by issuer name and serial number")


def verify(root: Element, repository: Repository) -> Signed:
    """Verify a document's signature (Check Cryptographic Protection), or raise SignatureError.

    The certificate's role and validity are separate checks.
    """
    return _verify_our_own_form(root, repository) or verify_any_form(root, repository)


def _verify_our_own_form(root: Element, repository: Repository) -> Signed | None:
    with suppress(CertificateError, etree.LxmlError, ValueError):
        claim = own_form.read(etree.tostring(root, method="c14n", with_comments=True))
        certificate = repository.get(claim.certificate) if claim else None
        if claim and certificate and is_signed(claim.signed_info, claim.signature, certificate.public_key):
            return Signed(root, certificate) if len(root.findall(_SIGNATURE)) == 1 else None
    return None


def verify_any_form(root: Element, repository: Repository) -> Signed:
    """Verify a signature with signxml, however it is laid out, or raise SignatureError."""
    named = confirm_profile(root)
    try:
        certificate = repository.get(named)
        expected = SignatureConfiguration(
            location="./",
            verification_time=certificate.x509.not_valid_before_utc,
            default_reference_c14n_method=CanonicalizationMethod.CANONICAL_XML_1_0,
        )
        result = XMLVerifier().verify(root, x509_cert=certificate.x509, parser=own_parser(), expect_config=expected)
    except CertificateError as error:
        raise SignatureError(str(error)) from error
    except Exception as error:  # signxml reads all of KeyInfo, and lets any error through, as for an unknown curve.
        raise SignatureError("the signature does not match the content, which may have been altered") from error
    assert isinstance(result, VerifyResult)
    return Signed(parse(result.signed_data), certificate)
