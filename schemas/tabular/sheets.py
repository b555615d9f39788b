"""A table that people will open in a spreadsheet."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from schemas.tabular.tables import write_rows

_NOT_LEFT_AS_TEXT = re.compile(r"\s*[=+\-@]|[\t\r]|\d{16,}$")


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "Y" if value else "N"
    return "" if value is None else f"{value:%Y-%m-%d %H:%M:%S}" if isinstance(value, datetime) else str(value)


@dataclass(frozen=True)
class Sheet:
    """A table's column names and rows, which can be written as a workbook or as CSV."""

    columns: Sequence[str]
    rows: Iterable[Sequence[object]]

    def as_workbook(self) -> bytes:
        from schemas.tabular.workbooks import write_workbook  # Only now, as openpyxl is slow to import.

        return write_workbook(self._lines())

    def as_csv(self) -> bytes:
        """Return the table as CSV, with an apostrophe before what a spreadsheet would run as a formula, or round."""
        return write_rows([["'" * bool(_NOT_LEFT_AS_TEXT.match(cell)) + cell for cell in row] for row in self._lines()])

    def _lines(self) -> Iterator[Sequence[str]]:
        yield self.columns
        yield from ([_text(value) for value in row] for row in self.rows)
