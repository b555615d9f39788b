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
    """Of one sheet. Rows count from 1, and places in a row from 0."""

    height: int = 0
    width: int = 0
    written: int = 0
    """How many cells the file spells out."""
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    """By row and place."""
    unworked_row: int | None = None
    """The first that has a formula with no saved result."""

    def reach(self, row: int, place: int) -> None:
        self.written += 1
        self.height = max(self.height, row)
        self.width = max(self.width, place + 1)


def survey_open_xml(archive: ZipFile) -> dict[str, Survey]:
    """Each visible sheet, by name. Names are matched in any namespace, as Strict Open XML has its own."""
    [book] = (part for kind, part in _related(archive, "").values() if kind == "officeDocument")
    parts, surveys = _related(archive, book), {}
    for sheet in _elements(archive, book, "{*}sheet"):
        [relation] = (value for name, value in sheet.items() if name.endswith("}id"))
        kind, part = parts[relation]
        if kind == "worksheet" and sheet.get("state", "visible") == "visible":
            surveys[sheet.attrib["name"]] = _survey_worksheet(archive, part)
    return surveys


def survey_open_document(archive: ZipFile) -> dict[str, Survey]:
    """Each sheet, by name."""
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
    """Each is dropped once it has been looked at, so that a large sheet takes little memory."""
    with archive.open(part) as stream:
        for _, element in etree.iterparse(stream, tag=tags, resolve_entities=False):
            yield element
            element.clear()


def _related(archive: ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The kind and the name of each part that this one refers to, by the ID that it uses."""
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
    """Of a cell such as B7. One that has no reference follows the cell before it."""
    found = _PLACE.fullmatch(reference or "")
    return (int(found[2]), _place_of(found[1])) if found else None


@lru_cache(maxsize=256)
def _place_of(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1


def _is_unworked(formula: etree._Element) -> bool:
    """A formula whose result is empty text has a type and no value."""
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
