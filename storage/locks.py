"""Locks on files. The system frees one when its holder ends, however it ends, so it shows who is still running."""

from pathlib import Path
from typing import BinaryIO


def try_lock(file: BinaryIO, *, shared: bool = False) -> bool:
    """Try to lock a file without waiting, and return whether we now hold the lock.

    It is held until the file is closed, here and in any child that was given it.
    """
    import fcntl  # Windows has none, and a supplier's commands never get here.

    kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_held(path: Path) -> bool:
    """Return whether someone holds the file's lock exclusively. Any number may ask at once."""
    try:
        with path.open("rb") as file:
            return not try_lock(file, shared=True)
    except FileNotFoundError:
        return False
