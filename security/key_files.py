"""Reading and writing the files of a party's key folder."""

import os
from pathlib import Path

from domain.errors import InputError

NEXT = "next"
"""The folder of keys that have been made, and are not yet in use."""


def read_key(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. `smets1 sandbox init` makes test keys.") from error


def write_key(path: Path, content: bytes) -> None:
    """Write a key file that only its owner can read. A running worker sees all of it or none."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(6).hex()}.part")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    move_key(draft, path)


def move_key(path: Path, to: Path) -> None:
    """Rename a key file, and sync the folders so that a power cut cannot undo that."""
    path.replace(to)
    for folder in (to.parent, to.parent.parent):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
