"""One owner's database: durable transactions, and a schema that is kept up to date."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from sqlalchemy import URL, Connection, MetaData, create_engine, event, inspect, text
from sqlalchemy.orm import Session

from domain.errors import InputError

HEAD = "0001"
"""The newest revision in `storage/migrations`. Knowing it spares most commands the time it takes to load Alembic."""

_alembic = threading.Lock()


def _configure(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=FULL")  # A key must be on the disk before it is sent to a meter.
    connection.execute("PRAGMA secure_delete=ON")


def _begin(connection: Connection) -> None:
    connection.exec_driver_sql("BEGIN" if connection.get_execution_options().get("reading") else "BEGIN IMMEDIATE")


class Database:
    def __init__(self, path: Path, owner: str, tables: Sequence[MetaData]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path
        self._engine = create_engine(
            URL.create("sqlite", database=str(path)),
            connect_args={"timeout": 60},
            pool_size=8,
            max_overflow=-1,
            hide_parameters=True,
        )
        event.listen(self._engine, "connect", _configure)
        event.listen(self._engine, "begin", _begin)
        self._reader = self._engine.execution_options(reading=True)
        self._turn = threading.Lock()  # SQLite's own waiting for a lock is by sleeping, which is far slower.
        self._migrate(owner, tables)

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction that runs alone."""
        with self._turn, Session(self._engine, expire_on_commit=False) as session, session.begin():
            yield session

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self._reader, autoflush=False) as session:
            yield session

    def close(self) -> None:
        self._engine.dispose()

    def _migrate(self, owner: str, tables: Sequence[MetaData]) -> None:
        with self._engine.begin() as connection:
            if not inspect(connection).has_table("alembic_version"):
                for each in tables:
                    each.create_all(connection)
                connection.execute(text("CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY)"))
                connection.execute(text("INSERT INTO alembic_version VALUES (:head)"), {"head": HEAD})
            elif (revision := connection.scalar(text("SELECT version_num FROM alembic_version"))) > HEAD:
                raise InputError(f"{self.path}: a newer smets1 made this (schema {revision}). Upgrade smets1.")
            elif revision < HEAD:
                _upgrade(connection, owner)


def _upgrade(connection: Connection, owner: str) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection, "owner": owner})
    settings.set_main_option("script_location", str(files("storage") / "migrations").replace("%", "%%"))
    with _alembic:  # Alembic's context is global.
        command.upgrade(settings, HEAD)
