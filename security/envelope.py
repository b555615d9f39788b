"""The envelope of MAM 7.5: an AES-256 zip whose password is its file's MD5, and a signed file that gives it."""

import csv
import hashlib
import io
import lzma
import os
import re
import zlib
from base64 import b64decode, b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Self

import pyzipper
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from domain.errors import InputError
from domain.identifiers import CertificateId, eui64
from schemas.tabular.limits import confirm_size
from schemas.tabular.tables import read_bytes, write_rows
from security.certificates import Certificate
from security.zip_methods import ZipReader, confirm_method

_AES_256 = 3
_LARGEST_PASSWORD_FILE = 8192
_ZIP_ERRORS = (pyzipper.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, ValueError, RuntimeError, KeyError)


class SupplierSignatureError(InputError):
    """The file cannot be shown to be its supplier's (MEHRS 2.3.1)."""


@dataclass(frozen=True)
class Officer:
    """The IKI File Signing Key of a supplier's Authorised Responsible Officer (TMAD 4.39)."""

    certificate: Certificate
    key: rsa.RSAPrivateKey

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_bytes(path)
        try:
            key, certificate = (
                serialization.load_pem_private_key(content, None),
                x509.load_pem_x509_certificate(content),
            )
            if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
                raise ValueError
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: this must hold an RSA private key and its certificate, in PEM.") from error
        return cls(Certificate(certificate), key)


@dataclass(frozen=True)
class PasswordFile:
    """The signed file that gives a zip's password.

    It has the lines of Table 7.5.1, then our own trailer: the certificate's issuer and serial number, and the
    signature.
    """

    user_id: str
    name: str
    password: str
    certificate: CertificateId
    signed_part: bytes
    signature: bytes

    @classmethod
    def parse(cls, content: bytes) -> Self | None:
        body, _, trailer = content.rstrip().rpartition(b"\n")
        try:
            user_id, name, password = (line.strip('", \r') for line in body.decode("utf-8-sig").split("\n"))
            [[issuer, serial, signature]] = csv.reader([trailer.decode()])
            certificate = CertificateId(serial=str(int(serial)), issuer=issuer)
            return cls(eui64(user_id), name, password, certificate, body + b"\n", b64decode(signature, validate=True))
        except (ValueError, csv.Error):
            return None

    def confirm_signed_by(self, certificates: Sequence[Certificate], now: datetime, source: str) -> None:
        certificate = next((each.x509 for each in certificates if each.id.key == self.certificate.key), None)
        key = certificate.public_key() if certificate else None
        if certificate is None or not isinstance(key, rsa.RSAPublicKey):
            raise SupplierSignatureError(
                f"{source}: it is not signed with an IKI certificate of {self.user_id}. Sign it with one."
            )
        if not certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc:
            raise SupplierSignatureError(f"{source}: its IKI certificate is out of date. Sign it with a current one.")
        try:
            key.verify(self.signature, self.signed_part, padding.PKCS1v15(), hashes.SHA256())
        except InvalidSignature as error:
            raise SupplierSignatureError(
                f"{source}: it has changed since it was signed. Pack the file again."
            ) from error


def _md5(content: bytes) -> str:
    return hashlib.md5(content, usedforsecurity=False).hexdigest()


def seal(content: bytes, name: str) -> bytes:
    """Return an AES-256 zip that holds the content under `name`, with the content's MD5 as its password."""
    with pyzipper.AESZipFile(packed := io.BytesIO(), "w", pyzipper.ZIP_DEFLATED, encryption=pyzipper.WZ_AES) as archive:
        archive.setpassword(_md5(content).encode())
        archive.writestr(name, content)
    return packed.getvalue()


def sign_password(content: bytes, name: str, user_id: str, officer: Officer) -> bytes:
    """Return the signed password file for the zip that `seal` makes of this content."""
    return _signed(user_id, name, _md5(content), officer)


def sign_again(given: PasswordFile, officer: Officer) -> bytes:
    """Return a password file for the same zip, signed by another officer."""
    return _signed(given.user_id, given.name, given.password, officer)


def _signed(user_id: str, name: str, password: str, officer: Officer) -> bytes:
    body = f"{user_id}\n{name}\n{password}\n".encode()
    signature = b64encode(officer.key.sign(body, padding.PKCS1v15(), hashes.SHA256())).decode()
    return body + write_rows([[officer.certificate.id.issuer, officer.certificate.id.serial, signature]])


def _member(archive: pyzipper.AESZipFile, source: Path) -> pyzipper.zipfile_aes.AESZipInfo:
    files = [each for each in archive.infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX/")]
    if len(files) != 1:
        raise InputError(f"{source}: it holds {len(files)} files. Put one file in each zip.")
    return files[0]


def find_password_file(packed: Path) -> Path | None:
    """Return the signed password file that is beside a zip and is for it, or None.

    One that is named after the zip is preferred, and then the newest that names the file in it.
    """
    if not os.path.isfile(packed):  # noqa: PTH113  # Path.is_file raises an error for a name that is too long.
        raise InputError(f"{packed}: No such file. Check the path.")
    try:
        with pyzipper.AESZipFile(packed) as archive:
            names = {PurePosixPath(each).name for each in archive.namelist()}
    except _ZIP_ERRORS as error:
        raise InputError(f"{packed}: this is not a whole zip file. Pack the file again, in the zip format.") from error
    small = (
        path for path in packed.parent.iterdir() if path.is_file() and path.stat().st_size < _LARGEST_PASSWORD_FILE
    )
    signed = ((path, PasswordFile.parse(read_bytes(path))) for path in small if path.suffix.lower() in (".csv", ".txt"))
    found = [path for path, each in signed if each and (each.name in names or path == password_path(packed))]
    found = [path for path in found if path == password_path(packed) or not _is_for_another(path)]
    return max(found, key=lambda path: (path == password_path(packed), path.stat().st_mtime_ns), default=None)


def _is_for_another(password_file: Path) -> bool:
    stem = password_file.name.removesuffix("_password.csv")
    return stem != password_file.name and password_file.with_name(f"{stem}.zip").exists()


def password_path(packed: Path) -> Path:
    return packed.with_name(f"{packed.stem}_password.csv")


def unseal(packed: Path, given: PasswordFile) -> bytes:
    """Return the one file in a zip, or raise InputError if the envelope is not as MAM 7.5 requires."""
    try:
        with ZipReader(packed) as archive:
            member = _member(archive, packed)
            if getattr(member, "wz_aes_strength", None) != _AES_256:
                raise InputError(f"{packed}: it is not encrypted with AES-256. Choose that encryption method.")
            if PurePosixPath(member.filename).name != given.name:
                raise InputError(f"{packed}: the file in it is not {given.name}, which its password file names.")
            confirm_method(member.compress_type, str(packed))
            confirm_size(member.file_size, str(packed))
            with archive.open(member, pwd=given.password.encode()) as stream:
                content: bytes = stream.read(member.file_size + 1)
    except NotImplementedError as error:
        raise InputError(f"{packed}: it uses {error}, which we cannot open. Pack the file again.") from error
    except RuntimeError as error:
        raise InputError(f"{packed}: its password file does not open it. Pack the file again.") from error
    except _ZIP_ERRORS as error:
        raise InputError(f"{packed}: this zip file is damaged. Pack the file again.") from error
    if not re.fullmatch(_md5(content), given.password, re.IGNORECASE):
        raise InputError(f"{packed}: its password is not the MD5 of the file in it. Pack the file again.")
    return content
