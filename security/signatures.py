"""Signatures: on XML, to the profile of TMAD Table 10.1, which DUIS shares, and on plain octets."""

import re
from dataclasses import dataclass
from typing import cast

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from lxml import etree
from signxml.algorithms import CanonicalizationMethod, DigestAlgorithm, SignatureConstructionMethod, SignatureMethod
from signxml.signer import XMLSigner
from signxml.verifier import SignatureConfiguration, VerifyResult, XMLVerifier

from domain.identifiers import CertificateId
from schemas.xml import DS, Element, own_parser, parse, serialise
from security.certificates import Certificate, CertificateError, Repository
from security.private_keys import EllipticKey

_NS = {"ds": DS}
_ECDSA = ec.ECDSA(hashes.SHA256())
_EXCLUSIVE = CanonicalizationMethod.EXCLUSIVE_XML_CANONICALIZATION_1_0
_LONGEST_ISSUER = 500
"""The refusal of an unknown certificate names its issuer, and goes into a history."""
_PROFILE = {
    "ds:SignedInfo/ds:Reference/@URI": "",
    "ds:SignedInfo/ds:Reference/ds:Transforms/ds:Transform/@Algorithm": SignatureConstructionMethod.enveloped.value,
    "ds:SignedInfo/ds:CanonicalizationMethod/@Algorithm": _EXCLUSIVE.value,
    "ds:SignedInfo/ds:SignatureMethod/@Algorithm": SignatureMethod.ECDSA_SHA256.value,
    "ds:SignedInfo/ds:Reference/ds:DigestMethod/@Algorithm": DigestAlgorithm.SHA256.value,
}


class SignatureError(Exception):
    """Check Cryptographic Protection failed."""


@dataclass(frozen=True)
class Signer:
    certificate: Certificate
    key: EllipticKey

    @property
    def entity(self) -> str:
        if self.certificate.entity is None:
            raise CertificateError(f"certificate {self.certificate.id} has no Entity Identifier")
        return self.certificate.entity


@dataclass(frozen=True)
class Signed:
    root: Element
    """Rebuilt from the very bytes that the signature covers. Read data from this, and from nothing else."""
    certificate: Certificate


class _Signer(XMLSigner):
    """signxml's own parser would refuse a firmware image."""

    @property
    def parser(self) -> etree.XMLParser:
        return own_parser()


def sign_octets(octets: bytes, key: EllipticKey) -> bytes:
    return key.sign(octets, _ECDSA)


def is_signed(octets: bytes, signature: bytes, key: ec.EllipticCurvePublicKey) -> bool:
    try:
        key.verify(signature, octets, _ECDSA)
    except InvalidSignature:
        return False
    return True


def sign(root: Element, signer: Signer) -> bytes:
    key_info = etree.Element(f"{{{DS}}}KeyInfo", nsmap=_NS)
    issuer_serial = etree.SubElement(etree.SubElement(key_info, f"{{{DS}}}X509Data"), f"{{{DS}}}X509IssuerSerial")
    etree.SubElement(issuer_serial, f"{{{DS}}}X509IssuerName").text = signer.certificate.id.issuer
    etree.SubElement(issuer_serial, f"{{{DS}}}X509SerialNumber").text = signer.certificate.id.serial
    # With no canonicalisation transform a verifier digests the document in inclusive form (XMLDSig 4.4.3.2), while
    # signxml digests the exclusive form. Putting the document in exclusive form first makes the two the same bytes.
    canonical = etree.fromstring(etree.tostring(root, method="c14n", exclusive=True), own_parser())
    signed = _Signer(
        signature_algorithm=SignatureMethod.ECDSA_SHA256,
        digest_algorithm=DigestAlgorithm.SHA256,
        c14n_algorithm=_EXCLUSIVE,
    ).sign(
        canonical,
        key=cast(ec.EllipticCurvePrivateKey, signer.key),
        key_info=key_info,
        exclude_c14n_transform_element=True,
    )
    return serialise(signed)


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
    """Check Cryptographic Protection. The certificate's role and validity are separate checks."""
    try:
        certificate = repository.get(confirm_profile(root))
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
