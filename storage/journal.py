"""An append-only copy of the rows that no restore may lose. It is kept apart from the databases.

A row goes in before what depends on it leaves the party: a key before it is sent, and a request before it is
acknowledged. Keys are in it only as their party's database has them, which is sealed.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

from pydantic import BaseModel, create_model
from sqlalchemy import inspect
from sqlalchemy.orm import DeclarativeBase

from domain.errors import InputError
from domain.model import Value
from domain.parties import Party
from domain.pieces import pieces
from storage.state_folder import StateFolder
from storage.stored_names import stored_name

R = TypeVar("R", bound=DeclarativeBase)
V = TypeVar("V", bound=BaseModel)

KINDS = frozenset(
    {
        "CertificateInUse",
        "Command",
        "Counter",
        "Described",
        "Details",
        "HomeKeys",
        "Intake",
        "KeyDebt",
        "Message",
        "Resealed",
        "Schedule",
        "TopUp",
        "UtrnPeriod",
    }
)
"""The `stored_as` of each class that is journalled. They begin the entries' file names, so none may ever change."""

_HOUR = "%Y%m%d%H"
_READ_AT_ONCE, _HELD_AT_ONCE = 16, 256


@cache
def _model_of(table: type[DeclarativeBase]) -> type[BaseModel]:
    """Return a pydantic model with a field for each of the table's columns.

    A column that an older entry lacks is left to its default.
    """
    hints = get_type_hints(table)
    columns: dict[str, Any] = {each.key: (get_args(hints[each.key])[0], None) for each in inspect(table).column_attrs}
    return create_model(table.__name__, __base__=Value, **columns)


def _kind_of(stored: type) -> str:
    """Return the kind of this class's entries. It must be a known one, or they could be written and never read."""
    kind = stored_name(stored)
    if kind not in KINDS:
        raise TypeError(f"{stored.__name__} is stored as {kind}, which the journal does not know. Add it to KINDS.")
    return kind


def confirm_kinds_are_known(home: StateFolder) -> None:
    """Raise InputError if any party's journal has an entry of an unknown kind, before a restore changes anything."""
    for owner in (Party.REQUESTING_PARTY, *home.settings.policy.s1sps, Party.DCO, Party.DSP):
        Journal(home, owner).confirm_kinds_are_known()


class Journal:
    """One party's journal.

    An entry's name has its kind, its subject and its place, so a listing shows which is the latest.
    """

    def __init__(self, home: StateFolder, owner: str) -> None:
        self._home, self._files, self._folder = home, home.journal_files, home.journal / owner

    @property
    def is_kept(self) -> bool:
        return self._home.keeps_journal

    def add_row(self, row: DeclarativeBase, *place: int) -> None:
        """Append a copy of a database row, if a journal is kept.

        Of two entries for one row, that with the greater `place` is the later. No clock is trusted for that.
        """
        kind = _kind_of(type(row))
        if self.is_kept:
            model, key = _model_of(type(row)), inspect(type(row)).primary_key_from_instance(row)
            given = {name: value for name in model.model_fields if (value := getattr(row, name)) is not None}
            self._write(kind, model.model_construct(**given), repr(key), place)

    def add(self, entry: BaseModel, subject: str, *place: int) -> None:
        """Append an entry about a subject, if a journal is kept. `place` orders one subject's entries."""
        kind = _kind_of(type(entry))
        if self.is_kept:
            self._write(kind, entry, subject, place)

    def rows(self, table: type[R], *, last_hour_only: bool = False) -> Iterator[R]:
        """Yield the latest journalled version of each of a table's rows."""
        for entry in self._latest(_kind_of(table), _model_of(table), last_hour_only, since=None):
            yield table(**{name: getattr(entry, name) for name in type(entry).model_fields})

    def latest(self, kind: type[V], *, last_hour_only: bool = False, since: datetime | None = None) -> Iterator[V]:
        """Yield each subject's latest entry of this kind."""
        return self._latest(_kind_of(kind), kind, last_hour_only, since)

    def confirm_kinds_are_known(self) -> None:
        """Raise InputError if an entry of any hour is of an unknown kind."""
        for hour in self._hours():
            self._entries_of(hour)

    def forget(self, kind: type[BaseModel]) -> None:
        """Delete every entry of this kind."""
        prefix = f"{_kind_of(kind)}_"
        for each in self._files.entries(self._folder, deep=True):
            if each.path.name.startswith(prefix):
                self._files.remove(each.path)

    def forget_the_old(self) -> None:
        """Delete the entries that are older than `journal_keeps`.

        A key that its party has deleted would otherwise be kept for ever (TMAD 12.10.2).
        """
        oldest = f"{datetime.now(UTC) - self._home.settings.journal_keeps - timedelta(hours=1):{_HOUR}}"
        for hour in self._hours():
            if hour < oldest:
                self._files.empty(self._folder / hour)

    def _write(self, kind: str, entry: BaseModel, subject: str, place: Sequence[int]) -> None:
        order = "-".join(f"{each:012d}" for each in place)
        digest = hashlib.sha256(subject.encode()).hexdigest()
        name = f"{kind}_{digest[:24]}_{order}_{os.urandom(4).hex()}.json"
        content = entry.model_dump_json(exclude_unset=True).encode()
        self._files.write(self._folder / f"{datetime.now(UTC):{_HOUR}}" / name, content)

    def _latest(self, kind: str, model: type[V], last_hour_only: bool, since: datetime | None) -> Iterator[V]:
        hours = [each for each in self._hours() if since is None or each >= f"{since:{_HOUR}}"]
        newest: dict[str, Path] = {}
        for hour in hours[-1:] if last_hour_only else hours:
            for path in self._entries_of(hour):
                of_kind, _, rest = path.name.partition("_")
                subject = rest.partition("_")[0]
                if of_kind == kind and path.name >= newest.get(subject, path).name:
                    newest[subject] = path
        with ThreadPoolExecutor(_READ_AT_ONCE) as pool:
            for some in pieces(list(newest.values()), _HELD_AT_ONCE):
                yield from map(model.model_validate_json, pool.map(self._files.read, some))

    def _hours(self) -> list[str]:
        return self._files.folders(self._folder) if self.is_kept else []

    def _entries_of(self, hour: str) -> list[Path]:
        """List an hour's entries, and refuse one of an unknown kind, as it may hold the only copy of a key.

        A file that is still being written is hidden, and so is not listed.
        """
        paths = [each.path for each in self._files.entries(self._folder / hour)]
        for path in paths:
            kind = path.name.partition("_")[0]
            if kind not in KINDS:
                problem = f"this release knows no journal entry of the kind {kind}, and it may hold a meter's keys"
                advice = "Use the release that wrote it. If it is no entry, move it out of the journal."
                raise InputError(f"{path}: {problem}. {advice}")
        return paths
