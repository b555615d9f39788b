"""Finding a home by whatever a person knows it by."""

from collections.abc import Sequence
from contextlib import closing, suppress

from sqlalchemy import or_, select
from sqlalchemy.orm import Session

from domain.errors import InputError
from domain.identifiers import eui64, supply_point_key
from domain.parties import Party
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.requesting_party import Migration

_MOST_HOMES = 1000


def hub_of(session: Session, given: str) -> str | None:
    """Return the hub's ID for a hub's ID, an MPAN or an MPRN. Return None for a supply point that was never booked."""
    with suppress(ValueError):
        return eui64(given)
    digits = "".join(given.split())
    if not digits.isdigit():
        return None
    at_point = or_(Migration.mpan == digits, Migration.mprn == supply_point_key(digits))
    return session.scalar(select(Migration.chf).where(at_point).order_by(Migration.id.desc()).limit(1))


def hubs_of(home: StateFolder, given: Sequence[str]) -> tuple[str, ...]:
    """Return the hubs of the homes that a person has named, each once. Raise InputError if any is unknown."""
    home.require()
    if len(given) > _MOST_HOMES:
        raise InputError(f"That is {len(given)} homes. Give at most {_MOST_HOMES} at a time.")
    with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
        found = {each: hub_of(session, each) for each in given}
    if unknown := [each for each, chf in found.items() if chf is None]:
        raise InputError(f"No home with {unknown[0]} has been booked. Give an MPAN, an MPRN or a hub's ID.")
    return tuple(dict.fromkeys(filter(None, found.values())))
