"""The Smart Metering Inventory, and the DSP's log of messages."""

from datetime import datetime
from enum import StrEnum

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.devices import DeviceModel, DeviceType
from domain.identifiers import CertificateId
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    type_annotation_map = COLUMN_TYPES


class Status(StrEnum):
    PENDING = "Pending"
    INSTALLED_NOT_COMMISSIONED = "InstalledNotCommissioned"
    COMMISSIONED = "Commissioned"


class InventoryDevice(Base):
    __tablename__ = "inventory"
    id: Mapped[str] = mapped_column(primary_key=True)
    device_type: Mapped[DeviceType]
    model: Mapped[DeviceModel] = mapped_column(Json(DeviceModel))
    smets_version: Mapped[str | None]
    status: Mapped[Status | None]
    """An IHD or a CAD has none."""
    added_by: Mapped[str]
    added_at: Mapped[datetime]
    chf: Mapped[str | None] = mapped_column(index=True)
    mpxn: Mapped[str | None]
    joined_to: Mapped[tuple[str, ...]] = mapped_column(Json(tuple[str, ...]), default=())
    credentials: Mapped[dict[str, tuple[CertificateId, ...]]] = mapped_column(
        Json(dict[str, tuple[CertificateId, ...]]), default=dict
    )
    """The certificates that it has been handed over to, by RemotePartyRole."""


class Message(Base):
    __tablename__ = "messages"
    request_id: Mapped[str] = mapped_column(primary_key=True)
    variant: Mapped[str]
    received_at: Mapped[datetime]
    request: Mapped[bytes]
    response: Mapped[bytes]
