"""Published test vectors, through the functions that the product uses."""

import pytest

from devices.protocols.ciphering import gcm_decrypt, gcm_encrypt, unwrap_key, wrap_key
from devices.protocols.octets import ProtocolError

hexed = bytes.fromhex


def test_key_wrap_agrees_with_rfc_3394_section_4_1():
    master, key = hexed("000102030405060708090A0B0C0D0E0F"), hexed("00112233445566778899AABBCCDDEEFF")
    wrapped = hexed("1FA68B0A8112B447AEF34BD8FB5A7B829D3E862371D2CFE5")
    assert wrap_key(key, master) == wrapped
    assert unwrap_key(wrapped, master) == key
    with pytest.raises(ProtocolError):
        unwrap_key(wrapped, key)


@pytest.mark.parametrize(
    ("key", "iv", "plaintext", "associated", "ciphertext", "tag"),
    [
        ("00" * 16, "00" * 12, "", "", "", "58e2fccefa7e3061367f1d57a4e7455a"),
        ("00" * 16, "00" * 12, "00" * 16, "", "0388dace60b6a392f328c2b971b2fe78", "ab6e47d42cec13bdf53a67b21257bddf"),
        (
            "feffe9928665731c6d6a8f9467308308",
            "cafebabefacedbaddecaf888",
            "d9313225f88406e5a55909c5aff5269a86a7a9531534f7da2e4c303d8a318a72"
            "1c3c0c95956809532fcf0e2449a6b525b16aedf5aa0de657ba637b39",
            "feedfacedeadbeeffeedfacedeadbeefabaddad2",
            "42831ec2217774244b7221b784d0d49ce3aa212f2c02a4e035c17e2329aca12e"
            "21d514b25466931c7d8f6a5aac84aa051ba30b396a0aac973d58e091",
            "5bc94fbc3221a5db94fae95ae7121a47",
        ),
    ],
    ids=["case 1", "case 2", "case 4"],
)
def test_gcm_agrees_with_the_nist_gcm_specification(key, iv, plaintext, associated, ciphertext, tag):
    sealed = hexed(ciphertext) + hexed(tag)[:12]  # DLMS keeps 96 bits of the tag.
    assert gcm_encrypt(hexed(key), hexed(iv), hexed(plaintext), hexed(associated)) == sealed
    assert gcm_decrypt(hexed(key), hexed(iv), sealed, hexed(associated)) == hexed(plaintext)
    with pytest.raises(ProtocolError):
        gcm_decrypt(hexed(key), hexed(iv), sealed, b"other")
