"""A table that people will open in a spreadsheet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain


@dataclass(frozen=True)
class Sheet:
    columns: Sequence[str]
    rows: Iterable[Sequence[object]]

    def as_workbook(self) -> bytes:
        from schemas.workbooks import write_workbook  # Only now, as openpyxl is slow to import.

        return write_workbook(chain([self.columns], self.rows))
