"""The check of each party's database, and of the reference database.

`storage.database` would make or upgrade one as it opened it, so this module opens them itself.
"""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from sqlalchemy import Engine, NullPool, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from domain.errors import InputError
from operations.doctor.findings import DoctorCheck, Finding
from storage import postgresql
from storage.database import HEAD, mark_of
from storage.state_folder import StateFolder

REFERENCE = "reference"
_RESTORE = "Restore it, as docs/backup.md says."


def check_database(home: StateFolder, owner: str) -> Finding:
    """Check that an owner's database can be read, has not been lost, and has a schema that this version can use."""
    check = DoctorCheck("database", owner)
    return check.guarded(lambda: _database(check, home, owner), _RESTORE)


def _database(check: DoctorCheck, home: StateFolder, owner: str) -> Finding:
    kind = "PostgreSQL" if home.settings.database_of(owner) else "SQLite"
    with reading(home, owner) as session:
        schema = owner if home.settings.database_of(owner) else "main"
        revision = session.scalar(text(f"SELECT version_num FROM {schema}.alembic_version")) if session else None
    if revision is None and mark_of(_path(home, owner)).exists():
        return check.fault(f"It is lost or empty, in {kind}.", _RESTORE)
    if revision is None:
        return check.ok(f"It will be made, in {kind}, when it is first used.")
    if revision > HEAD:
        return check.fault(f"A newer smets1 made it (schema {revision}).", "Upgrade smets1.")
    if revision < HEAD:
        return check.ok(f"{kind}, schema {revision}, which a worker will upgrade to {HEAD}.")
    return check.ok(f"{kind}, schema {revision}.")


@contextmanager
def reading(home: StateFolder, owner: str) -> Iterator[Session | None]:
    """Yield a read-only session, or None if the database has not been made. Raise InputError if it cannot be read."""
    url, path = home.settings.database_of(owner), _path(home, owner)
    if not url and not path.exists():
        yield None
        return
    engine = _postgresql(url, owner) if url else _sqlite(path)
    try:
        with Session(engine) as session:
            is_made = inspect(session.connection()).has_table("alembic_version", owner if url else None)
            yield session if is_made else None
    except DBAPIError as error:
        cause = str(error.orig).partition("\n")[0].rstrip(".")
        if url:
            advice = "Start PostgreSQL, or correct the setting database."
            if "permission denied" in cause:
                advice = "`smets1 database grants` prints what each role needs."
            raise InputError(f"It cannot be read: {_without_password(cause, url)}. {advice}") from None
        raise InputError(f"{path} cannot be read: {cause}. {_RESTORE}") from None
    finally:
        engine.dispose()


def _path(home: StateFolder, owner: str) -> Path:
    return home.reference_database if owner == REFERENCE else home.database(owner)


def _sqlite(path: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)  # `ro` would leave SQLite's -wal behind.
        connection.execute("PRAGMA query_only=ON")
        return connection

    return create_engine("sqlite://", creator=connect, poolclass=NullPool)


def _postgresql(url: str, owner: str) -> Engine:
    try:
        address = make_url(url)
        if address.get_backend_name() not in ("postgresql", "postgres"):
            raise ArgumentError
    except (ArgumentError, ValueError):
        raise InputError("Its URL cannot be read. Write it like postgresql://user@host/name.") from None
    if "@" in f"{address.host}{address.database}":  # The rest of the password would be looked up as a host.
        raise InputError("Its URL has more than one @. Write one that is in the password as %40.")
    arguments = {"connect_timeout": 5, "prepare_threshold": None}
    engine = create_engine(postgresql.address_of(url, owner), connect_args=arguments, poolclass=NullPool)
    limits = "set_config('transaction_read_only', 'on', true), set_config('statement_timeout', '30s', true)"
    event.listen(
        engine, "begin", lambda connection: connection.exec_driver_sql(f"{postgresql.to_read(owner)}, {limits}")
    )
    return engine


def _without_password(cause: str, url: str) -> str:
    for password in re.findall(r"://[^:/]*:(.+)@", url) + re.findall(r"password=([^&]+)", url):
        cause = cause.replace(password, "***").replace(unquote(password), "***")
    return cause
