"""Authentication of a migration file or a DUIS message: its schema, signature, role and validity.

For a file these are steps 5.9.1 to 5.9.4 of the TMAD.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime

from lxml import etree

from domain.checks import StepFailed
from domain.parties import FILE_SIGNERS, Role
from schemas.duis import requests as duis
from schemas.migration_files import installation
from schemas.migration_files.files import AnyFile, is_migration_file, read_file
from schemas.xml.faults import SchemaFaults
from schemas.xml.parsing import Element, SchemaError, XmlError, parse, validate
from security.certificates import Certificate, CertificateError, Repository
from security.signatures import SignatureError, Signed, confirm_profile, verify

_DUIS_SIGNERS = {
    "Request": (Role.COMMISSIONING_PARTY_XML_SIGNING, Role.XML_SIGN, Role.SUPPLIER, Role.NETWORK_OPERATOR),
    "Response": (Role.DSP_XML_SIGN, Role.ACCESS_CONTROL_BROKER),
    "SMETS1SignedResponse": (Role.S1SP_XML_SIGNING,),
    "S1SPAlert": (Role.S1SP_XML_SIGNING,),
}


class SchemaStepFailed(StepFailed):
    """A step failed because the document is not valid against its schema.

    The detail has only the first faults. `faults` has all of them, for whoever has room.
    """

    def __init__(self, step: str, error: SchemaError) -> None:
        super().__init__(step, str(error))
        self.faults: SchemaFaults = error.faults


@contextmanager
def _step(number: str) -> Iterator[None]:
    try:
        yield
    except SchemaError as error:
        raise SchemaStepFailed(number, error) from error
    except (XmlError, SignatureError, CertificateError) as error:
        raise StepFailed(number, str(error)) from error
    except Exception as error:
        # These steps do no I/O, so the cause is in the file. To raise it would have the file tried again for ever.
        raise StepFailed(number, f"it cannot be processed ({type(error).__name__})") from error


def _confirm_role(certificate: Certificate, allowed: Collection[Role], repository: Repository) -> None:
    role = repository.role_of(certificate)
    if role not in allowed:
        raise CertificateError(f"it was signed in the role {role or 'unknown'}, not {' or '.join(allowed)}")
    if "digital_signature" not in certificate.usage:
        raise CertificateError(f"certificate {certificate.id} is not for digital signatures")


def authenticate_file(content: bytes, repository: Repository, now: datetime) -> AnyFile:
    """Check a migration file's schema, signature, signer's role and validity, and return the file.

    Raise StepFailed with the first step that fails.
    """
    with _step("5.9.1"):
        root = parse(content)
        if not is_migration_file(root):
            raise XmlError(f"its root element is not that of a migration file in {installation.NAMESPACE}")
        validate(root, installation.XSD)
        confirm_profile(root)
    with _step("5.9.2"):
        signed = verify(root, repository)
    with _step("5.9.1"):
        file = read_file(signed.root)
    with _step("5.9.3"):
        _confirm_role(signed.certificate, [FILE_SIGNERS[file.file_type][1]], repository)
    if signed.certificate.entity != file.creator:
        raise StepFailed("5.9.1", f"it names {file.creator} as its creator, but {signed.certificate.entity} signed it")
    with _step("5.9.4"):
        repository.confirm_validity(signed.certificate, now)
    return file


def authenticate_duis(root: Element, repository: Repository, now: datetime) -> Signed:
    """Check a DUIS message's schema, signature, signer's role and validity, and return what was signed.

    Raise StepFailed, whose step is `schema`, `signature`, `role` or `validity`.
    """
    with _step("schema"):
        validate(root, duis.XSD)
    with _step("signature"):
        signed = verify(root, repository)
    with _step("role"):
        _confirm_role(signed.certificate, _DUIS_SIGNERS[etree.QName(root).localname], repository)
    with _step("validity"):
        repository.confirm_validity(signed.certificate, now)
    return signed


@dataclass(frozen=True)
class AuthenticationResult:
    """The kind of a document that has passed its checks, and the certificate that signed it."""

    kind: str
    signer: Certificate


def verify_document(
    content: bytes, repository: Repository, now: datetime, *, signature_only: bool
) -> AuthenticationResult:
    """Check a migration file or a DUIS message, whichever it is. Raises StepFailed."""
    with _step("schema"):
        root = parse(content)
    name = etree.QName(root)
    kind = f"DUIS {name.localname}" if name.namespace == duis.NAMESPACE else name.localname
    if signature_only:
        with _step("signature"):
            return AuthenticationResult(kind, verify(root, repository).certificate)
    if name.namespace == duis.NAMESPACE:
        return AuthenticationResult(kind, authenticate_duis(root, repository, now).certificate)
    return AuthenticationResult(
        authenticate_file(content, repository, now).file_type, repository.get(confirm_profile(root))
    )
