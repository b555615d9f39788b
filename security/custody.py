"""A party's own keys: the folder that holds them, or that names them in its hardware module."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from domain.errors import InputError
from domain.parties import Role
from schemas.tabular.tables import read_bytes
from security.certificates import Certificate
from security.encryption import Decrypter
from security.key_files import NEXT, read_key
from security.master_keys import InMemory, MasterKeys
from security.private_keys import EllipticKey, PrivateKeys, TransportKey
from security.signatures import Signer
from security.storage_keys import STORAGE_KEY as STORAGE_KEY
from security.storage_keys import StorageFiles
from security.vault import Vault as Vault

if TYPE_CHECKING:
    from security.hardware.module import Module

TRANSPORT_KEY = "transport.pem"
TLS_KEY = "tls.pem"
PACKAGE_KEY, SUA_KEY = "packages", "sua"
"""The names of the DCO's P-256 keys: one signs master key packages, and one is that of TMAD 5.4A."""


def private_pem(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def read_signer(path: Path) -> Signer:
    """Read a User's own P-256 private key and its certificate from one PEM file."""
    content = read_bytes(path)
    try:
        key, certificate = serialization.load_pem_private_key(content, None), x509.load_pem_x509_certificate(content)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
            raise ValueError
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: this must hold a P-256 private key and its certificate, in PEM.") from error
    return Signer(Certificate(certificate), key)


class PemKeys:
    """A party's private keys, read from PEM files in its key folder."""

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
            if isinstance(key := serialization.load_pem_private_key(read_key(self._folder / name), None), kind):
                return key
        raise InputError(f"{self._folder / name}: this must hold {wanted}, in PEM. Replace it.")


class KeyFolder:
    """One party's signing, transport and storage keys, whether they are in files or in a module.

    A running worker notices a new signing certificate or storage key in the folder.
    """

    def __init__(
        self,
        path: Path,
        variable: str | None = None,
        module: Callable[[Path], PrivateKeys] = PemKeys,
        hardware: "Module | None" = None,
    ) -> None:
        """Use the keys in the folder `path`.

        The environment variable that `variable` names may hold the storage keys, or with `_FILE` after its name, the
        path of a file that does.
        """
        self.path, self.hardware, self._private = path, hardware, hardware or module(path)
        self.storage_files = StorageFiles(path, variable)
        self.storage = hardware or self.storage_files
        self.elliptic_key = cache(self._private.elliptic_key)
        self._signers: dict[Role, tuple[object, Signer]] = {}

    @property
    def is_in_files(self) -> bool:
        return isinstance(self._private, PemKeys)

    def write(self, name: str, content: bytes) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with os.fdopen(os.open(self.path / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)

    def destroy(self, role: Role) -> None:
        """Destroy the role's signing key and certificate, and any key that is prepared for it."""
        if self.hardware:
            self.hardware.destroy(role)
        for path in (*(self.path / NEXT).glob(f"{role}.*"), self.path / f"{role}.pem"):
            path.unlink(missing_ok=True)

    def certificate(self, role: Role | str) -> Certificate:
        return Certificate(x509.load_pem_x509_certificate(read_key(self.path / f"{role}.pem")))

    def signer(self, role: Role) -> Signer:
        version, known = self._version(role), self._signers.get(role)
        if known and version in (known[0], None):
            return known[1]
        signer = Signer(self.certificate(role), self._private.elliptic_key(role))
        if self._version(role) != version:  # It was replaced between the two readings.
            return self.signer(role)
        self._signers[role] = version, signer
        return signer

    def _version(self, role: Role) -> object:
        with suppress(OSError):
            status = os.stat(f"{self.path}/{role}.pem")  # noqa: PTH116 - every signature asks
            return status.st_ino, status.st_mtime_ns
        return None

    @cached_property
    def decrypter(self) -> Decrypter:
        others = getattr(self._private, "other_transport_keys", list)
        return Decrypter(self._private.transport_key(), others())

    @cached_property
    def master_keys(self) -> MasterKeys:
        return self.hardware.master_keys() if self.hardware else InMemory(self.decrypter)

    @property
    def outside_storage_key(self) -> bytes | None:
        return self.storage_files.outside

    @cached_property
    def vault(self) -> Vault:
        return Vault(self.storage.storage_keys)
