"""A party's own keys: the folder that holds them, and the sealing of what it stores."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import cast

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
from security.private_keys import EllipticKey, PrivateKeys, TransportKey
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


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. `smets1 sandbox init` makes test keys.") from error


class PemKeys:
    """Private keys in files."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def elliptic_key(self, name: str) -> EllipticKey:
        return cast(EllipticKey, self._load(f"{name}.pem", ec.EllipticCurvePrivateKey, "a P-256 key"))

    def transport_key(self) -> TransportKey:
        return cast(TransportKey, self._load(TRANSPORT_KEY, rsa.RSAPrivateKey, "an RSA key"))

    def other_transport_keys(self) -> list[TransportKey]:
        names = sorted(path.name for path in self._folder.glob("transport-*.pem"))
        return [cast(TransportKey, self._load(name, rsa.RSAPrivateKey, "an RSA key")) for name in names]

    def _load(self, name: str, kind: type, wanted: str) -> object:
        with suppress(ValueError, TypeError):
            if isinstance(key := serialization.load_pem_private_key(_read(self._folder / name), None), kind):
                return key
        raise InputError(f"{self._folder / name}: this must hold {wanted}, in PEM. Replace it.")


class KeyFolder:
    def __init__(
        self, path: Path, variable: str | None = None, module: Callable[[Path], PrivateKeys] = PemKeys
    ) -> None:
        """`variable` may hold the storage key, or with `_FILE` after its name, the path of a file that does."""
        self.path, self._variable, self._private = path, variable, module(path)
        self.elliptic_key = cache(self._private.elliptic_key)
        self._signers: dict[Role, Signer] = {}

    def write(self, name: str, content: bytes) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with os.fdopen(os.open(self.path / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)

    def certificate(self, role: Role) -> Certificate:
        return Certificate(x509.load_pem_x509_certificate(_read(self.path / f"{role}.pem")))

    def signer(self, role: Role) -> Signer:
        if role not in self._signers:
            self._signers[role] = Signer(self.certificate(role), self.elliptic_key(role))
        return self._signers[role]

    @cached_property
    def decrypter(self) -> Decrypter:
        others = getattr(self._private, "other_transport_keys", list)
        return Decrypter(self._private.transport_key(), others())

    @property
    def outside_storage_key(self) -> bytes | None:
        if self._variable and (path := os.environ.get(f"{self._variable}_FILE")):
            return _read(Path(path))
        return os.environ.get(self._variable or "", "").encode() or None

    @cached_property
    def vault(self) -> Vault:
        text = (self.outside_storage_key or _read(self.path / STORAGE_KEY)).strip()
        if not re.fullmatch(rb"[0-9A-Fa-f]{64}", text):
            raise InputError(f"{self._variable} or {self.path / STORAGE_KEY}: a storage key is 64 hex digits.")
        return Vault(bytes.fromhex(text.decode()))
