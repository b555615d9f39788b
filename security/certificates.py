"""SMKI Organisation Certificates: reading their profile, and Confirm Validity."""

import re
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID, ObjectIdentifier

from domain.errors import InputError
from domain.identifiers import CertificateId, eui64_from_bytes, name_key
from domain.parties import ROLE_CODES, Role

_LONGEST_CHAIN = 4
_PEM = re.compile(rb"-----BEGIN (CERTIFICATE|X509 CRL)-----.*?-----END \1-----", re.DOTALL)


class CertificateError(Exception):
    """A certificate is unknown, or is not valid."""


@dataclass(frozen=True)
class Certificate:
    """An X.509 certificate, with the fields that the SMKI's profile defines."""

    x509: x509.Certificate

    @staticmethod
    @lru_cache(256)
    def from_base64(text: str) -> "Certificate":
        return Certificate(x509.load_der_x509_certificate(b64decode(text)))

    @cached_property
    def id(self) -> CertificateId:
        return CertificateId(serial=str(self.x509.serial_number), issuer=self.x509.issuer.rfc4514_string())

    @cached_property
    def entity(self) -> str | None:
        """Return the Entity Identifier as an EUI-64, or None if there is none.

        It is stored as a BIT STRING, whose first octet counts the unused bits.
        """
        value = self._subject(NameOID.X500_UNIQUE_IDENTIFIER)
        return eui64_from_bytes(value[1:]) if isinstance(value, bytes) and len(value) == 9 else None

    @cached_property
    def role_code(self) -> int | None:
        """Return the Remote Party Role's code from the OU, or None if there is none.

        It is two hex digits, though some older certificates have three decimal ones.
        """
        value = str(self._subject(NameOID.ORGANIZATIONAL_UNIT_NAME))
        if re.fullmatch("[0-9A-Fa-f]{2}", value):
            return int(value, 16)
        return int(value) if re.fullmatch("[0-9]{3}", value) else None

    @cached_property
    def usage(self) -> frozenset[str]:
        try:
            usage = self.x509.extensions.get_extension_for_class(x509.KeyUsage).value
        except x509.ExtensionNotFound:
            return frozenset()
        return frozenset(
            name for name in ("digital_signature", "key_agreement", "key_cert_sign") if getattr(usage, name)
        )

    @cached_property
    def public_key(self) -> ec.EllipticCurvePublicKey:
        key = self.x509.public_key()
        if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
            raise CertificateError(f"certificate {self.id} does not hold a P-256 key")
        return key

    @cached_property
    def der(self) -> bytes:
        return self.x509.public_bytes(Encoding.DER)

    @property
    def pem(self) -> bytes:
        return self.x509.public_bytes(Encoding.PEM)

    @cached_property
    def base64(self) -> str:
        return b64encode(self.der).decode()

    def _subject(self, oid: ObjectIdentifier) -> str | bytes | None:
        return next((each.value for each in self.x509.subject.get_attributes_for_oid(oid)), None)


