"""A made-up authority, and a TLS certificate for each process."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from security.custody import private_pem

_DAY = timedelta(days=1)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


class TlsAuthority:
    """A made-up certificate authority for one drill, whose certificates last a day."""

    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._pem = self._certify("Drill authority", self._key, x509.BasicConstraints(ca=True, path_length=0))

    def equip(self, folder: Path) -> dict[str, str]:
        """Put a key, its certificate and ours in a folder, and return the settings that name them."""
        key, ours, theirs = ec.generate_private_key(ec.SECP256R1()), folder / "authority.pem", folder / "tls.pem"
        loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        folder.mkdir(parents=True, exist_ok=True)
        ours.write_bytes(self._pem)
        theirs.write_bytes(private_pem(key) + self._certify(folder.name, key, loopback))
        return {"certificate": str(theirs), "authority": str(ours)}

    def _certify(self, subject: str, key: ec.EllipticCurvePrivateKey, extension: x509.ExtensionType) -> bytes:
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            _name("Drill authority"),
            _name(subject),
            key.public_key(),
            x509.random_serial_number(),
            now - _DAY,
            now + _DAY,
        )
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = builder.add_extension(issuer, critical=False)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM)
