"""Certificates and signatures: ours, and the DCC's own."""

from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from domain.checks import StepFailed
from domain.identifiers import CertificateId
from domain.parties import ROLE_CODES, Role
from sandbox.world.pki import Smki
from security.authentication import verify_document
from security.certificates import CertificateError, Repository, read_certificates
from tests.support import NOW, shared

ENTITY = "90-B3-D5-1F-30-01-00-00"


@pytest.fixture(scope="module")
def smki():
    return Smki.create(ROLE_CODES, NOW)


def repository(smki, *certificates, lists=()):
    return Repository([smki.root.certificate, smki.issuer.certificate, *certificates], lists)


@pytest.fixture
def dcc():
    return Repository(*read_certificates(shared("reference/duis/certificates")))


def test_our_certificates_have_the_dccs_profile(smki):
    certificate = smki.issue(ENTITY, Role.XML_SIGN, NOW).certificate
    assert bytes.fromhex("060355042d030900" + ENTITY.replace("-", "")) in certificate.der  # x500UniqueIdentifier
    assert "OU=87" in certificate.x509.subject.rfc4514_string()
    assert (certificate.entity, certificate.public_key.curve.name) == (ENTITY, "secp256r1")


def test_we_read_the_dccs_certificates(dcc):
    assert {dcc.role_of(each) for each in dcc.certificates} == {"supplier", "networkOperator", "xmlSign", "dSPXmlSign"}
    assert all(each.entity.startswith("90-B3-D5-1F-30-") for each in dcc.certificates)


@pytest.mark.parametrize("name", ["readfw-response.xml", "read-inventory-response-5.4.xml"])
def test_we_verify_the_dccs_signed_responses(dcc, name):
    content = shared(f"reference/duis/responses/{name}").read_bytes()
    assert verify_document(content, dcc, NOW, signature_only=True).signer.entity == "90-B3-D5-1F-30-00-00-02"


@pytest.mark.parametrize("name", ["readfw-response-badsignature", "readfw-response-no-serial", "acknowledgement-error"])
def test_we_refuse_the_dccs_bad_responses(dcc, name):
    with pytest.raises(StepFailed, match=r"^signature"):
        verify_document(shared(f"reference/duis/responses/{name}.xml").read_bytes(), dcc, NOW, signature_only=True)


@pytest.mark.parametrize("issuer", ["CN=T1,OU=07", "OU=07, CN=T1", " ou = 07 ,cn=t1 "])
def test_issuer_names_match_however_they_are_spaced_or_ordered(smki, issuer):
    certificate = smki.issue(ENTITY, Role.SUPPLIER, NOW).certificate
    known = repository(smki, certificate)
    assert known.find(CertificateId(serial=certificate.id.serial, issuer=issuer)) == certificate
    assert known.find(CertificateId(serial=certificate.id.serial, issuer="CN=T2,OU=07")) is None


def test_validity_needs_the_dates_the_chain_and_no_revocation_along_it(smki):
    certificate = smki.issue(ENTITY, Role.SUPPLIER, NOW).certificate
    repository(smki).confirm_validity(certificate, NOW)
    impostor = Smki.create(ROLE_CODES, NOW)
    for known, when, why in (
        (repository(smki), NOW + timedelta(days=4000), "valid only"),
        (repository(impostor), NOW, "no known certificate"),
        (repository(smki, lists=[smki.revocation_list(smki.issuer, [certificate], NOW)]), NOW, "revoked"),
        (repository(smki, lists=[smki.revocation_list(smki.root, [smki.issuer.certificate], NOW)]), NOW, "revoked"),
    ):
        with pytest.raises(CertificateError, match=why):
            known.confirm_validity(certificate, when)


def test_a_revocation_list_that_the_issuer_did_not_sign_revokes_nothing(smki):
    certificate, impostor = smki.issue(ENTITY, Role.SUPPLIER, NOW).certificate, Smki.create(ROLE_CODES, NOW)
    known = repository(smki, lists=[smki.revocation_list(impostor.issuer, [certificate], NOW)])
    assert known.confirm_validity(certificate, NOW) is None


def test_a_bundle_gives_every_certificate_and_revocation_list_in_it(smki, tmp_path):
    lists = (smki.revocation_list(each, [], NOW).public_bytes(Encoding.PEM) for each in (smki.root, smki.issuer))
    (tmp_path / "bundle.pem").write_bytes(smki.root.certificate.pem + b"".join(lists))
    assert list(map(len, read_certificates(tmp_path))) == [1, 2]
