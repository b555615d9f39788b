"""The reference data that every party reads."""

from datetime import date

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from schemas.user_files.reference import Coverage
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the reference data's tables."""

    type_annotation_map = COLUMN_TYPES


class Item(Base):
    """An entry of one of the short lists, which readers hold in memory."""

    __tablename__ = "items"
    kind: Mapped[str] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(primary_key=True)
    content: Mapped[bytes]


class RegistrationRow(Base):
    """One row of Registration Data: a supply point's supplier and network operator from one date."""

    __tablename__ = "registrations"
    supply_point: Mapped[str] = mapped_column(primary_key=True)
    effective_from: Mapped[date] = mapped_column(primary_key=True)
    supplier: Mapped[str]
    network_operator: Mapped[str]


class CoverageRow(Base):
    """One row of the WAN Matrix, for an address, a postcode or a district."""

    __tablename__ = "wan_matrix"
    place: Mapped[str] = mapped_column(primary_key=True)
    uprn: Mapped[int | None] = mapped_column(index=True)
    coverage: Mapped[Coverage] = mapped_column(Json(Coverage))
