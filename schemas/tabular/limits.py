"""The most that a user's file may hold. Each is well above real use."""

from domain.errors import InputError

MOST_ROWS = 500_000
MOST_BYTES = 400 * 2**20
"""The size limit of a file, and of the contents of a zip or a workbook."""
MOST_CELLS = 20_000_000
"""The most cells in a sheet, from A1 to its last row and its last column, whether they are empty or not."""
LARGEST_XML = 128 * 2**20
MOST_XML_PARTS = 3_000_000
"""The most tags and attributes in a document. The parser's memory goes by these, and not by the bytes."""
LARGEST_DUIS_REQUEST = 64 * 2**10
LARGEST_FIRMWARE_IMAGE, MOST_FIRMWARE_DEVICES = 10_240_000, 50_000
LARGEST_FIRMWARE_REQUEST = 16 * 2**20
"""The size limit of a firmware request. It fits the most devices and the largest image, in lines of Base64."""
_SPARE_CELLS, _WIDEST_ROW = 2_000_000, 40


def confirm_size(size: int, source: str) -> None:
    """Raise InputError if a file is over the size limit."""
    if size > MOST_BYTES:
        raise InputError(f"{source}: it holds {size // 2**20} MB, and the limit is {MOST_BYTES // 2**20} MB. Split it.")


def confirm_rows(count: int, source: str, headers: int = 0) -> None:
    """Raise InputError if a file has too many rows, not counting its headers."""
    if count - headers > MOST_ROWS:
        raise InputError(f"{source}: it has more than {MOST_ROWS:,} rows, which is the limit. Split it.")


def confirm_cells(rows: int, columns: int, written: int, source: str) -> None:
    """Raise InputError if a sheet has too many cells, or is far larger than what is written in it.

    A sheet takes memory for every cell up to its last, even if it is empty.
    """
    if rows * columns > min(MOST_CELLS, _SPARE_CELLS + _WIDEST_ROW * written):
        raise InputError(
            f"{source}: a sheet reaches row {rows:,} and column {columns:,}, which is over the limit. "
            "Delete what is outside the table, or split it."
        )
