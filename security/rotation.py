"""Replacing a party's keys, in two steps: a key is prepared, and once every worker has it, it is used."""

from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from domain.errors import InputError
from domain.parties import Role
from security.certificates import Certificate
from security.custody import KeyFolder, private_pem
from security.key_files import NEXT, read_key, write_key


def prepare_storage_key(keys: KeyFolder) -> int:
    """Make the next storage key, unless it is prepared already, and return its number."""
    found = keys.storage.storage_keys()
    if (number := max(found.in_use) + 1) not in found.prepared:
        keys.storage.prepare_storage_key(number)
    return number


def request_path(keys: KeyFolder, role: Role) -> Path:
    return keys.path / NEXT / f"{role}.csr"


def prepare_signing_key(keys: KeyFolder, role: Role) -> x509.CertificateSigningRequest:
    """Make a role's next signing key, unless one is prepared already, and return its certificate request."""
    if not (path := request_path(keys, role)).exists():
        old = keys.certificate(role).x509
        builder = x509.CertificateSigningRequestBuilder(old.subject)
        for usage in (each for each in old.extensions if isinstance(each.value, x509.KeyUsage)):
            builder = builder.add_extension(usage.value, usage.critical)
        write_key(path, builder.sign(_new_signing_key(keys, role), hashes.SHA256()).public_bytes(Encoding.PEM))
    return x509.load_pem_x509_csr(read_key(path))


def use_signing_key(keys: KeyFolder, role: Role, certificate: Certificate) -> None:
    """Put the role's prepared key into use, with `certificate`, which must be that key's."""
    request = request_path(keys, role)
    private = b"" if keys.hardware else read_key(request.with_suffix(".pem"))
    write_key(keys.path / f"{role}.pem", private + certificate.pem)
    request.unlink()
    request.with_suffix(".pem").unlink(missing_ok=True)


def _new_signing_key(keys: KeyFolder, role: Role) -> ec.EllipticCurvePrivateKey:
    if keys.hardware:
        return keys.hardware.make_signing_key(role)  # type: ignore[return-value]
    if not keys.is_in_files:
        raise InputError("A key_module makes its own keys. Make one there, and replace the role's certificate.")
    key = ec.generate_private_key(ec.SECP256R1())
    write_key(request_path(keys, role).with_suffix(".pem"), private_pem(key))
    return key
