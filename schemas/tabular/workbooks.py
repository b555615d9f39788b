"""Workbooks, read and written as rows of text."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time

import openpyxl
import xlrd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import PatternFill
from openpyxl.utils import get_column_letter
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from domain.errors import InputError
from schemas.tabular.limits import confirm_cells, confirm_rows, confirm_size
from schemas.tabular.workbook_survey import Survey, survey_open_document, survey_open_xml

_EXACT_BELOW = 10**15  # Excel keeps 15 digits of a number.
_LAST_DAY = 2_958_466  # The number that would follow 31 December 9999.
_MOST_COLUMNS = 100
_HEADER_ROWS = 20
_YELLOW = PatternFill("solid", fgColor="FFFF99")
_LOCKED = "this workbook has a password. Save it without one."

_Rows = dict[int, list[str]]


def read_sheet(content: bytes, source: str) -> dict[int, list[str]]:
    """Return the rows, by number, of the one visible sheet that has anything in it.

    The workbook may be an .xlsx, an .ods or an .xls.
    """
    read = _zipped_sheets if content.startswith(b"PK") else _xls_sheets
    try:
        sheets = {name: rows for name, rows in read(content, source) if rows}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A damaged workbook can fail as anything, and a panic in Rust is no Exception.
        raise InputError(f"{source}: this workbook is damaged. Save it again, as .xlsx or as CSV.") from error
    if len(sheets) > 1:
        raise InputError(f"{source}: there is data on the sheets {', '.join(sheets)}. Keep one, or hide the others.")
    return dict(sorted(next(iter(sheets.values()), {}).items()))


def _zipped_sheets(content: bytes, source: str) -> Iterator[tuple[str, _Rows]]:
    surveys = _survey(content, source)
    for survey in surveys.values():
        confirm_cells(survey.height, survey.width, survey.written, source)
    with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        for name in filter(surveys.__contains__, visible):
            if line := surveys[name].unworked_row:
                raise InputError(f"{source}, line {line}: a formula has no saved result. Paste its value in its place.")
            sheet = book.get_sheet_by_name(name)
            margin = [""] * sheet.start[1] if sheet.start else []
            rows = _rows(([*margin, *row] for row in sheet.iter_rows()), source) if sheet.start else {}
            _put_errors_back(rows, surveys[name])
            yield name, rows


def _survey(content: bytes, source: str) -> dict[str, Survey]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" not in names and "content.xml" not in names:
            raise InputError(f"{source}: this is a zip. Give the CSV or the workbook that is in it.")
        confirm_size(sum(each.file_size for each in archive.infolist()), source)
        if "xl/workbook.bin" in names:
            raise InputError(f"{source}: this is a binary workbook (.xlsb). Save it as .xlsx or as CSV.")
        if "content.xml" not in names:
            return survey_open_xml(archive)
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise InputError(f"{source}: {_LOCKED}")
        return survey_open_document(archive)


def _put_errors_back(rows: _Rows, survey: Survey) -> None:
    for (number, place), error in survey.errors.items():
        if place < _MOST_COLUMNS:
            row = rows.setdefault(number, [])
            row += [""] * (place + 1 - len(row))
            row[place] = error


def _xls_sheets(content: bytes, source: str) -> Iterator[tuple[str, _Rows]]:
    """Yield the name and the rows of each visible sheet of an .xls, read with xlrd.

    calamine is not used, as there is no XML in which to find the errors that it would drop.
    """
    if "EncryptedPackage".encode("utf-16-le") in content:  # An .xlsx that has a password is wrapped like an .xls.
        raise InputError(f"{source}: {_LOCKED}")
    try:
        book = xlrd.open_workbook(file_contents=content, ragged_rows=True, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise InputError(f"{source}: {_LOCKED}") from error
        raise
    for sheet in book.sheets():
        if not sheet.visibility:
            values = ([_xls_value(cell, book.datemode) for cell in row] for row in sheet.get_rows())
            yield sheet.name, _rows(values, source)


def _xls_value(cell: xlrd.sheet.Cell, epoch: int) -> object:
    match cell.ctype:
        case xlrd.XL_CELL_DATE if cell.value < _LAST_DAY:
            return xlrd.xldate_as_datetime(cell.value, epoch)
        case xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        case xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
    return cell.value


def _rows(values: Iterable[Sequence[object]], source: str) -> _Rows:
    rows = {}
    for number, row in enumerate(values, start=1):
        cells = [_text(value) for value in row[:_MOST_COLUMNS]]
        if any(cells):
            rows[number] = cells
            confirm_rows(len(rows), source, _HEADER_ROWS)
    return rows


def _text(value: object) -> str:
    match value:
        case datetime() if value.time() == time.min:
            return value.date().isoformat()
        case str() | bool() | date():
            return str(value)
        case int() | float() if abs(value) >= _EXACT_BELOW:
            return f"{value:E}"
        case float() if value.is_integer():
            return str(int(value))
    return str(value)


def write_workbook(rows: Iterable[Sequence[object]], *, to_fill_in: range = range(0), below: int = 0) -> bytes:
    """Return an .xlsx in which every cell is text, so that no formula runs and no long number is rounded.

    The columns `to_fill_in` are yellow, except in the first `below` rows.
    """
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
