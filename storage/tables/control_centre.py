"""The Migration Control Centre's table of Migration Incidents."""

from datetime import datetime

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.incidents import Incident
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the Migration Control Centre's tables."""

    type_annotation_map = COLUMN_TYPES


class IncidentRow(Base):
    """One Migration Incident, open or resolved."""

    __tablename__ = "incidents"
    number: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(index=True)
    incident: Mapped[Incident] = mapped_column(Json(Incident))
    raised_at: Mapped[datetime]
    resolved_at: Mapped[datetime | None]
    changes: Mapped[int] = mapped_column(default=1, server_default="1")
    """How often it has been raised and resolved, which it is by turns."""
    untold: Mapped[int] = mapped_column(default=1, server_default="0", index=True)
    """How many of the latest changes its Interested Parties have still to be told of."""
