"""What suppliers are told of their authorisations."""

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from schemas.sheets import Sheet
from storage.tables.requesting_party import Authorisation, AuthorisedRow


def validation_response(session: Session, which: ColumnElement[bool]) -> Sheet:
    """The Migration Authorisation Validation Response (MEHRS 2.3.2), which also gives the notice of TMAD 4.37."""
    row, file = AuthorisedRow, Authorisation
    query = select(file.name, row.line, row.mpan, row.mprn, row.day, row.reason_code, row.note)
    found = session.execute(query.join(file, file.id == row.authorisation).where(which).order_by(file.id, row.line))
    return Sheet(
        ("File", "Line", "MPAN", "MPRN", "Result", "Migration day", "Reason code", "Note"),
        ((*named, "refused" if code else "booked", day, code, note) for *named, day, code, note in found),
    )
