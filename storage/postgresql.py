"""The connection settings and SQL for PostgreSQL.

They allow for PgBouncer in front of it, and for a standby that may take over.
"""

import hashlib
from collections.abc import Iterator, Sequence

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from domain.errors import InputError

REFERENCE = "reference"

_A_BRIEF_WAIT, _LOCK_NOT_AVAILABLE = "2s", "55P03"
_OUR_PATIENCE = {
    "connect_timeout": "10",
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
"""The client's timeouts.

With them a server that goes silent is given up within half a minute, whether or not we have just sent to it.
"""
_SERVERS_PATIENCE = {
    "idle_in_transaction_session_timeout": "30min",
    "tcp_keepalives_idle": "15",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
"""The server's timeouts, so that a worker whose machine is lost does not keep a lock."""
_WAIT_FOR_THE_DISK = (
    "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END"
)


def address_of(url: str, owner: str) -> URL:
    """Return the user's database URL with our driver and timeouts. Any option that the URL gives is kept."""
    try:
        address = make_url(url)
        if address.get_backend_name() not in ("postgresql", "postgres"):
            raise ArgumentError
    except (ArgumentError, ValueError):
        raise InputError(f"The database URL of the {owner} must be like postgresql://user@host/name.") from None
    return address.set(drivername="postgresql+psycopg", query={**_OUR_PATIENCE, **address.query})


def to_read(owner: str) -> str:
    """Return the SQL that begins a reading transaction, by choosing the owner's schema.

    Each transaction makes its own settings, as the next may be on another of a pooler's connections.
    """
    return f"SELECT set_config('search_path', '{owner}', true)"


def to_write(owner: str, about: str | None) -> str:
    """Return the SQL that begins a writing transaction, and takes its advisory locks.

    A writer about one home waits only for that home's other writers, and for one that is about everything.
    """
    everything = _lock(f"smets1 {owner}")
    if about is None:
        return _locking(owner, f"pg_advisory_xact_lock({everything})")
    home = _lock(f"smets1 {owner} {about}")
    return _locking(owner, f"pg_advisory_xact_lock_shared({everything}), pg_advisory_xact_lock({home})")


def briefly(statement: str) -> str:
    """Return the statement with a short timeout on its locks.

    Waiters could otherwise fill a pooler, and starve the holder.
    """
    waiting = statement.replace("SELECT ", f"SELECT set_config('lock_timeout', '{_A_BRIEF_WAIT}', true), ", 1)
    return f"{waiting}, set_config('lock_timeout', NULL, true)"


def has_given_up(error: DBAPIError) -> bool:
    """Return whether the error says that a wait for a lock timed out."""
    return getattr(error.orig, "sqlstate", None) == _LOCK_NOT_AVAILABLE


def to_take_turn(owner: str, purpose: str) -> str:
    """Return the SQL that takes an owner's advisory lock for one purpose, until the transaction ends."""
    return _locking(owner, f"pg_advisory_xact_lock({_lock(f'smets1 turn {owner} {purpose}')})")


def as_owner_of_schema(owner: str) -> str:
    """Return the SQL that switches to the role that owns the schema.

    Otherwise, what the operator's command is the first to make would be closed to the party.
    """
    return _as_role("nspowner", f"pg_namespace WHERE nspname = '{owner}'")


def as_owner_of_tables(owner: str) -> str:
    """Return the SQL that switches to the role that owns the tables, so that it owns what an upgrade adds."""
    return _as_role("relowner", f"pg_class WHERE oid = '{owner}.alembic_version'::regclass")


def _as_role(role: str, source: str) -> str:
    """Return the SQL that switches to a role until the transaction ends, if we have its rights already."""
    return f"SELECT set_config('role', pg_get_userbyid({role}), true) FROM {source} AND pg_has_role({role}, 'USAGE')"


def _locking(owner: str, locks: str) -> str:
    patience = ", ".join(f"set_config('{name}', '{value}', true)" for name, value in _SERVERS_PATIENCE.items())
    return f"{to_read(owner)}, {patience}, {_WAIT_FOR_THE_DISK}, {locks}"


def lock_on(subject: str) -> int:
    """Return the number of the advisory lock on a subject."""
    return _lock(f"smets1 about {subject}")


def _lock(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:7])


def grants(parties: Sequence[str], prefix: str) -> Iterator[str]:
    """Yield the SQL that sets up roles and schemas in an empty database.

    Each party owns its schema and reads the reference data, and one role may do anything.
    """
    roles = {owner: f"{prefix}{owner}" for owner in (*parties, REFERENCE)}
    readers, loader, operator = ", ".join(roles[each] for each in parties), roles[REFERENCE], f"{prefix}operator"
    for owner, role in roles.items():
        yield f"CREATE ROLE {role} LOGIN;"
        yield f"CREATE SCHEMA {owner} AUTHORIZATION {role};"
    yield f"GRANT USAGE ON SCHEMA {REFERENCE} TO {readers};"
    yield f"GRANT SELECT ON ALL TABLES IN SCHEMA {REFERENCE} TO {readers};"
    yield f"CREATE ROLE {operator} LOGIN IN ROLE {', '.join(roles.values())};"
    yield f"ALTER DEFAULT PRIVILEGES FOR ROLE {loader} IN SCHEMA {REFERENCE} GRANT SELECT ON TABLES TO {readers};"
