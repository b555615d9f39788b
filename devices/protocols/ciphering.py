"""Security suite 0 of DLMS/COSEM (IEC 62056-5-3): AES-GCM-128, GMAC authentication, and AES key wrap."""

import hmac

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import Field

from devices.protocols.octets import ProtocolError, Reader, tagged, with_length
from domain.model import Value

_AUTHENTICATED, _AUTHENTICATED_AND_ENCRYPTED = b"\x10", b"\x30"
_TAG_LENGTH = 12
_GLOBAL_TAGS = {0x01: 0x21, 0x08: 0x28, 0x0E: 0x2E} | {tag: tag + 8 for tag in (*range(0xC0, 0xC6), 0xC7)}
"""The tag that each service has when it is ciphered under the global unicast key."""
GENERAL = 0xDB
"""The tag of general-glo-ciphering, which can hold any service."""
LONGEST_OVERHEAD = 30
"""The most octets that ciphering adds to an APDU."""


class Keys(Value):
    """The keys of one Application Association."""

    authentication: bytes = Field(repr=False)
    encryption: bytes = Field(repr=False)


def gcm_encrypt(key: bytes, iv: bytes, plaintext: bytes, associated: bytes) -> bytes:
    """Encrypt with AES-GCM, and return the ciphertext followed by the first 96 bits of the tag."""
    return AESGCM(key).encrypt(iv, plaintext, associated)[: len(plaintext) + _TAG_LENGTH]


def gcm_decrypt(key: bytes, iv: bytes, sealed: bytes, associated: bytes) -> bytes:
    try:
        decryptor = Cipher(algorithms.AES(key), modes.GCM(iv, sealed[-_TAG_LENGTH:], _TAG_LENGTH)).decryptor()
        decryptor.authenticate_additional_data(associated)
        return decryptor.update(sealed[:-_TAG_LENGTH]) + decryptor.finalize()
    except (InvalidTag, ValueError) as error:
        raise ProtocolError("the message was not protected with these keys") from error


def protect(apdu: bytes, keys: Keys, system_title: bytes, counter: int, *, general: bool = False) -> bytes:
    """Return the APDU encrypted and authenticated, under its service's tag or as general-glo-ciphering."""
    control, invocation = _AUTHENTICATED_AND_ENCRYPTED, counter.to_bytes(4)
    sealed = gcm_encrypt(keys.encryption, system_title + invocation, apdu, control + keys.authentication)
    if general:
        return tagged(GENERAL, system_title) + with_length(control + invocation + sealed)
    return tagged(_GLOBAL_TAGS[apdu[0]], control + invocation + sealed)


def is_ciphered(apdu: bytes) -> bool:
    return bool(apdu) and (apdu[0] == GENERAL or apdu[0] in _GLOBAL_TAGS.values())


def unprotect(apdu: bytes, keys: Keys, system_title: bytes) -> tuple[bytes, int]:
    """Authenticate and decrypt an APDU, and return the plain APDU and its invocation counter."""
    outer = Reader(apdu)
    tag = outer.number()
    if tag == GENERAL and outer.counted() not in (system_title, b""):
        raise ProtocolError("the message names another sender")
    reader = Reader(outer.counted())
    reader.expect(*_AUTHENTICATED_AND_ENCRYPTED)
    invocation = reader.take(4)
    associated = _AUTHENTICATED_AND_ENCRYPTED + keys.authentication
    plain = gcm_decrypt(keys.encryption, system_title + invocation, reader.rest(), associated)
    if not plain or tag not in (GENERAL, _GLOBAL_TAGS.get(plain[0])):
        raise ProtocolError("the ciphered service is not the one that its tag names")
    return plain, int.from_bytes(invocation)


def answer_challenge(challenge: bytes, keys: Keys, system_title: bytes, counter: int) -> bytes:
    """Return the GMAC answer to a challenge (High Level Security, mechanism 5)."""
    invocation = counter.to_bytes(4)
    associated = _AUTHENTICATED + keys.authentication + challenge
    return _AUTHENTICATED + invocation + gcm_encrypt(keys.encryption, system_title + invocation, b"", associated)


def answers_challenge(answer: bytes, challenge: bytes, keys: Keys, system_title: bytes) -> bool:
    """Return whether `answer` is the right answer to the challenge under these keys."""
    return hmac.compare_digest(answer, answer_challenge(challenge, keys, system_title, int.from_bytes(answer[1:5])))


def wrap_key(key: bytes, master_key: bytes) -> bytes:
    """Wrap a key under a master key, with the AES key wrap of RFC 3394."""
    return keywrap.aes_key_wrap(master_key, key)


def unwrap_key(wrapped: bytes, master_key: bytes) -> bytes:
    try:
        return keywrap.aes_key_unwrap(master_key, wrapped)
    except (keywrap.InvalidUnwrap, ValueError) as error:
        raise ProtocolError("the key was not wrapped under this master key") from error
