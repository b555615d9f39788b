"""The drills' servers, as fixtures."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

from domain.errors import InputError
from drills import programs
from tests.support import missing


def need(*names):
    for name in names:
        try:
            programs.find(name)
        except InputError as error:
            missing(f"a program. {error}")


@contextmanager
def open_folder():
    """One that another user's server can enter, as pytest's own cannot be."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o711)
        yield Path(name)
