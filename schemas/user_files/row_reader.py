"""Reading a supplier's rows, on past each bad value, so that the supplier hears of every one at once."""

import re
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import TypeVar

from domain.errors import InputError
from domain.identifiers import NULL_CERTIFICATE_ID, CertificateId
from domain.model import Value
from schemas.tabular.cells import read_issuer, read_serial
from schemas.tabular.tables import Line

T = TypeVar("T")


class Slot(StrEnum):
    """The certificates of a row, in the order of their columns."""

    ESME_SUPPLIER_CRITICAL = "ESME Supplier Certificate Id (Critical)"
    ESME_SUPPLIER_NON_CRITICAL = "ESME Supplier Certificate Id (Non-Critical)"
    ESME_NETWORK_CRITICAL = "ESME Network Operator Certificate Id (Critical)"
    ESME_NETWORK_NON_CRITICAL = "ESME Network Operator Certificate Id (Non-Critical)"
    GPF_SUPPLIER_CRITICAL = "GPF Supplier Certificate Id (Critical)"
    GPF_SUPPLIER_NON_CRITICAL = "GPF Supplier Certificate Id (Non-Critical)"
    GPF_NETWORK_CRITICAL = "GPF Network Operator Certificate Id (Critical)"
    GPF_NETWORK_NON_CRITICAL = "GPF Network Operator Certificate Id (Non-Critical)"
    GSME_SUPPLIER_CRITICAL = "GSME Supplier Certificate Id (Critical)"
    GSME_SUPPLIER_NON_CRITICAL = "GSME Supplier Certificate Id (Non-Critical)"

    def __init__(self, name: str) -> None:
        self.is_gas = not name.startswith("ESME")
        self.is_supplier = "Supplier" in name
        self.serial_column, self.issuer_column = f"{name} - Serial Number", f"{name} - Issuer Name"


Certificates = dict[Slot, CertificateId]
"""A row's certificates, by slot. One whose issuer name was left out has an empty issuer."""

CERTIFICATE_COLUMNS = tuple(column for slot in Slot for column in (slot.serial_column, slot.issuer_column))


def certificate_cells(certificates: Certificates) -> list[str]:
    given = (certificates.get(slot) for slot in Slot)
    return [cell for each in given for cell in ((each.serial, each.issuer) if each else ("", ""))]


class Problem(Value):
    """Something that is wrong in a user's file, and where it is."""

    line: int | None = None
    field: str | None = None
    reason_code: str | None = None
    message: str

    def describe(self, source: str) -> str:
        place = ", ".join(filter(None, (source, self.line and f"line {self.line}", self.field)))  # type: ignore[arg-type]
        return f"{place}: {self.reason_code + ' ' if self.reason_code else ''}{self.message}"


def refuse_if_any(problems: Sequence[Problem], source: str) -> None:
    """Raise InputError, with a line for each problem, if there are any."""
    if problems:
        raise InputError("\n".join(each.describe(source) for each in problems))


def plain(name: str) -> str:
    """Return a column's name as lower-case letters and digits alone, so that two spellings of it are equal."""
    return re.sub("[^a-z0-9]", "", name.lower())


_KINDS = (
    {"mpan": "mpan", "mprn": "mprn", "week": "week", "migrateon": "day", "priority": "priority"},
    {"network": "network", "dno": "network", "supplier": "supplier"},
    {"esme": "esme", "gpf": "gpf", "gsme": "gsme"},
    {"noncrit": "non-critical", "crit": "critical"},
    {"issuer": "issuer", "serial": "serial"},
)
"""Words that tell one column from another, however its name is shortened."""


def _kind(name: str, words: dict[str, str]) -> str | None:
    return next((kind for word, kind in words.items() if word in name), None)


class RowReader:
    """A reader of rows that have these columns. It collects problems and warnings, and does not raise them."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = columns
        self.problems: list[Problem] = []
        self.warnings: list[Problem] = []
        self._certificates: dict[tuple[str, ...], Certificates] = {}

    def note(self, line: Line | None, field: str | None, message: str) -> None:
        """Record a problem."""
        self.problems.append(Problem(line=line.number if line else None, field=field, message=f"{message}."))

    def cell(self, line: Line, place: int, read: Callable[[str], T], column: str = "") -> T | None:
        """Return a cell's value as `read` gives it. Return None if it is empty, or is bad, which is noted."""
        if place >= len(line.cells) or not line.cells[place]:
            return None
        try:
            return read(line.cells[place])
        except ValueError as error:
            self.note(line, column or self.columns[place], str(error))
            return None

    def names_columns(self, line: Line) -> bool:
        """Return whether this is a row of column names. Note a problem if it puts our columns in another order."""
        names = [plain(each) for each in line.cells]
        if (
            not any(re.search("mpan|mprn", name) for name in names[:3])
            or len(names) < 2
            or any(map(str.isdigit, names[:2]))
        ):
            return False
        for place, (name, column) in enumerate(zip(names, self.columns, strict=False)):
            if name and name != plain(column):
                message = f"column {place + 1} is headed {line.cells[place]!r}"
                if any(_kind(name, words) not in (None, _kind(plain(column), words)) for words in _KINDS):
                    self.note(line, column, f"{message}, and must hold this. Put the columns in the order of MAM 7")
                    break
                if not any(_kind(name, words) for words in _KINDS):
                    self.warnings.append(
                        Problem(line=line.number, field=column, message=f"Its {message}, and is read as this.")
                    )
        return True

    def fits(self, line: Line) -> bool:
        """Return whether the line has no more values than there are columns. Note a problem if it has more."""
        if len(line.cells) > len(self.columns):
            cause = "If an issuer name has a comma in it, that has shifted the columns: put the name in quotes"
            self.note(line, None, f"it has {len(line.cells)} values, and a row has {len(self.columns)}. {cause}")
        return len(line.cells) <= len(self.columns)

    def certificates(self, line: Line) -> Certificates:
        """Read the certificates in a line's last columns. Most rows have the same ones, so those are read once."""
        first, before = len(self.columns) - len(CERTIFICATE_COLUMNS), len(self.problems)
        if (found := self._certificates.get(cells := tuple(line.cells[first:]))) is not None:
            return found
        found = {}
        for place, slot in zip(range(first, len(self.columns), 2), Slot, strict=True):
            serial = self.cell(line, place, read_serial)
            if len(self.problems) > before and "shifted" in self.problems[-1].message:
                return found  # Every later cell would be wrong too.
            issuer = self.cell(line, place + 1, read_issuer)
            if serial == NULL_CERTIFICATE_ID.serial and not issuer:  # Its issuer, NULL, has been read as empty.
                found[slot] = NULL_CERTIFICATE_ID
            elif serial:
                found[slot] = CertificateId(serial=serial, issuer=issuer or "")
            elif issuer and not line.cells[place]:
                self.note(line, slot.serial_column, "it is empty, and its issuer name is given. Add it")
        if len(self.problems) == before:
            self._certificates[cells] = found
        return found
