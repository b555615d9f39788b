"""The Migration Authorisation CSV (MAM 7.2)."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from pydantic import Field

from domain.errors import InputError
from domain.identifiers import Eui64, eui64
from domain.model import Value
from domain.parties import SMSOS
from domain.working_days import monday_of
from schemas.tabular import cells
from schemas.tabular.limits import confirm_rows
from schemas.tabular.tables import Line, read_lines, write_rows
from schemas.user_files.row_reader import (
    CERTIFICATE_COLUMNS,
    Certificates,
    Problem,
    RowReader,
    certificate_cells,
    plain,
    refuse_if_any,
)

T = TypeVar("T")

COLUMNS = ("MPAN", "MPRN", "Migrate on", "Migration Week", "Priority", *CERTIFICATE_COLUMNS)
_MOST_TITLE_LINES = 10


class Row(Value):
    """One row of an authorisation: a home's supply points, when to migrate it, and its certificates."""

    line: int = 0
    mpan: str | None = None
    mprn: str | None = None
    migrate_on: date | None = None
    migration_week: date | None = None
    priority: bool = False
    certificates: Certificates = Field(default_factory=dict)

    @property
    def week(self) -> date | None:
        """Return the Migration Week, or else the week of 'Migrate on', which makes it optional (MAM 7.2.3)."""
        return self.migration_week or (self.migrate_on and monday_of(self.migrate_on))


class AuthorisationFile(Value):
    """A supplier's Migration Authorisation, in which every value could be read."""

    user_id: Eui64
    commissioned_by_dcc: bool
    smso: str
    rows: tuple[Row, ...]

    def free_path(self, folder: Path, made: datetime) -> Path:
        """Return an unused path in the folder, named as in MAM 7.2.1 for the first free second from `made`."""
        while (path := folder / f"MA_{self.smso}_{self.user_id}_{made:%Y%m%d_%H%M%S}.csv").exists():
            made += timedelta(seconds=1)
        return path


@dataclass
class AuthorisationReading:
    """The result of reading an authorisation: as much of it as could be read, and the problems that were found."""

    user_id: str | None = None
    commissioned_by_dcc: bool | None = None
    smso: str | None = None
    rows: list[Row] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)

    def whole(self, source: str) -> AuthorisationFile:
        """Return the complete file, or raise InputError with a line for each problem."""
        refuse_if_any(self.problems, source)
        return AuthorisationFile.model_validate({**vars(self), "rows": tuple(self.rows)})

    def set_bad_rows_apart(self) -> dict[int, Problem]:
        """Remove the rows' problems from `problems`, and return each bad row's first, by line.

        The problems that are left are the whole file's.
        """
        lines = {row.line for row in self.rows}
        apart = {each.line: each for each in reversed(self.problems) if each.line in lines and each.line}
        self.problems = [each for each in self.problems if each.line not in lines]
        return apart

    def has_name(self, name: str) -> bool:
        """Return whether this is a name that MAM 7.2.1 allows for the file."""
        return bool(re.fullmatch(rf"MA_{self.smso}_{self.user_id}_\d{{8}}_\d{{6}}\.csv", name))


def parse_authorisation(content: bytes, source: str) -> AuthorisationReading:
    """Read as much of an authorisation as can be read. Problems are collected in the result, and not raised."""
    reader = RowReader(COLUMNS)
    reading = AuthorisationReading(problems=reader.problems, warnings=reader.warnings)
    try:
        lines = read_lines(content, source)
        lines = [line for line in lines if line.cells[0].isdigit() or not reader.names_columns(line)]
        titles = next((n for n in range(_MOST_TITLE_LINES) if _is_head(lines[n : n + 2])), None)
        if titles is None:
            titles = next((n for n, line in enumerate(lines[:_MOST_TITLE_LINES]) if _has_user_id(line)), 0)
        if any(line.cells[0].isdigit() and len(line.cells) > 1 for line in lines[:titles]):
            titles = 0  # That is a row out of place, and no title.
        confirm_rows(len(lines), source, titles + 3)
    except InputError as error:
        line = re.match(rf"{re.escape(source)}(?:, line (\d+))?: ", str(error))
        number = int(line[1]) if line and line[1] else None
        reading.problems.append(Problem(line=number, message=str(error)[line.end() if line else 0 :]))
        return reading
    head, body = lines[titles : titles + 3], lines[titles + 3 :]
    if not body or len(head[0].cells) > 2:
        reader.note(None, None, "a file needs a User ID, YES or NO, an SMSO and at least one row, each on its own line")
        return reading
    reading.user_id = _header(reader, head[0], "User ID", eui64)
    reading.commissioned_by_dcc = _header(reader, head[1], "Commissioned by DCC", cells.read_yes_or_no)
    reading.smso = _header(reader, head[2], "SMSO", cells.one_of({name: name for name in SMSOS}))
    reading.rows = [_row(reader, line) for line in body]
    return reading


def _is_head(lines: list[Line]) -> bool:
    return len(lines) == 2 and _has_user_id(lines[0]) and lines[1].cells[-1].upper() in ("YES", "NO")


def _has_user_id(line: Line) -> bool:
    return bool(re.fullmatch(r"\w\w(-\w\w){7}", line.cells[-1]))


def _header(reader: RowReader, line: Line, name: str, read: Callable[[str], T]) -> T | None:
    labelled = len(line.cells) == 2 and plain(line.cells[0]) == plain(name)
    if len(line.cells) > 1 and not labelled:
        reader.note(line, name, "this line must hold that alone. Add the line, or remove what else is on it")
        return None
    return reader.cell(line, len(line.cells) - 1, read, name)


def _row(reader: RowReader, line: Line) -> Row:
    if not reader.fits(line):
        return Row(line=line.number)
    return Row.model_construct(
        line=line.number,
        mpan=reader.cell(line, 0, cells.read_mpan),
        mprn=reader.cell(line, 1, cells.read_mprn),
        migrate_on=reader.cell(line, 2, cells.read_date),
        migration_week=reader.cell(line, 3, cells.read_date),
        priority=bool(reader.cell(line, 4, cells.read_priority)),
        certificates=reader.certificates(line),
    )


def write_authorisation(file: AuthorisationFile) -> bytes:
    lines = [[file.user_id], ["YES" if file.commissioned_by_dcc else "NO"], [file.smso]]
    for row in file.rows:
        dates = [f"{day:%Y%m%d}" if day else "" for day in (row.migrate_on, row.migration_week)]
        lines.append([row.mpan or "", row.mprn or "", *dates, "Y" * row.priority, *certificate_cells(row.certificates)])
    return write_rows(lines)
