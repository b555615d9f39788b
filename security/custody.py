"""A party's own keys: the folder that holds them, and the sealing of what it stores."""

import os
from functools import cached_property
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from domain.errors import InputError
from domain.parties import Role
from schemas.tables import read_bytes
from security.certificates import Certificate
from security.encryption import Decrypter, DecryptionError
from security.signatures import Signer

STORAGE_KEY = "storage.key"
TRANSPORT_KEY = "transport.pem"
TLS_KEY = "tls.pem"
PACKAGE_KEY, SUA_KEY = "packages", "sua"
"""The DCO's P-256 keys: one signs master key packages, and one is that of TMAD 5.4A."""


def private_pem(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def read_signer(path: Path) -> Signer:
    """A User's own."""
    content = read_bytes(path)
    try:
        key, certificate = serialization.load_pem_private_key(content, None), x509.load_pem_x509_certificate(content)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
            raise ValueError
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: this must hold a P-256 private key and its certificate, in PEM.") from error
    return Signer(Certificate(certificate), key)


class Vault:
    """Seals secrets for a database. The label ties each to its row, so that one cannot stand in for another."""

    def __init__(self, key: bytes) -> None:
        self._cipher = AESGCM(key)

    def seal(self, secret: bytes, label: str) -> bytes:
        nonce = os.urandom(12)
        return nonce + self._cipher.encrypt(nonce, secret, label.encode())

    def open(self, sealed: bytes, label: str) -> bytes:
        try:
            return self._cipher.decrypt(sealed[:12], sealed[12:], label.encode())
        except (InvalidTag, ValueError) as error:
            raise DecryptionError(f"what is stored for {label} was not sealed with this storage key") from error


class KeyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._elliptic: dict[str, ec.EllipticCurvePrivateKey] = {}
        self._signers: dict[Role, Signer] = {}

    def write(self, name: str, content: bytes) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with os.fdopen(os.open(self.path / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)

    def elliptic_key(self, name: str) -> ec.EllipticCurvePrivateKey:
        """From `<name>.pem`."""
        if name not in self._elliptic:
            key = serialization.load_pem_private_key(self._read(f"{name}.pem"), None)
            if not isinstance(key, ec.EllipticCurvePrivateKey):
                raise InputError(f"{self.path / name}.pem: this must be a P-256 key.")
            self._elliptic[name] = key
        return self._elliptic[name]

    def signer(self, role: Role) -> Signer:
        """From `<role>.pem`, which holds a private key and its certificate."""
        if role not in self._signers:
            certificate = Certificate(x509.load_pem_x509_certificate(self._read(f"{role}.pem")))
            self._signers[role] = Signer(certificate, self.elliptic_key(role))
        return self._signers[role]

    @cached_property
    def decrypter(self) -> Decrypter:
        key = serialization.load_pem_private_key(self._read(TRANSPORT_KEY), None)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise InputError(f"{self.path / TRANSPORT_KEY}: a transport key must be an RSA key.")
        return Decrypter(key)

    @cached_property
    def vault(self) -> Vault:
        return Vault(bytes.fromhex(self._read(STORAGE_KEY).decode()))

    def _read(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes()
        except OSError as error:
            raise InputError(f"{self.path / name}: {error.strerror}. `smets1 sandbox init` makes test keys.") from error
