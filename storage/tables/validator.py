"""What early validation found."""

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from schemas.payloads.workflows import EarlyVerdict
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    type_annotation_map = COLUMN_TYPES


class EarlyResult(Base):
    __tablename__ = "early_results"
    delivery: Mapped[str] = mapped_column(primary_key=True)
    verdict: Mapped[EarlyVerdict] = mapped_column(Json(EarlyVerdict))
