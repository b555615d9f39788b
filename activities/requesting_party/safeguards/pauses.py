"""An operator's pauses. A pause stops cutovers only: a home that has been cut over goes on to its end."""

from datetime import datetime

from sqlalchemy import ColumnElement, delete, false, func, or_, select, true
from sqlalchemy.orm import Session

from domain.errors import InputError
from domain.groups import GroupId
from domain.scopes import Scope
from schemas.payloads.safeguards import Pause
from storage.reference import Lists
from storage.tables.brakes import PauseRow
from storage.tables.requesting_party import Migration


def within(scope: Scope) -> ColumnElement[bool]:
    """Return the SQL condition for the migrations that a scope covers."""
    match scope.kind:
        case "smso":
            return Migration.smso == scope.name
        case "group":
            return Migration.group == GroupId(scope.name)
        case "supplier":
            suppliers = (Migration.electricity_supplier, Migration.gas_supplier, Migration.other_supplier)
            return or_(*(func.coalesce(each, "") == scope.name for each in suppliers))
    return true()


def confirm_known(scope: Scope, lists: Lists) -> None:
    """Refuse a scope that names an unknown supplier.

    A misspelt name would pause nothing, while its operator thought that it had.
    """
    party = lists.by_signifier.get(scope.name)
    if scope.kind == "supplier" and (party is None or party.role != "supplier"):
        raise InputError(f"{scope.name} is no SMSO, group or supplier. parties.csv has the suppliers' Signifiers.")


def in_force(session: Session) -> list[Pause]:
    """Return every pause, the oldest first."""
    rows = session.scalars(select(PauseRow).order_by(PauseRow.since, PauseRow.scope))
    return [Pause(scope=Scope.read(row.scope), reason=row.reason, since=row.since) for row in rows]


def is_paused(session: Session) -> ColumnElement[bool]:
    """Return the SQL condition for the migrations that any pause covers."""
    return or_(false(), *(within(each.scope) for each in in_force(session)))


def pause_of(session: Session, migration: Migration) -> Pause | None:
    """Return the oldest pause that covers this migration, if any does."""
    ours = select(Migration.id).where(Migration.id == migration.id)
    return next((each for each in in_force(session) if session.scalar(ours.where(within(each.scope)))), None)


def pause(session: Session, scope: Scope, reason: str, now: datetime) -> None:
    """Record a pause. One that is already in force keeps its time, and its reason unless a new one is given."""
    row = session.get(PauseRow, _key(scope)) or PauseRow(scope=_key(scope), since=now, reason="")
    row.reason = reason or row.reason
    session.add(row)


def resume(session: Session, scope: Scope) -> None:
    """Lift the pause of this scope. To resume everything lifts every pause."""
    session.execute(delete(PauseRow).where(true() if scope.kind == "everything" else PauseRow.scope == _key(scope)))


def _key(scope: Scope) -> str:
    return scope.name or scope.kind
