"""Reading rows of text as people save them: the one place that deals with encodings and separators."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from domain.errors import InputError
from domain.model import explain

M = TypeVar("M", bound=BaseModel)

_SEPARATORS = ",;\t"


class Line(NamedTuple):
    number: int
    cells: list[str]


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def decode(content: bytes, source: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{source}: this is a workbook or a zip, not text. Save it as CSV.")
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
    """Each row that is not blank, trimmed, and without the empty cells at its end."""
    text = decode(content, source)
    unquoted = re.sub(r'"[^"]*"', "", text)
    separator = max(_SEPARATORS, key=unquoted.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    lines, number = [], 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            runs_to_the_end = text.count('"') % 2 and row and row[-1].endswith(("\n", "\r"))
            if runs_to_the_end or any("\n" in cell or "\r" in cell for cell in cells):
                raise InputError(f"{source}, line {number}: a quotation mark is not closed on this line. Close it.")
            while cells and not cells[-1]:
                cells.pop()
            if cells and not re.fullmatch("sep=.?", cells[0]):
                lines.append(Line(number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {number}: {error}. Check its quotation marks.") from error
    return lines


def read_table(path: Path, model: type[M]) -> list[M]:
    """Read a CSV file whose first row names the model's fields."""
    lines = read_lines(read_bytes(path), str(path))
    expected = ", ".join(model.model_fields)
    if not lines:
        raise InputError(f"{path}: the file is empty. Its first row names the columns: {expected}.")
    names = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in lines[0].cells]
    required = {name for name, field in model.model_fields.items() if field.is_required()}
    if not required <= set(names) <= set(model.model_fields) or len(set(names)) < len(names):
        raise InputError(f"{path}, line {lines[0].number}: the columns are {', '.join(names)}. Name them: {expected}.")
    rows = []
    for number, cells in lines[1:]:
        if len(cells) > len(names):
            raise InputError(f"{path}, line {number}: more values than columns. Quote any value with a comma in it.")
        try:
            rows.append(model.model_validate({name: cell for name, cell in zip(names, cells, strict=False) if cell}))
        except ValidationError as error:
            raise InputError(f"{path}, line {number}: {explain(error)}") from error
    return rows


def write_rows(rows: list[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def write_table(model: type[M], rows: list[M]) -> bytes:
    cells = [["" if value is None else str(value) for _, value in row] for row in rows]
    return write_rows([list(model.model_fields), *cells])
