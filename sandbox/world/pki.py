"""A test SMKI, whose certificates have the profile of the DCC's."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.name import _ASN1Type
from cryptography.x509.oid import NameOID

from domain.identifiers import eui64_to_bytes
from domain.parties import Role
from security.certificates import Certificate
from security.custody import private_pem
from security.envelope import Officer
from security.signatures import Signer

_ORGANISATION_POLICY = x509.ObjectIdentifier("1.2.826.0.1.8641679.1.2.1.4")
_USAGES = [
    "digital_signature",
    "content_commitment",
    "key_encipherment",
    "data_encipherment",
    "key_agreement",
    "key_cert_sign",
    "crl_sign",
    "encipher_only",
    "decipher_only",
]
_BEFORE, _LIFE = timedelta(days=366), timedelta(days=3650)


def new_private_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _own(signer: Signer) -> ec.EllipticCurvePrivateKey:
    assert isinstance(signer.key, ec.EllipticCurvePrivateKey)
    return signer.key


def identity_pem(signer: Signer) -> bytes:
    return private_pem(_own(signer)) + signer.certificate.pem


def _key_id(key: ec.EllipticCurvePublicKey) -> bytes:
    """Return a key's identifier, by the second method of RFC 5280 4.2.1.2."""
    digest = hashlib.sha1(key.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)).digest()[-8:]
    return bytes([0x40 | digest[0] & 0x0F]) + digest[1:]


def _certify(
    subject: x509.Name,
    issuer: Signer | None,
    usages: Iterable[str],
    now: datetime,
    *,
    smki: bool = True,
    serial: int | None = None,
) -> Signer:
    key = new_private_key()
    by = (issuer.certificate.x509.subject, _own(issuer)) if issuer else (subject, key)
    return Signer(_certificate(subject, key.public_key(), by, set(usages), now, smki, serial), key)


def _certificate(
    subject: x509.Name,
    key: ec.EllipticCurvePublicKey,
    by: tuple[x509.Name, ec.EllipticCurvePrivateKey],
    usages: set[str],
    now: datetime,
    smki: bool = True,
    serial: int | None = None,
    device: x509.SubjectAlternativeName | None = None,
) -> Certificate:
    issuer, signing_key = by
    builder = x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=key,
        serial_number=serial or int.from_bytes(os.urandom(16)) >> 2 | 1 << 126,
        not_valid_before=now - _BEFORE,
        not_valid_after=now + _LIFE,
    )
    builder = builder.add_extension(x509.KeyUsage(**{each: each in usages for each in _USAGES}), critical=True)
    builder = builder.add_extension(x509.SubjectKeyIdentifier(_key_id(key)), critical=False)
    builder = builder.add_extension(
        x509.AuthorityKeyIdentifier(_key_id(signing_key.public_key()), None, None), critical=False
    )
    if device:
        builder = builder.add_extension(device, critical=True)
    if smki:
        policies = x509.CertificatePolicies([x509.PolicyInformation(_ORGANISATION_POLICY, None)])
        builder = builder.add_extension(policies, critical=True)
    if "key_cert_sign" in usages:
        is_root = signing_key.public_key() == key
        builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None if is_root else 0), True)
    return Certificate(builder.sign(signing_key, hashes.SHA256()))


def tls_identity(name: str, now: datetime) -> Signer:
    """Make a key and a self-signed certificate, as each end of a hub's TLS trusts one certificate and no authority."""
    return _certify(
        x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]), None, ["digital_signature"], now, smki=False
    )


def new_officer(supplier: str, now: datetime) -> Officer:
    """Make a supplier's IKI key and certificate. It is self-signed, as those are trusted by being listed."""
    key, name = rsa.generate_private_key(65537, 2048), x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, supplier)])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - _BEFORE, now + _LIFE
    )
    return Officer(Certificate(builder.sign(key, hashes.SHA256())), key)


@dataclass(frozen=True)
class Smki:
    """A test SMKI: a root, and one issuing authority under it."""

    root: Signer
    issuer: Signer
    role_codes: Mapping[Role, int]

    @classmethod
    def create(cls, role_codes: Mapping[Role, int], now: datetime) -> Self:
        def authority(name: str, role: Role, issuer: Signer | None) -> Signer:
            subject = x509.Name([_role(role_codes[role]), x509.NameAttribute(NameOID.COMMON_NAME, name)])
            return _certify(subject, issuer, ["key_cert_sign", "crl_sign"], now)

        root = authority("T0", Role.ROOT, None)
        return cls(root, authority("T1", Role.ISSUING_AUTHORITY, root), role_codes)

    def with_issuer(self, name: x509.Name, now: datetime) -> Self:
        """Return an SMKI with the same root, and a new issuing authority of this name."""
        return replace(self, issuer=_certify(name, self.root, ["key_cert_sign", "crl_sign"], now))

    def issue(
        self, entity: str, role: Role, now: datetime, usage: str = "digital_signature", serial: int | None = None
    ) -> Signer:
        """Make a key for an organisation in this role, and return it with its certificate."""
        # A BIT STRING's first octet counts its unused bits.
        unique = x509.NameAttribute(NameOID.X500_UNIQUE_IDENTIFIER, b"\0" + eui64_to_bytes(entity), _ASN1Type.BitString)
        return _certify(x509.Name([_role(self.role_codes[role]), unique]), self.issuer, [usage], now, serial=serial)

    def answer(self, request: x509.CertificateSigningRequest, now: datetime) -> Certificate:
        """Issue the certificate for a party's request for a signing key."""
        key, by = request.public_key(), (self.issuer.certificate.x509.subject, _own(self.issuer))
        assert isinstance(key, ec.EllipticCurvePublicKey)
        assert request.is_signature_valid
        return _certificate(request.subject, key, by, {"digital_signature"}, now)

    def certify_device(self, request: x509.CertificateSigningRequest, now: datetime) -> Certificate:
        key, by = request.public_key(), (self.issuer.certificate.x509.subject, _own(self.issuer))
        assert isinstance(key, ec.EllipticCurvePublicKey)
        usage = request.extensions.get_extension_for_class(x509.KeyUsage).value
        device = request.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        usages = {"digital_signature" if usage.digital_signature else "key_agreement"}
        return _certificate(x509.Name([]), key, by, usages, now, device=device)

    @staticmethod
    def revocation_list(by: Signer, revoked: Iterable[Certificate], now: datetime) -> x509.CertificateRevocationList:
        entries = [x509.RevokedCertificateBuilder(each.x509.serial_number, now - _BEFORE).build() for each in revoked]
        builder = x509.CertificateRevocationListBuilder(
            by.certificate.x509.subject, now - _BEFORE, now + _LIFE, [], entries
        )
        return builder.sign(_own(by), hashes.SHA256())


def _role(code: int) -> x509.NameAttribute[str]:
    return x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, f"{code:02X}")
