"""Reading rows of text as people save them: the one place that deals with encodings and separators."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from domain.errors import InputError
from domain.model import explain
from schemas.tabular.limits import confirm_rows, confirm_size

M = TypeVar("M", bound=BaseModel)

_SEPARATORS = ",;\t|"
_HEADER_ROWS = 20
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_TABLES = {
    b"\xd0\xcf\x11\xe0": "this is a workbook. Save it as text.",
    b"7z\xbc\xaf": "this is a 7z archive. Give the file that is in it, or pack that in the zip format.",
    b"Rar!\x1a": "this is a RAR archive. Give the file that is in it, or pack that in the zip format.",
    b"\x1f\x8b": "this is a gzip file. Give the file that is in it.",
}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)\b", re.IGNORECASE)
_WORDS_FOR_EMPTY = frozenset(
    {"null", "(null)", "[null]", "<null>", "\\n", "none", "nil", "nan", "nat", "na", "<na>", "n/a"}
)
"""What databases and data tools write in an empty cell. #N/A is not among them: it is a look-up that has failed."""


class Line(NamedTuple):
    """The cells of one row, and its line number in the file."""

    number: int
    cells: list[str]


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or raise InputError if it cannot be read or is too large."""
    try:
        confirm_size(path.stat().st_size, str(path))
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def decode(content: bytes, source: str) -> str:
    """Return a file's text, working out its encoding. Raise InputError if it is not text."""
    for beginning, advice in _NOT_TABLES.items():
        if content.startswith(beginning):
            raise InputError(f"{source}: {advice}")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in content[:2]:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.removesuffix("\x1a")
    raise InputError(f"{source}: this is not text in an encoding that we know. Save it as UTF-8.")


def read_lines(content: bytes, source: str) -> list[Line]:
    """Return each row of a CSV file or a workbook that is not blank, trimmed, and without empty cells at its end."""
    rows: Iterable[tuple[int, list[str]]]
    if content.startswith(_WORKBOOKS):
        from schemas.tabular.workbooks import read_sheet  # Only now, as openpyxl is slow to import.

        rows = read_sheet(content, source).items()
    else:
        rows = _split(decode(content, source), source)
    lines, known = [], dict[str, str]()
    for number, row in rows:
        # A value that many rows repeat, as they do a certificate, is cleaned once and held once.
        cells = [known[cell] if cell in known else known.setdefault(cell, _clean(cell)) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("sep="):
            lines.append(Line(number, cells))
            confirm_rows(len(lines), source, _HEADER_ROWS)
    margin = min((next(place for place, cell in enumerate(line.cells) if cell) for line in lines), default=0)
    return [Line(line.number, line.cells[margin:]) for line in lines] if margin else lines


def _clean(cell: str) -> str:
    """Return a cell without its outer spaces, or the marks that tell a spreadsheet to keep a number as text.

    A word that means "empty", such as NULL, becomes an empty string.
    """
    cell = cell.replace("\N{NO-BREAK SPACE}", " ").strip().strip("\ufeff\u200b")
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
    return "" if cell.lower() in _WORDS_FOR_EMPTY else cell


def _split(text: str, source: str) -> Iterator[tuple[int, list[str]]]:
    if _MARKUP.match(text):
        raise InputError(f"{source}: this is XML or a web page. Open it in a spreadsheet, and save it as .xlsx or CSV.")
    # An issuer name may hold a comma with no quotes around it where the separator is something else.
    sample = re.sub(r'"[^"]*"|,(?= ?[A-Za-z]{1,2} ?=)', "", text[:65536])
    reader = csv.reader(_physical_lines(text), delimiter=max(_SEPARATORS, key=sample.count), skipinitialspace=True)
    number, unbalanced = 1, text.count('"') % 2
    try:
        for row in reader:
            runs_to_the_end = unbalanced and row and row[-1].endswith(("\n", "\r"))
            if runs_to_the_end or (reader.line_num > number and any(re.search("[\r\n]", cell.strip()) for cell in row)):
                raise InputError(f"{source}, line {number}: a quotation mark is not closed on this line. Close it.")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {number}: {error}. Check its quotation marks.") from error


def _physical_lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))


def _field(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.lower())


def read_table(path: Path, model: type[M]) -> list[M]:
    return [row for _, row in numbered_rows(read_bytes(path), str(path), model)]


def numbered_rows(content: bytes, source: str, model: type[M]) -> Iterator[tuple[int, M]]:
    """Yield each row of a file as a model, with its line number.

    One row must name the model's fields. Anything above that row is a title.
    """
    lines, expected = read_lines(content, source), ", ".join(model.model_fields)
    if not lines:
        raise InputError(f"{source}: the file is empty. Its first row names the columns: {expected}.")
    named = (
        n for n, line in enumerate(lines[:_HEADER_ROWS]) if set(map(_field, line.cells)) & model.model_fields.keys()
    )
    first = next(named, 0)
    names = list(map(_field, lines[first].cells))
    required = {name for name, field in model.model_fields.items() if field.is_required()}
    out_of_place = any(len(line.cells) >= max(len(required), 2) for line in lines[:first])
    strays = [cell for cell in lines[first].cells if cell and _field(cell) not in model.model_fields]
    if strays and required <= set(names) and not out_of_place:
        advice = f"Remove it, or name it as one of these: {expected}"
        raise InputError(f"{source}, line {lines[first].number}: there is no column {strays[0]!r}. {advice}.")
    if out_of_place or not required <= set(names) <= set(model.model_fields) or len(set(names)) < len(names):
        raise InputError(
            f"{source}, line {lines[0 if out_of_place else first].number}: name the columns here: {expected}."
        )
    for number, cells in lines[first + 1 :]:
        if len(cells) > len(names):
            raise InputError(f"{source}, line {number}: more values than columns. Quote any value with a comma in it.")
        try:
            if cells != lines[first].cells:
                yield (
                    number,
                    model.model_validate({name: cell for name, cell in zip(names, cells, strict=False) if cell}),
                )
        except ValidationError as error:
            raise InputError(f"{source}, line {number}: {explain(error)}") from error


def write_rows(rows: list[list[str]]) -> bytes:
    """Return the rows as CSV, in UTF-8."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def write_table(model: type[M], rows: list[M]) -> bytes:
    """Return the rows as CSV, under a row that names the model's fields."""
    cells = [["" if value is None else str(value) for _, value in row] for row in rows]
    return write_rows([list(model.model_fields), *cells])
