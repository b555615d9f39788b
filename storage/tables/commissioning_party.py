"""The Commissioning Party's tables: the homes that it is to commission, and the requests that it has sent."""

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from schemas.migration_files.installation import Smets1Installation
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the Commissioning Party's own tables."""

    type_annotation_map = COLUMN_TYPES


class McfHome(Base):
    """One home of an MCF, apart from the rest so that commissioning it does not read the whole file."""

    __tablename__ = "sites"
    header: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(primary_key=True)
    site: Mapped[Smets1Installation] = mapped_column(Json(Smets1Installation))
    cleared: Mapped[bool] = mapped_column(default=False)
    """Whether an SCF has reported it as successful."""


class CommissioningRequest(Base):
    """One step of TMAD Table 6.3. Its counter is stored before it is sent, so a retry sends the same RequestID."""

    __tablename__ = "requests"
    chf: Mapped[str] = mapped_column(primary_key=True)
    header: Mapped[str] = mapped_column(primary_key=True)
    step: Mapped[str] = mapped_column(primary_key=True)
    counter: Mapped[int]
    response_code: Mapped[str | None]
    answered_in: Mapped[str | None]
    """The activity that had the response."""
