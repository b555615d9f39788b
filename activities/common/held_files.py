"""The files that a party holds. A large one is kept a home to a row, so that a part of its set reads only its own."""

import json
from collections.abc import Collection
from datetime import datetime
from typing import TypeVar

from sqlalchemy import ColumnElement, and_, delete, insert, select, update
from sqlalchemy.orm import Session

from domain.identifiers import MigrationHeader
from domain.parties import FileType
from schemas.migration_files.files import AnyFile, MigrationFile
from schemas.migration_files.installation import Smets1Installation
from storage.tables.mail import HeldEntry, HeldFile

F = TypeVar("F", bound=MigrationFile)

LARGE = 300
"""The number of homes above which a file is kept a home to a row. A file set of our own has no more."""
_ENTRIES = "installations"


def keep_file(session: Session, file: AnyFile, since: datetime) -> None:
    """Store a file as held since this time, in place of any of its type that its set has."""
    header, is_large = str(file.header), len(file.installations) > LARGE
    content = file.model_dump_json(exclude={_ENTRIES} if is_large else None)
    session.merge(HeldFile(header=header, file_type=file.file_type, authenticated_at=since, content=content))
    session.execute(delete(HeldEntry).where(_of(file.header, file.file_type)))
    if is_large:
        common = {"header": header, "file_type": file.file_type}
        rows = [
            common | {"place": place, "chf": _hub_of(entry), "content": entry.model_dump_json()}
            for place, entry in enumerate(file.installations)
        ]
        session.execute(insert(HeldEntry), rows)


def held_file(
    session: Session, header: MigrationHeader, kind: type[F], only: Collection[str] | slice | None = None
) -> F | None:
    """Return a set's file of this type, or None if it is not held or its content has been forgotten.

    `only` gives the hubs, or the places in the file, whose entries are wanted.
    """
    held = session.get(HeldFile, (str(header), kind.file_type))
    if held is None or not held.content:
        return None
    if f'"{_ENTRIES}":' not in held.content:
        entries = [json.loads(each) for each in _stored_entries(session, header, kind.file_type, only)]
        return kind.model_validate_json(json.dumps(json.loads(held.content) | {_ENTRIES: entries}))
    file = kind.model_validate_json(held.content)
    every = getattr(file, _ENTRIES)
    if only is None:
        return file
    wanted = every[only] if isinstance(only, slice) else tuple(each for each in every if _hub_of(each) in only)
    return file.model_copy(update={_ENTRIES: wanted})


def held_hubs(session: Session, header: MigrationHeader, kind: type[MigrationFile]) -> set[str]:
    """Return the hubs that a held file has entries for."""
    if hubs := set(session.scalars(select(HeldEntry.chf).where(_of(header, kind.file_type)))):
        return hubs
    return {_hub_of(each) for each in getattr(held_file(session, header, kind), _ENTRIES, ())}


def held_since(session: Session, header: MigrationHeader) -> dict[FileType, datetime]:
    """Return the type of each file that is held of a set, with the time at which it was authenticated."""
    rows = session.execute(select(HeldFile.file_type, HeldFile.authenticated_at).where(HeldFile.header == str(header)))
    return {FileType(file_type): since for file_type, since in rows}


def forget_content(session: Session, header: MigrationHeader, file_type: FileType) -> None:
    """Delete what a held file says. The file still counts as held."""
    is_it = and_(HeldFile.header == str(header), HeldFile.file_type == file_type)
    session.execute(update(HeldFile).where(is_it).values(content=""))
    session.execute(delete(HeldEntry).where(_of(header, file_type)))


def discard_files(session: Session, header: MigrationHeader) -> None:
    session.execute(delete(HeldFile).where(HeldFile.header == str(header)))
    session.execute(delete(HeldEntry).where(HeldEntry.header == str(header)))


def _stored_entries(
    session: Session, header: MigrationHeader, file_type: FileType, only: Collection[str] | slice | None
) -> list[str]:
    entries = select(HeldEntry.content).where(_of(header, file_type)).order_by(HeldEntry.place)
    if isinstance(only, slice):
        entries = entries.where(HeldEntry.place >= only.start, HeldEntry.place < only.stop)
    elif only is not None:
        entries = entries.where(HeldEntry.chf.in_(only))
    return list(session.scalars(entries))


def _of(header: MigrationHeader, file_type: FileType) -> ColumnElement[bool]:
    return and_(HeldEntry.header == str(header), HeldEntry.file_type == file_type)


def _hub_of(entry: object) -> str:
    return entry.chf.id if isinstance(entry, Smets1Installation) else str(getattr(entry, "chf"))  # noqa: B009
