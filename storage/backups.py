"""Backing up and restoring the SQLite databases and the keys in a state folder."""

import shutil
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

from domain.errors import InputError
from domain.model import Value
from storage.files import write_whole
from storage.state_folder import StateFolder

_MANIFEST = "backup.json"
_REFERENCE = "reference.db"
_DATABASES = (_REFERENCE, "parties/*/records.db", "temporal/*.db")
_FILES = ("settings.toml", "*.db-made", "parties/*/*.db-made", "parties/*/keys/*", "temporal/*version*")


class Backup(Value):
    """A backup's manifest: when it was made, and the databases and files that it has."""

    made_at: datetime
    databases: tuple[str, ...]
    files: tuple[str, ...]


def back_up(home: StateFolder, folder: Path, now: datetime) -> Backup:
    """Copy the state folder's databases and keys into a new folder, and return the manifest.

    The workers may be running. From now on a journal is kept, as a restore needs one that goes back this far.
    """
    _confirm_embedded(home)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Give a new folder.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not home.has_journal:
        home.journal.mkdir(parents=True)
    backup = Backup(made_at=now, databases=_found(home, _DATABASES), files=_found(home, _FILES))
    for name in backup.databases:
        _copy_database(home.path / name, folder / name)
    for name in backup.files:
        _copy_file(home.path / name, folder / name)
    write_whole(folder / _MANIFEST, backup.model_dump_json(indent=2).encode())  # Last, as it shows that all is there.
    return backup


def read_backup(folder: Path) -> Backup:
    """Return a backup's manifest, or raise InputError if anything that it lists is missing or damaged."""
    try:
        backup = Backup.model_validate_json((folder / _MANIFEST).read_bytes())
    except (OSError, ValueError):
        raise InputError(f"{folder} is not a whole backup. Give a folder that `smets1 backup` made.") from None
    lost = [name for name in backup.files if not (folder / name).is_file()]
    lost += (name for name in backup.databases if not _is_sound(folder / name))
    if lost:
        raise InputError(f"{folder} is not a whole backup: {lost[0]} is missing or damaged. Give another.")
    return backup


def restore(home: StateFolder, folder: Path, now: datetime) -> Path:
    """Put a backup into the state folder, and return where the databases that it replaces have been moved.

    No key is replaced, as it may be a later one. Nor is sound reference data, which has that key's certificate.
    """
    backup, replaced = read_backup(folder), home.path / f"replaced-{now:%Y%m%d-%H%M%S}"
    for name in backup.files:
        if not (home.path / name).exists():
            _copy_file(folder / name, home.path / name)
    _confirm_embedded(StateFolder(home.path))
    for name in backup.databases:
        database = home.path / name
        if name == _REFERENCE and _is_sound(database):
            continue
        for each in database.parent.glob(f"{database.name}*"):
            if each.name.removeprefix(database.name) in ("", "-wal", "-shm", "-journal"):
                (replaced / name).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                each.replace((replaced / name).with_name(each.name))
        _copy_database(folder / name, database)
    return replaced


def _confirm_embedded(home: StateFolder) -> None:
    if home.settings.database or home.settings.databases:
        raise InputError("This home's records are in PostgreSQL. Use its own tools, as docs/backup.md says.")
    home.require()


def _found(home: StateFolder, patterns: tuple[str, ...]) -> tuple[str, ...]:
    paths = (path for pattern in patterns for path in sorted(home.path.glob(pattern)) if path.is_file())
    return tuple(str(path.relative_to(home.path)) for path in paths)


def _is_sound(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    try:
        with closing(sqlite3.connect(path, timeout=60)) as database:
            return bool(database.execute("PRAGMA quick_check").fetchone() == ("ok",))
    except sqlite3.DatabaseError:
        return False


def _copy_database(source: Path, to: Path) -> None:
    to.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(source, timeout=60)) as live, closing(sqlite3.connect(to)) as copy:
        live.backup(copy)
        copy.execute("PRAGMA journal_mode=DELETE")  # So that it can be read from a disk that cannot be written.


def _copy_file(source: Path, to: Path) -> None:
    to.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    shutil.copy2(source, to)
