"""RSAES-OAEP in a hardware module (TMAD Tables 11.2.2 and 11.3)."""

import hashlib
import hmac
from typing import Any

from cryptography.hazmat.primitives.asymmetric.padding import OAEP
from pkcs11 import MGF, Mechanism

_HASHES = {"sha1": (Mechanism.SHA_1, MGF.SHA1), "sha256": (Mechanism.SHA256, MGF.SHA256)}


def hashes_of(padding: OAEP) -> tuple[str, str]:
    """Return the names of the padding's two hashes: that of the label, and that of the mask."""
    return padding.algorithm.name, padding.mgf._algorithm.name


def mechanism_of(padding: OAEP) -> dict[str, Any]:
    label, mask = hashes_of(padding)
    return {"mechanism": Mechanism.RSA_PKCS_OAEP, "mechanism_param": (_HASHES[label][0], _HASHES[mask][1], None)}


def decode(encoded: bytes, padding: OAEP) -> bytes:
    """Remove OAEP padding (RFC 8017 7.1.2, step 3), for a module that has the RSA but not these hashes.

    Every fault raises the same ValueError.
    """
    label, mask = hashes_of(padding)
    expected = hashlib.new(label).digest()
    masked_seed, masked_block = encoded[1 : 1 + len(expected)], encoded[1 + len(expected) :]
    seed = _unmask(masked_seed, masked_block, mask)
    block = _unmask(masked_block, seed, mask)
    rest = block[len(expected) :].lstrip(b"\0")
    if not hmac.compare_digest(encoded[:1] + block[: len(expected)] + rest[:1], b"\0" + expected + b"\1"):
        raise ValueError("the padding is wrong")
    return rest[1:]


def _unmask(masked: bytes, seed: bytes, hash_name: str) -> bytes:
    """XOR the bytes with the mask that MGF1 makes from the seed."""
    blocks = range(len(masked) // hashlib.new(hash_name).digest_size + 1)
    mask = b"".join(hashlib.new(hash_name, seed + counter.to_bytes(4)).digest() for counter in blocks)
    return (int.from_bytes(masked) ^ int.from_bytes(mask[: len(masked)])).to_bytes(len(masked))
