"""Moving a party's keys from its files into its hardware module."""

import os
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from domain.errors import InputError
from security.custody import TLS_KEY, KeyFolder
from security.key_files import NEXT, read_key, write_key


def import_keys(keys: KeyFolder, keep_in: Path) -> list[str]:
    """Put a party's keys into its module, move their files to `keep_in`, and return those files' names.

    Each certificate stays in the key folder. It can be run again.
    """
    if any((keys.path / NEXT).glob("*")):
        raise InputError(f"{keys.path / NEXT} has keys that are prepared. Finish with `smets1 keys rotate` first.")
    private = [each for each in keys.path.glob("*.pem") if each.name != TLS_KEY and b"PRIVATE KEY" in read_key(each)]
    storage = list(keys.path.glob("storage*.key"))
    for path in private:
        _take_private_key(keys, path)
    if storage or keys.outside_storage_key:
        _take_storage_keys(keys)
    for path in (*private, *storage):
        _move_out(path, keep_in / path.name)
    return sorted(each.name for each in (*private, *storage))


def _take_private_key(keys: KeyFolder, path: Path) -> None:
    assert keys.hardware
    try:
        key = load_pem_private_key(read_key(path), None)
        if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
            raise ValueError
    except (ValueError, TypeError):
        raise InputError(f"{path}: this must hold a P-256 or an RSA key, in PEM. Replace it.") from None
    keys.hardware.take_private_key(path.stem, key)


def _take_storage_keys(keys: KeyFolder) -> None:
    assert keys.hardware
    for number, key in keys.storage_files.in_use().items():
        keys.hardware.take_storage_key(number, key)
        nonce = os.urandom(12)
        theirs = keys.hardware.storage_keys().in_use[number].encrypt(nonce, b"the same", b"key")
        if theirs != AESGCM(key).encrypt(nonce, b"the same", b"key"):
            raise InputError(f"The token has another storage key {number} for {keys.path}. Give it a token of its own.")


def _move_out(path: Path, to: Path) -> None:
    content = read_key(path)
    if to.exists() and read_key(to) != content:
        raise InputError(f"{to} is another key. Give a new folder.")
    write_key(to, content)
    if b"CERTIFICATE" in content:
        write_key(path, x509.load_pem_x509_certificate(content).public_bytes(Encoding.PEM))
    else:
        path.unlink()
