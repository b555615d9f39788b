"""The validator's table of the results of early validation."""

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from schemas.payloads.workflows import EarlyVerdict
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the validator's own tables."""

    type_annotation_map = COLUMN_TYPES


class EarlyResult(Base):
    """The verdict of early validation on one delivered file."""

    __tablename__ = "early_results"
    delivery: Mapped[str] = mapped_column(primary_key=True)
    verdict: Mapped[EarlyVerdict] = mapped_column(Json(EarlyVerdict))
