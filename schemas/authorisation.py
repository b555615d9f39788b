"""The Migration Authorisation CSV (MAM 7.2)."""

from collections.abc import Callable
from datetime import date, datetime
from enum import StrEnum
from typing import TypeVar

from pydantic import Field

from domain.errors import InputError
from domain.identifiers import CertificateId, Eui64, eui64
from domain.model import Value
from domain.parties import SMSOS
from domain.working_days import monday_of
from schemas.cells import read_date, read_digits
from schemas.tables import Line, read_lines, write_rows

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

    @property
    def is_gas(self) -> bool:
        return not self.startswith("ESME")

    @property
    def is_supplier(self) -> bool:
        return "Supplier" in self


COLUMNS = (
    "MPAN",
    "MPRN",
    "Migrate on",
    "Migration Week",
    "Priority",
    *(f"{slot} - {part}" for slot in Slot for part in ("Serial Number", "Issuer Name")),
)


class Row(Value):
    line: int = 0
    mpan: str | None = None
    mprn: str | None = None
    migrate_on: date | None = None
    migration_week: date | None = None
    priority: bool = False
    certificates: dict[Slot, CertificateId] = Field(default_factory=dict)
    """One whose issuer name was left out has an empty one."""

    @property
    def week(self) -> date | None:
        """A 'Migrate on' date makes the Migration Week optional (MAM 7.2.3)."""
        return self.migration_week or (self.migrate_on and monday_of(self.migrate_on))


class AuthorisationFile(Value):
    user_id: Eui64
    commissioned_by_dcc: bool
    smso: str
    rows: tuple[Row, ...]

    def name(self, made: datetime) -> str:
        return f"MA_{self.smso}_{self.user_id}_{made:%Y%m%d_%H%M%S}.csv"


class _Reader:
    """Reads on past a bad value, so that the supplier hears of every one at once."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.problems: list[str] = []

    def cell(self, line: Line, place: int, column: str, read: Callable[[str], T]) -> T | None:
        if place >= len(line.cells) or not line.cells[place]:
            return None
        try:
            return read(line.cells[place])
        except ValueError as error:
            self.problems.append(f"{self.source}, line {line.number}, {column}: {error}.")
            return None

    def header(self, line: Line, column: str, read: Callable[[str], T]) -> T | None:
        if len(line.cells) > 1:
            self.problems.append(f"{self.source}, line {line.number}: this line must hold the {column} alone.")
            return None
        return self.cell(line, 0, column, read)

    def row(self, line: Line) -> Row:
        def cell(place: int, read: Callable[[str], T]) -> T | None:
            return self.cell(line, place, COLUMNS[place], read)

        if len(line.cells) > len(COLUMNS):
            self.problems.append(
                f"{self.source}, line {line.number}: {len(line.cells)} values, where a row has {len(COLUMNS)}."
                " Put each issuer name in double quotes, as it has a comma in it."
            )
            return Row()
        row = Row(
            line=line.number,
            mpan=cell(0, lambda text: read_digits(text, 13, 13)),
            mprn=cell(1, lambda text: read_digits(text, 1, 10)),
            migrate_on=cell(2, read_date),
            migration_week=cell(3, read_date),
            priority=bool(cell(4, _one_of({"Y": True, "N": False}))),
        )
        for place, slot in zip(range(5, len(COLUMNS), 2), Slot, strict=True):
            issuer = cell(place + 1, _issuer_name)
            if serial := cell(place, lambda text: read_digits(text, 1, 44)):
                row.certificates[slot] = CertificateId(serial=serial, issuer=issuer or "")
            elif issuer and not line.cells[place]:
                self.problems.append(
                    f"{self.source}, line {line.number}, {COLUMNS[place]}: its issuer is given. Add it."
                )
        return row


def _issuer_name(text: str) -> str:
    if not text.isprintable() or not ("=" in text or text.upper() == "NULL"):
        raise ValueError(f'{text!r} is not an issuer name. Write it like "CN=Z1,OU=07"')
    return text


def _one_of(choices: dict[str, T]) -> Callable[[str], T]:
    def read(text: str) -> T:
        if text.upper() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return choices[text.upper()]

    return read


def read_authorisation(content: bytes, source: str) -> AuthorisationFile:
    """Raises InputError, with one line for each value that cannot be read."""
    lines = read_lines(content, source)
    if len(lines) < 4:
        raise InputError(f"{source}: a file needs a User ID, YES or NO, an SMSO and at least one row, a line each.")
    reader = _Reader(source)
    user_id = reader.header(lines[0], "User ID", eui64)
    by_dcc = reader.header(lines[1], "Commissioned by DCC", _one_of({"YES": True, "NO": False}))
    smso = reader.header(lines[2], "SMSO", _one_of({name: name for name in SMSOS}))
    rows = () if reader.problems else tuple(map(reader.row, lines[3:]))
    if reader.problems or user_id is None or by_dcc is None or smso is None:
        raise InputError("\n".join(reader.problems))
    return AuthorisationFile(user_id=user_id, commissioned_by_dcc=by_dcc, smso=smso, rows=rows)


def write_authorisation(file: AuthorisationFile) -> bytes:
    lines = [[file.user_id], ["YES" if file.commissioned_by_dcc else "NO"], [file.smso]]
    for row in file.rows:
        dates = [f"{day:%Y%m%d}" if day else "" for day in (row.migrate_on, row.migration_week)]
        cells = [row.mpan or "", row.mprn or "", *dates, "Y" if row.priority else ""]
        for slot in Slot:
            certificate = row.certificates.get(slot)
            cells += [certificate.serial, certificate.issuer] if certificate else ["", ""]
        lines.append(cells)
    return write_rows(lines)
