"""The tables of every party that sends or receives migration files."""

from datetime import datetime
from typing import ClassVar

from sqlalchemy import Index, text
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the tables for sending and receiving migration files."""

    type_annotation_map = COLUMN_TYPES


class Counter(Base):
    """A named counter, such as a file counter (TMAD 5.6) or an Originator Counter (Table 8.7.4)."""

    stored_as: ClassVar[str] = "Counter"
    __tablename__ = "counters"
    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[int]


FLOOR = "floor"
"""The name of the row that says where new counters begin once there has been a restore."""
_BEGIN_COUNTING = text("INSERT INTO counters (name, value) VALUES (:name, :value) ON CONFLICT DO NOTHING")
"""The SQL that creates a counter unless it exists, as a writer about another home may be doing the same."""


def next_count(session: Session, name: str, first: int = 1, how_many: int = 1, *, floored: bool = True) -> int:
    """Take the next `how_many` numbers from a named counter, and return the lowest."""
    counter = session.get(Counter, name, with_for_update=True)
    if counter is None:
        floor = session.get(Counter, FLOOR) if floored else None
        session.execute(_BEGIN_COUNTING, {"name": name, "value": max(first - 1, floor.value if floor else 0)})
        counter = session.get_one(Counter, name, with_for_update=True)
    counter.value += how_many
    return counter.value - how_many + 1


class Outgoing(Base):
    """A file in a party's outbox.

    It is signed and stored with its counter in one transaction, and sent afterwards.
    """

    __tablename__ = "outbox"
    id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(unique=True)
    header: Mapped[str] = mapped_column(index=True)
    name: Mapped[str]
    group: Mapped[str]
    copies: Mapped[dict[str, str]] = mapped_column(Json(dict[str, str]))
    """The name that it goes under, for each mailbox."""
    content: Mapped[bytes | None]
    sent: Mapped[bool] = mapped_column(default=False, index=True)


class Receipt(Base):
    """The verdict on one delivery, so that looking at it again after a crash is no replay."""

    __tablename__ = "receipts"
    delivery: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    mcf_counter: Mapped[int | None] = mapped_column(index=True)
    header: Mapped[str | None]
    """The file's Migration Header, if it was authentic."""
    found_for: Mapped[str] = mapped_column(index=True)
    """The Migration Header whose file set was collecting at the time, and so reports a refusal."""
    received_at: Mapped[datetime]
    failed_step: Mapped[str | None]
    detail: Mapped[str]


class StoredCounter(Base):
    """The counter of a file that has been received, kept so that a replay is noticed (TMAD Table 5.7)."""

    __tablename__ = "stored_counters"
    series: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[int] = mapped_column(primary_key=True)
    created_at: Mapped[datetime]


class HeldFile(Base):
    """An authenticated migration file that a party is holding for its file set."""

    __tablename__ = "held_files"
    header: Mapped[str] = mapped_column(primary_key=True)
    file_type: Mapped[str] = mapped_column(primary_key=True)
    authenticated_at: Mapped[datetime]
    content: Mapped[str]
    """The content that the signature covered, as JSON. A large file's entries are in `HeldEntry`."""


class HeldEntry(Base):
    """One home's entry in a large held file."""

    __tablename__ = "held_entries"
    __table_args__ = (Index("held_entries_by_hub", "header", "file_type", "chf"),)
    header: Mapped[str] = mapped_column(primary_key=True)
    file_type: Mapped[str] = mapped_column(primary_key=True)
    place: Mapped[int] = mapped_column(primary_key=True)
    chf: Mapped[str]
    content: Mapped[str]


class ClosedSet(Base):
    """A file set that has been discarded. Nothing more is kept under its header."""

    __tablename__ = "closed_sets"
    header: Mapped[str] = mapped_column(primary_key=True)
    closed_at: Mapped[datetime]
