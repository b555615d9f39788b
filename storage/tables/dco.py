"""The DCO's tables of the MEFs that it has in custody."""

from datetime import datetime
from typing import ClassVar

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from schemas.migration_files.credentials import MasterKeyInformation
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the DCO's own tables."""

    type_annotation_map = COLUMN_TYPES


class Custody(Base):
    """The timers of one MEF (TMAD 5.16, 5.17)."""

    __tablename__ = "custody"
    header: Mapped[str] = mapped_column(primary_key=True)
    authenticated_at: Mapped[datetime]
    first_used_at: Mapped[datetime | None]


class MefDetails(Base):
    """One home's part of an MEF. Its keys stay encrypted to the DCO, as they came."""

    stored_as: ClassVar[str] = "Details"
    __tablename__ = "details"
    header: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(primary_key=True, index=True)
    keys: Mapped[MasterKeyInformation | None] = mapped_column(Json(MasterKeyInformation))
    not_viable: Mapped[str | None]
    """The check that it failed, if any."""
    used: Mapped[bool] = mapped_column(default=False)
    commissioned: Mapped[bool] = mapped_column(default=False)
