"""The changes of supplier that the CoS Party has signed."""

from datetime import datetime

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from storage.tables.types import COLUMN_TYPES


class Base(DeclarativeBase):
    """The base of the CoS Party's tables."""

    type_annotation_map = COLUMN_TYPES


class SupplierChange(Base):
    """One change of supplier that the CoS Party has signed."""

    __tablename__ = "changes_of_supplier"

    request_id: Mapped[str] = mapped_column(primary_key=True)
    device_id: Mapped[str] = mapped_column(index=True)
    counter: Mapped[int]
    """The Command's counter. A request keeps the one that it was first given, so the device obeys it only once."""
    signed_at: Mapped[datetime]
    rejection: Mapped[str | None]
    """Why the DSP would not send it (SRPD 8.6(b))."""
