"""Excel workbooks, read and written as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import PatternFill
from openpyxl.utils import get_column_letter

from domain.errors import InputError
from schemas.limits import confirm_rows, confirm_size

_EXACT_BELOW = 10**15  # Excel keeps 15 digits of a number.
_MOST_COLUMNS = 100
_HEADER_ROWS = 20
_YELLOW = PatternFill("solid", fgColor="FFFF99")


def read_sheet(content: bytes, source: str) -> dict[int, list[str]]:
    """The rows, by number, of the one sheet that has anything in it."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(f"{source}: this is a zip. Give the CSV or the workbook that is in it.")
            confirm_size(sum(each.file_size for each in archive.infolist()), source)
        with warnings.catch_warnings(action="ignore"):
            return _read(content, source)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in openpyxl, as anything.
        raise InputError(f"{source}: this workbook is damaged. Save it again, as .xlsx or as CSV.") from error


def _read(content: bytes, source: str) -> dict[int, list[str]]:
    sheets = {name: rows for name, rows in _sheets(content, source, values=False) if rows}
    if len(sheets) > 1:
        raise InputError(f"{source}: there is data on the sheets {', '.join(sheets)}. Keep one, or hide the others.")
    name, rows = next(iter(sheets.items()), ("", {}))
    formulas = [(number, place) for number, row in rows.items() for place, cell in enumerate(row) if cell is _FORMULA]
    results = dict(_sheets(content, source, values=True))[name] if formulas else {}
    for number, place in formulas:
        if (result := [*results.get(number, ()), *[None] * _MOST_COLUMNS][place]) is None:
            raise InputError(f"{source}, line {number}: a formula has no saved result. Paste its value in its place.")
        rows[number][place] = result
    return {number: [_text(cell) for cell in row] for number, row in rows.items()}


_FORMULA = object()


def _sheets(content: bytes, source: str, *, values: bool) -> Iterator[tuple[str, dict[int, list[object]]]]:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
    sheet: Any
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # What a workbook says of its size is often wrong.
            rows: dict[int, list[object]] = {}
            for number, row in enumerate(sheet.iter_rows(), start=1):
                cells = [_FORMULA if cell.data_type == "f" else _value(cell) for cell in row[:_MOST_COLUMNS]]
                if any(cell is not None for cell in cells):
                    rows[number] = cells
                    confirm_rows(len(rows), source, _HEADER_ROWS)
            yield sheet.title, rows


def _value(cell: Any) -> object:
    """A formula whose result is empty text has a type and no value."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case datetime() if value.time() == time.min:
            return value.date().isoformat()
        case bool() | date() | str():
            return str(value)
        case int() | float() if abs(value) >= _EXACT_BELOW:
            return f"{value:E}"
        case float() if value.is_integer():
            return str(int(value))
    return str(value)


def write_workbook(rows: Iterable[Sequence[object]], *, to_fill_in: range = range(0), below: int = 0) -> bytes:
    """Every cell is text, so no formula runs and no long number is rounded. The cells to fill in are yellow."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    for letter in map(get_column_letter, range(1, 40)):
        sheet.column_dimensions[letter].width = 25
    for number, row in enumerate(rows):
        cells = []
        for place, value in enumerate(row):
            cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", "" if value is None else str(value)))
            cell.data_type, cell.number_format = "s", "@"
            if place in to_fill_in and number >= below:
                cell.fill = _YELLOW
            cells.append(cell)
        sheet.append(cells)
    book.save(content := io.BytesIO())
    return content.getvalue()
