"""The ways in which a zip's file may be compressed. pyzipper opens four, and 7-Zip offers two more."""

from typing import Any

import inflate64
import pyppmd
import pyzipper

from domain.errors import InputError
from domain.pieces import pieces

_DEFLATE64, _PPMD = 9, 98
_OPENED = {pyzipper.ZIP_STORED, pyzipper.ZIP_DEFLATED, pyzipper.ZIP_BZIP2, pyzipper.ZIP_LZMA, _DEFLATE64, _PPMD}
_OTHERS = {1: "Shrink", 6: "Implode", 20: "Zstandard", 93: "Zstandard", 95: "XZ", 96: "JPEG", 97: "WavPack"}
_INFLATED_AT_ONCE = 1024
"""The number of bytes given to inflate64 at a time.

It takes no limit on its output, and this much input gives some 30 MB at the most.
"""


def confirm_method(method: int, source: str) -> None:
    if method not in _OPENED:
        name = _OTHERS.get(method, f"method {method}")
        raise InputError(f"{source}: it is compressed with {name}, which we cannot open. Choose the method Deflate.")


def _inflate(packed: bytes, size: int) -> bytes:
    inflater, content = inflate64.Inflater(), bytearray()
    for piece in pieces(packed, _INFLATED_AT_ONCE):
        content += inflater.inflate(piece)
        if len(content) > size:
            raise pyzipper.BadZipFile("it holds more than it says")
    return bytes(content)


def _decode_ppmd(packed: bytes, size: int) -> bytes:
    """Decompress PPMd data.

    Its first two bytes give the model's order, its megabytes, and what it does when they are full.
    """
    settings = int.from_bytes(packed[:2], "little")
    order, megabytes, when_full = (settings & 0xF) + 1, (settings >> 4 & 0xFF) + 1, settings >> 12
    decoder = pyppmd.Ppmd8Decoder(order, megabytes << 20, when_full)
    return bytes(decoder.decode(packed[2:], size))


_DECOMPRESSORS = {_DEFLATE64: _inflate, _PPMD: _decode_ppmd}


class _Member(pyzipper.zipfile_aes.AESZipExtFile):  # type: ignore[misc]
    """A file in a zip, which may also be compressed with Deflate64 or PPMd."""

    def get_decompressor(self, compress_type: int) -> Any:
        return None if compress_type in _DECOMPRESSORS else super().get_decompressor(compress_type)

    def read(self, n: int = -1) -> bytes:
        """Read and decompress the file.

        Deflate64 and PPMd give the whole file at once, and decompress nothing until its HMAC has been checked.
        """
        decompress = _DECOMPRESSORS.get(self._compress_type)
        if decompress is None:
            return bytes(super().read(n))
        packed = self._read2(self._compress_left)
        self.check_wz_aes()
        return decompress(packed, self._left)


class ZipReader(pyzipper.AESZipFile):  # type: ignore[misc]
    """A reader of zips that are encrypted with AES, which also opens Deflate64 and PPMd."""

    zipextfile_cls = _Member
