"""The WAN Matrix. It can have a row for every postcode, so it is looked up, and never held in memory."""

from pathlib import Path

from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session

from domain.errors import InputError
from schemas.tabular.tables import read_table
from schemas.user_files.reference import Coverage
from storage.database import Database
from storage.tables.reference import CoverageRow

WAN_MATRIX_FILE = "wan-matrix.csv"
_INWARD_CODE = 3


def _key(postcode: str, address: str = "") -> str:
    """Return the table's key for a postcode or a district, and an address: upper case, with no stray spaces.

    A district keeps its own spelling, and a whole postcode loses its space.
    """
    return f"{''.join(postcode.split())}/{' '.join(address.split())}".upper()


def replace(session: Session, path: Path) -> int:
    """Replace the whole WAN Matrix with the rows of a file, and return how many there are."""
    rows: dict[str, Coverage] = {}
    for row in read_table(path, Coverage):
        if rows.setdefault(_key(row.postcode, row.address), row) != row:
            raise InputError(f"{path}: {f'{row.address} {row.postcode}'.strip()} has two different rows. Keep one.")
    session.execute(delete(CoverageRow))
    if rows:
        values = [{"place": place, "uprn": row.uprn, "coverage": row} for place, row in rows.items()]
        session.execute(insert(CoverageRow), values)
    return len(rows)


def at_address(database: Database, postcode: str, address: str) -> Coverage | None:
    """Return the row for the address, or else for its postcode, or else for its district."""
    district = "".join(postcode.split())[:-_INWARD_CODE]
    with database.read() as session:
        rows = (session.get(CoverageRow, each) for each in (_key(postcode, address), _key(postcode), _key(district)))
        return next((each.coverage for each in rows if each), None)


def at_uprn(database: Database, uprn: int) -> Coverage | None:
    with database.read() as session:
        return session.scalar(select(CoverageRow.coverage).where(CoverageRow.uprn == uprn).limit(1))
