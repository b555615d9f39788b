"""What must be known of an .xlsx or an .ods before calamine reads it.

calamine gives an empty cell for an error such as #N/A, and for a formula that was never worked out, so a value would
be lost in silence. It also sets memory aside for every cell up to the last, and ends the process if it cannot.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from zipfile import ZipFile

from lxml import etree

_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_PLACE = re.compile(r"([A-Z]+)(\d+)", re.IGNORECASE)


@dataclass
class Survey:
    """The extent of one sheet, and the cells that calamine would lose. Rows count from 1, and columns from 0."""

    height: int = 0
    width: int = 0
    written: int = 0
    """How many cells the file spells out."""
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    """The text of each cell that holds an error, by row and column."""
    unworked_row: int | None = None
    """The first row that has a formula with no saved result."""

    def reach(self, row: int, place: int) -> None:
        """Count a written cell, and extend the sheet's height and width to include it."""
        self.written += 1
        self.height = max(self.height, row)
        self.width = max(self.width, place + 1)


def survey_open_xml(archive: ZipFile) -> dict[str, Survey]:
    """Survey each visible sheet of an .xlsx, and return the surveys by name.

    Tags are matched in any namespace, as Strict Open XML has its own.
    """
    [book] = (part for kind, part in _related(archive, "").values() if kind == "officeDocument")
    parts, surveys = _related(archive, book), {}
    for sheet in _elements(archive, book, "{*}sheet"):
        [relation] = (value for name, value in sheet.items() if name.endswith("}id"))
        kind, part = parts[relation]
        if kind == "worksheet" and sheet.get("state", "visible") == "visible":
            surveys[sheet.attrib["name"]] = _survey_worksheet(archive, part)
    return surveys


def survey_open_document(archive: ZipFile) -> dict[str, Survey]:
    """Survey each sheet of an .ods, and return the surveys by name."""
    surveys, survey, last_row = {}, Survey(), 0
    for element in _elements(archive, "content.xml", f"{_TABLE}table", f"{_TABLE}table-row"):
        if element.tag == f"{_TABLE}table":
            surveys[element.attrib[f"{_TABLE}name"]] = survey
            survey, last_row = Survey(), 0
        else:
            rows = range(last_row + 1, last_row + 1 + _repeats(element, "rows"))
            _survey_table_row(survey, element, rows)
            last_row = rows[-1]
    return surveys


def _elements(archive: ZipFile, part: str, *tags: str) -> Iterator[etree._Element]:
    """Yield a part's elements that have these tags. Each is then cleared, so a large sheet takes little memory."""
    with archive.open(part) as stream:
        for _, element in etree.iterparse(stream, tag=tags, resolve_entities=False):
            yield element
            element.clear()


def _related(archive: ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """Return the kind and the name of each part that this one refers to, by the ID that it uses."""
    folder, name = posixpath.split(part)
    found = {}
    for each in _elements(archive, posixpath.join(folder, "_rels", f"{name}.rels"), "{*}Relationship"):
        target = posixpath.normpath(posixpath.join(folder, each.attrib["Target"]))
        found[each.attrib["Id"]] = posixpath.basename(each.attrib["Type"]), target.lstrip("/")
    return found


def _survey_worksheet(archive: ZipFile, part: str) -> Survey:
    survey, number = Survey(), 0
    for row in _elements(archive, part, "{*}row"):
        number, place = int(row.get("r", number + 1)), -1
        for cell in row:
            number, place = _position(cell.get("r")) or (number, place + 1)
            if len(cell):
                survey.reach(number, place)
            if cell.get("t") == "e":
                survey.errors[number, place] = cell.findtext("{*}v") or "#N/A"
        if survey.unworked_row is None and any(map(_is_unworked, row.iter("{*}f"))):
            survey.unworked_row = number
    return survey


def _position(reference: str | None) -> tuple[int, int] | None:
    """Return the row and column of a reference such as B7, or None. A cell with none follows the cell before it."""
    found = _PLACE.fullmatch(reference or "")
    return (int(found[2]), _place_of(found[1])) if found else None


@lru_cache(maxsize=256)
def _place_of(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1


def _is_unworked(formula: etree._Element) -> bool:
    """Return whether a formula has no saved result. One whose result is empty text has a type and no value."""
    cell = formula.getparent()
    return cell is not None and not cell.findtext("{*}v") and cell.get("t") not in ("str", "inlineStr")


def _survey_table_row(survey: Survey, row: etree._Element, numbers: range) -> None:
    place = -1
    for cell in row:
        place += _repeats(cell, "columns")
        has_value = cell.get(f"{_OFFICE}value-type") is not None
        if has_value or len(cell):
            survey.reach(numbers[-1], place)
        elif cell.get(f"{_TABLE}formula"):
            survey.unworked_row = survey.unworked_row or numbers[0]
        if cell.get(f"{_CALC}value-type") == "error":
            survey.errors[numbers[0], place] = "".join(cell.itertext()) or "#N/A"


def _repeats(element: etree._Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}-repeated", 1)), 1)
