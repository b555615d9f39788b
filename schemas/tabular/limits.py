"""The most that a user's file may hold. Each is well above real use."""

from domain.errors import InputError

MOST_ROWS = 500_000
MOST_BYTES = 400 * 2**20
"""For a file, and for the contents of a zip or a workbook."""
MOST_CELLS = 20_000_000
"""In a sheet, from A1 to its last row and its last column, whether they are empty or not."""
LARGEST_XML = 128 * 2**20
MOST_XML_PARTS = 3_000_000
"""Tags and attributes. The parser's memory goes by these, and not by the bytes."""
LARGEST_DUIS_REQUEST = 64 * 2**10
LARGEST_FIRMWARE_IMAGE, MOST_FIRMWARE_DEVICES = 10_240_000, 50_000
LARGEST_FIRMWARE_REQUEST = 16 * 2**20
"""Both of those, with the image in Base64 and in lines."""
_SPARE_CELLS, _WIDEST_ROW = 2_000_000, 40


def confirm_size(size: int, source: str) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{source}: it holds {size // 2**20} MB, and the limit is {MOST_BYTES // 2**20} MB. Split it.")


def confirm_rows(count: int, source: str, headers: int = 0) -> None:
    if count - headers > MOST_ROWS:
        raise InputError(f"{source}: it has more than {MOST_ROWS:,} rows, which is the limit. Split it.")


def confirm_cells(rows: int, columns: int, written: int, source: str) -> None:
    """A sheet takes memory for every cell up to its last, so it may not be far larger than what is written in it."""
    if rows * columns > min(MOST_CELLS, _SPARE_CELLS + _WIDEST_ROW * written):
        raise InputError(
            f"{source}: a sheet reaches row {rows:,} and column {columns:,}, which is over the limit. "
            "Delete what is outside the table, or split it."
        )
