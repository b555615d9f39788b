"""What suppliers have authorised, and what became of it."""

from datetime import date, datetime
from enum import StrEnum

from sqlalchemy import Index
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.groups import GroupId
from domain.identifiers import Eui64
from domain.model import Value
from domain.outcomes import Outcome
from domain.working_days import monday_of
from schemas.authorisation import Row
from schemas.installation import Installation
from schemas.jobs import FileSetJob
from schemas.tasks import Booking
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    type_annotation_map = COLUMN_TYPES


class Authorisation(Base):
    __tablename__ = "authorisations"
    id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(unique=True)
    name: Mapped[str]
    user_id: Mapped[str]
    received_at: Mapped[datetime]
    booking: Mapped[Booking | None] = mapped_column(Json(Booking))


class AuthorisedRow(Base):
    __tablename__ = "authorised_rows"
    authorisation: Mapped[int] = mapped_column(primary_key=True)
    line: Mapped[int] = mapped_column(primary_key=True)
    mpan: Mapped[str | None]
    mprn: Mapped[str | None]
    chf: Mapped[str | None] = mapped_column(index=True)
    reason_code: Mapped[str | None]


class Consent(Value):
    """One accepted row, and who gave it."""

    user_id: Eui64
    supplier: str | None
    """None where the DCC authorised a Dormant home."""
    commissioned_by_dcc: bool
    row: Row


class State(StrEnum):
    BOOKED = "booked"
    READY = "ready"
    """It has passed the checks on the day, and waits for a file set."""
    RUNNING = "running"
    ENDED = "ended"


class Migration(Base):
    """One try at migrating one home."""

    __tablename__ = "migrations"
    __table_args__ = (Index("migrations_by_day", "smso", "day", "state"),)
    id: Mapped[int] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(index=True)
    claim: Mapped[str | None] = mapped_column(unique=True)
    """The CHF again, until the home is back with its SMSO. Being unique, it stops a home being migrated twice."""
    group: Mapped[GroupId]
    smso: Mapped[str]
    day: Mapped[date]
    priority: Mapped[bool]
    consents: Mapped[tuple[Consent, ...]] = mapped_column(Json(tuple[Consent, ...]))
    state: Mapped[State] = mapped_column(default=State.BOOKED)
    kind: Mapped[str | None]
    """Homes share a file set only if this is the same."""
    commissioned_by_dcc: Mapped[bool] = mapped_column(default=True)
    site: Mapped[Installation | None] = mapped_column(Json(Installation))
    file_set: Mapped[int | None] = mapped_column(index=True)
    headers: Mapped[tuple[str, ...]] = mapped_column(Json(tuple[str, ...]), default=())
    resubmissions: Mapped[int] = mapped_column(default=0)
    cut_over: Mapped[bool] = mapped_column(default=False)
    past_no_return: Mapped[bool] = mapped_column(default=False)
    outcome: Mapped[Outcome | None] = mapped_column(Json(Outcome))
    ended_at: Mapped[datetime | None]

    @property
    def week(self) -> date:
        return monday_of(self.day)


class FileSet(Base):
    __tablename__ = "file_sets"
    number: Mapped[int] = mapped_column(primary_key=True)
    cut_by: Mapped[str] = mapped_column(index=True)
    job: Mapped[FileSetJob | None] = mapped_column(Json(FileSetJob))