class Repository:
    """The certificates and revocation lists that a party knows. Its self-signed roots are the trust anchors."""

    def __init__(
        self,
        certificates: Iterable[Certificate],
        revocation_lists: Iterable[x509.CertificateRevocationList] = (),
        role_codes: Mapping[Role, int] | None = None,
        revoked: Iterable[CertificateId] = (),
    ) -> None:
        self._revoked = set(revoked)
        self.certificates = list(certificates)
        self.revocation_lists = list(revocation_lists)
        self._roles = {code: role for role, code in {**ROLE_CODES, **(role_codes or {})}.items()}
        self._by_id = {each.id.key: each for each in self.certificates}
        self._chains: dict[CertificateId, list[Certificate]] = {}
        self._lists: dict[CertificateId, list[tuple[frozenset[int], datetime | None]]] = {}

    def find(self, identifier: CertificateId) -> Certificate | None:
        return self._by_id.get(identifier.key)

    def get(self, identifier: CertificateId) -> Certificate:
        if certificate := self.find(identifier):
            return certificate
        raise CertificateError(f"certificate {identifier} is not among the known certificates")

    def role_of(self, certificate: Certificate) -> Role | None:
        return None if certificate.role_code is None else self._roles.get(certificate.role_code)

    def chain(self, certificate: Certificate) -> list[Certificate]:
        """Return the chain from the certificate up to its root, with each signature verified."""
        if certificate.id not in self._chains or self._chains[certificate.id][0] != certificate:
            chain = [certificate]
            while (issuer := self._issuer_of(chain[-1])) != chain[-1]:
                chain.append(issuer)
                if len(chain) > _LONGEST_CHAIN:
                    raise CertificateError(f"the chain of certificate {certificate.id} does not end in a root")
            if self.role_of(chain[-1]) is not Role.ROOT:
                raise CertificateError(f"the chain of certificate {certificate.id} does not end in a root")
            self._chains[certificate.id] = chain
        return self._chains[certificate.id]

    def confirm_validity(self, certificate: Certificate, now: datetime) -> None:
        """Raise CertificateError if a certificate in the chain is out of date or revoked.

        An issuer whose revocation lists are all out of date fails too.
        """
        chain = self.chain(certificate)
        for link, issuer in zip(chain, [*chain[1:], chain[-1]], strict=True):
            start, end = link.x509.not_valid_before_utc, link.x509.not_valid_after_utc
            if not start <= now <= end:
                raise CertificateError(f"certificate {link.id} is valid only from {start:%Y-%m-%d} to {end:%Y-%m-%d}")
            lists = self._revocations(issuer)
            if link.id in self._revoked or any(link.x509.serial_number in revoked for revoked, _ in lists):
                raise CertificateError(f"certificate {link.id} has been revoked")
            if lists and all(due and due < now for _, due in lists):
                raise CertificateError(f"the revocation list of {link.id.issuer} is out of date")

    def _issuer_of(self, certificate: Certificate) -> Certificate:
        wanted = name_key(certificate.id.issuer)
        for candidate in self.certificates:
            if "key_cert_sign" in candidate.usage and name_key(candidate.x509.subject.rfc4514_string()) == wanted:
                try:
                    certificate.x509.verify_directly_issued_by(candidate.x509)
                except (InvalidSignature, ValueError, TypeError):
                    continue
                return candidate
        raise CertificateError(f"no known certificate of {certificate.id.issuer} signed certificate {certificate.id}")

    def _revocations(self, issuer: Certificate) -> list[tuple[frozenset[int], datetime | None]]:
        if issuer.id not in self._lists:
            self._lists[issuer.id] = [
                (frozenset(entry.serial_number for entry in each), each.next_update_utc)
                for each in self.revocation_lists
                if each.issuer == issuer.x509.subject and each.is_signature_valid(issuer.public_key)
            ]
        return self._lists[issuer.id]


def read_certificates(folder: Path) -> tuple[list[Certificate], list[x509.CertificateRevocationList]]:
    """Read every certificate and revocation list under a folder, in PEM or DER."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder of certificates. Check the path.")
    certificates: list[Certificate] = []
    lists = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in {".pem", ".crt", ".cer", ".der", ".crl"} or not path.is_file():
            continue
        content = path.read_bytes()
        try:
            blocks = list(_PEM.finditer(content))
            lists += [x509.load_pem_x509_crl(each[0]) for each in blocks if each[1] == b"X509 CRL"]
            certificates += [
                Certificate(x509.load_pem_x509_certificate(each[0])) for each in blocks if each[1] == b"CERTIFICATE"
            ]
            if not blocks and path.suffix.lower() == ".crl":
                lists.append(x509.load_der_x509_crl(content))
            elif not blocks:
                certificates.append(Certificate(x509.load_der_x509_certificate(content)))
        except ValueError as error:
            raise InputError(f"{path}: this is no certificate or revocation list. Replace or remove it.") from error
    return certificates, lists
