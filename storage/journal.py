"""An append-only copy of the rows that no restore may lose. It is kept apart from the databases.

A row goes in before what depends on it leaves the party: a key before it is sent, and a request before it is
acknowledged. Keys are in it only as their party's database has them, which is sealed.
"""

import hashlib
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

from pydantic import BaseModel, create_model
from sqlalchemy import inspect
from sqlalchemy.orm import DeclarativeBase

from domain.model import Value
from domain.pieces import pieces
from storage.home import Home

R = TypeVar("R", bound=DeclarativeBase)
V = TypeVar("V", bound=BaseModel)

_HOUR = "%Y%m%d%H"
_READ_AT_ONCE, _HELD_AT_ONCE = 16, 256


@cache
def _model_of(table: type[DeclarativeBase]) -> type[BaseModel]:
    """A column that an older entry lacks is left to its default."""
    hints = get_type_hints(table)
    columns: dict[str, Any] = {each.key: (get_args(hints[each.key])[0], None) for each in inspect(table).column_attrs}
    return create_model(table.__name__, __base__=Value, **columns)


class Journal:
    """One party's. An entry's name has its kind, its subject and its place, so a listing shows which is the latest."""

    def __init__(self, home: Home, owner: str) -> None:
        self._home, self._files, self._folder = home, home.journal_files, home.journal / owner

    @property
    def is_kept(self) -> bool:
        return self._home.keeps_journal

    def add_row(self, row: DeclarativeBase, *place: int) -> None:
        """Of two entries for one row, that with the greater `place` is the later. No clock is trusted for that."""
        if self.is_kept:
            model, key = _model_of(type(row)), inspect(type(row)).primary_key_from_instance(row)
            given = {name: value for name in model.model_fields if (value := getattr(row, name)) is not None}
            self.add(model.model_construct(**given), repr(key), *place)

    def add(self, entry: BaseModel, subject: str, *place: int) -> None:
        if self.is_kept:
            order, digest = "-".join(f"{each:012d}" for each in place), hashlib.sha256(subject.encode()).hexdigest()
            name = f"{type(entry).__name__}_{digest[:24]}_{order}_{os.urandom(4).hex()}.json"
            content = entry.model_dump_json(exclude_unset=True).encode()
            self._files.write(self._folder / f"{datetime.now(UTC):{_HOUR}}" / name, content)

    def rows(self, table: type[R], *, last_hour_only: bool = False) -> Iterator[R]:
        """The latest of each."""
        for entry in self.latest(_model_of(table), last_hour_only=last_hour_only):
            yield table(**{name: getattr(entry, name) for name in type(entry).model_fields})

    def latest(self, kind: type[V], *, last_hour_only: bool = False, since: datetime | None = None) -> Iterator[V]:
        hours, newest = self._files.folders(self._folder) if self.is_kept else [], dict[str, Path]()
        hours = [each for each in hours if since is None or each >= f"{since:{_HOUR}}"]
        for hour in hours[-1:] if last_hour_only else hours:
            for path in (each.path for each in self._files.entries(self._folder / hour)):
                of_kind, _, rest = path.name.partition("_")
                subject = rest.partition("_")[0]
                if of_kind == kind.__name__ and path.name >= newest.get(subject, path).name:
                    newest[subject] = path
        with ThreadPoolExecutor(_READ_AT_ONCE) as pool:
            for some in pieces(list(newest.values()), _HELD_AT_ONCE):
                yield from map(kind.model_validate_json, pool.map(self._files.read, some))

    def forget(self, kind: type[BaseModel]) -> None:
        for each in self._files.entries(self._folder, deep=True):
            if each.path.name.startswith(f"{kind.__name__}_"):
                self._files.remove(each.path)

    def forget_the_old(self) -> None:
        """Or a key that its party has deleted would be kept for ever (TMAD 12.10.2)."""
        oldest = f"{datetime.now(UTC) - self._home.settings.journal_keeps - timedelta(hours=1):{_HOUR}}"
        for hour in self._files.folders(self._folder) if self.is_kept else ():
            if hour < oldest:
                self._files.empty(self._folder / hour)
