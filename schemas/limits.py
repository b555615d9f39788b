"""The most that a user's file may hold. Each is well above real use."""

from domain.errors import InputError

MOST_ROWS = 500_000
MOST_BYTES = 400 * 2**20
"""For a file, and for the contents of a zip or a workbook."""
LARGEST_XML = 128 * 2**20
MOST_XML_PARTS = 3_000_000
"""Tags and attributes. The parser's memory goes by these, and not by the bytes."""
LARGEST_DUIS_REQUEST = 64 * 2**10


def confirm_size(size: int, source: str) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{source}: it holds {size // 2**20} MB, and the limit is {MOST_BYTES // 2**20} MB. Split it.")


def confirm_rows(count: int, source: str, headers: int = 0) -> None:
    if count - headers > MOST_ROWS:
        raise InputError(f"{source}: it has more than {MOST_ROWS:,} rows, which is the limit. Split it.")
