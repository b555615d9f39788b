"""One owner's database, in SQLite or PostgreSQL: durable transactions, and a schema that is kept up to date."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

from filelock import FileLock
from sqlalchemy import URL, Connection, Engine, Executable, MetaData, create_engine, event, func, inspect, select, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import InstrumentedAttribute, Session

from domain.errors import InputError
from storage import postgresql
from storage.files import write_whole

HEAD = "0007"
"""The newest revision in `storage/migrations`. Knowing it spares most commands the time it takes to load Alembic."""
_alembic = threading.Lock()
_GRANTS = "`smets1 database grants` prints what each role needs."
_WRITERS_AT_ONCE = 6
"""The most transactions about single homes that one process has open in PostgreSQL.

Hundreds of homes may be in hand, and must not each take a connection.
"""
_POOL = {"pool_size": 8, "max_overflow": -1, "hide_parameters": True}


def _sqlite(path: Path) -> tuple[Engine, Engine]:
    def configure(connection: sqlite3.Connection, _: object) -> None:
        connection.isolation_level = None
        connection.execute("PRAGMA journal_mode=WAL")
        connection.execute("PRAGMA synchronous=FULL")  # A key must be on the disk before it is sent to a meter.
        connection.execute("PRAGMA secure_delete=ON")

    def begin(connection: Connection) -> None:
        statement = "BEGIN" if connection.get_execution_options().get("reading") else "BEGIN IMMEDIATE"
        connection.exec_driver_sql(statement)

    engine = create_engine(URL.create("sqlite", database=str(path)), connect_args={"timeout": 60}, **_POOL)
    event.listen(engine, "connect", configure)
    event.listen(engine, "begin", begin)
    return engine, engine.execution_options(reading=True)


def _postgresql(url: str, owner: str) -> tuple[Engine, Engine]:
    """Return the engines that write and read an owner's data in PostgreSQL.

    Each owner has a schema of its name. As in SQLite, its readers see one moment.
    """

    def begin(connection: Connection) -> None:
        options = connection.get_execution_options()
        usual = postgresql.to_read(owner) if options.get("reading") else postgresql.to_write(owner, None)
        connection.exec_driver_sql(options.get("begin_with", usual))

    arguments = {"prepare_threshold": None}  # A pooler may not keep a prepared statement.
    engine = create_engine(postgresql.address_of(url, owner), connect_args=arguments, pool_pre_ping=True, **_POOL)
    event.listen(engine, "begin", begin)
    return engine, engine.execution_options(reading=True, isolation_level="REPEATABLE READ")


def mark_of(path: Path) -> Path:
    """Return the path of the marker file that says that this database has been made.

    If the database is then lost, we do not start again with no keys or counters.
    """
    return path.with_suffix(".db-made")


def number_above(session: Session, column: InstrumentedAttribute[int], floor: int) -> None:
    """Have the numbers that the database gives to new rows go on from above `floor`."""
    table = column.class_.__tablename__
    last = max(floor, session.scalar(select(func.max(column))) or 0)
    if session.get_bind().dialect.name == "sqlite":
        session.execute(text("DELETE FROM sqlite_sequence WHERE name = :table"), {"table": table})
        session.execute(text("INSERT INTO sqlite_sequence VALUES (:table, :last)"), {"table": table, "last": last})
    else:
        session.execute(select(func.setval(func.pg_get_serial_sequence(table, column.key), last)))


def also_about(session: Session, subject: str) -> None:
    """Lock a further subject, in a transaction that is about one home.

    Until it ends, others that are about this subject too will wait here. SQLite needs no lock, as it has one writer.
    """
    if session.get_bind().dialect.name != "sqlite":
        session.execute(select(func.pg_advisory_xact_lock(postgresql.lock_on(subject))))


class Database:
    """One owner's database, in SQLite or PostgreSQL. Opening it creates or upgrades its schema."""

    def __init__(self, path: Path, owner: str, tables: Sequence[MetaData], url: str | None = None) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self._owner, self.is_file = path, owner, url is None
        self._name = f"The database of the {owner}" if url else str(path)
        self._engine, self._reader = _postgresql(url, owner) if url else _sqlite(path)
        self._turn = threading.Lock()  # SQLite's own waiting for a lock is by sleeping, which is far slower.
        self._writers = threading.Semaphore(_WRITERS_AT_ONCE)
        self._turns: dict[str, threading.Lock] = {}
        try:
            self._migrate(tables)
        except DBAPIError as error:
            cause = str(error.orig).splitlines()[0]
            advice = _GRANTS if "permission denied" in cause else "Start it, or restore it."
            raise InputError(f"{self._name} cannot be opened: {cause}. {advice}") from None
        self._inode = path.stat().st_ino if self.is_file else None

    @contextmanager
    def write(self, about: str | None = None) -> Iterator[Session]:
        """Yield a session whose transaction runs alone, and commit it when the block ends.

        In PostgreSQL, one that is `about` a home runs beside those of other homes.
        """
        turn = self._writers if about and not self.is_file else self._turn
        with turn, self._begin_writing(about) as session:
            yield session
            if self.is_file and self.path.stat().st_ino != self._inode:  # SQLite would write on into the old file.
                raise OSError(f"{self.path} has been replaced. Start the worker again.")
            session.commit()

    def _begin_writing(self, about: str | None) -> Session:
        if self.is_file:
            return Session(self._engine, expire_on_commit=False)
        engine = self._engine.execution_options(begin_with=postgresql.briefly(postgresql.to_write(self._owner, about)))
        while True:
            session = Session(engine, expire_on_commit=False)
            try:
                session.connection()
                return session
            except DBAPIError as error:
                session.close()
                if not postgresql.has_given_up(error):
                    raise

    @contextmanager
    def turn(self, purpose: str) -> Iterator[None]:
        """Hold a lock that keeps the owner's other workers from the same work, for longer than one transaction."""
        with self._turns.setdefault(purpose, threading.Lock()):
            if self.is_file:
                with FileLock(self.path.with_name(f".{purpose}.lock"), poll_interval=0.005):
                    yield
            else:
                begin_with = postgresql.to_take_turn(self._owner, purpose)
                with self._engine.execution_options(begin_with=begin_with).begin():
                    yield

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self._reader, autoflush=False) as session:
            yield session

    def rows(self, statement: Executable, **values: object) -> Sequence[Any]:
        """Run a query without the ORM, and return its rows.

        This is for a statement that every home runs, and that needs none of the ORM's bookkeeping.
        """
        with self._reader.connect() as connection:
            return connection.execute(statement, values).all()

    def forget_deleted_rows(self) -> None:
        """Purge deleted rows from the disk. They would linger in SQLite's log, and in PostgreSQL's old pages."""
        if self.is_file:
            with closing(self._engine.raw_connection()) as raw:
                raw.cursor().execute("PRAGMA wal_checkpoint(TRUNCATE)")
        else:
            with self._engine.connect().execution_options(reading=True, isolation_level="AUTOCOMMIT") as connection:
                tables = (f"{self._owner}.{each}" for each in inspect(connection).get_table_names(self._owner))
                connection.exec_driver_sql(f"VACUUM FULL {', '.join(tables)}")

    def close(self) -> None:
        self._engine.dispose()

    def _migrate(self, tables: Sequence[MetaData]) -> None:
        mark, versions = mark_of(self.path), f"{'main' if self.is_file else self._owner}.alembic_version"
        with self._engine.begin() as connection:
            if not inspect(connection).has_table("alembic_version", None if self.is_file else self._owner):
                if mark.exists():
                    raise InputError(f"{self._name} is lost or empty. Restore it, as docs/backup.md says.")
                self._create(connection, tables)
            elif (revision := connection.scalar(text(f"SELECT version_num FROM {versions}"))) > HEAD:
                raise InputError(f"{self._name}: a newer smets1 made this (schema {revision}). Upgrade smets1.")
            elif revision < HEAD:
                if not self.is_file:
                    connection.exec_driver_sql(postgresql.as_owner_of_tables(self._owner))
                _upgrade(connection, self._owner)
        if not mark.exists():
            write_whole(mark, b"")

    def _create(self, connection: Connection, tables: Sequence[MetaData]) -> None:
        if not self.is_file:
            if not inspect(connection).has_schema(self._owner):
                connection.execute(text(f"CREATE SCHEMA {self._owner}"))
            connection.exec_driver_sql(postgresql.as_owner_of_schema(self._owner))
        for each in tables:
            each.create_all(connection)
        connection.execute(text("CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY)"))
        connection.execute(text("INSERT INTO alembic_version VALUES (:head)"), {"head": HEAD})


def _upgrade(connection: Connection, owner: str) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection, "owner": owner})
    settings.set_main_option("script_location", str(files("storage") / "migrations").replace("%", "%%"))
    with _alembic:  # Alembic's context is global.
        command.upgrade(settings, HEAD)
