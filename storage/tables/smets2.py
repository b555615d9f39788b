"""What the DSP keeps of SMETS2+ devices, beside their entries in the inventory."""

from datetime import datetime

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.devices import DeviceType
from domain.smets2 import OBLIGATIONS, Obligation
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    type_annotation_map = COLUMN_TYPES


class Smets2Device(Base):
    __tablename__ = "smets2_devices"

    id: Mapped[str] = mapped_column(primary_key=True)
    signing_certificate: Mapped[bytes | None]
    agreement_certificate: Mapped[bytes | None]
    """These two are the ones that it is using (Inventory Procedures 5.17)."""
    counter: Mapped[int] = mapped_column(default=0)
    """The last that the Access Control Broker has used to it."""
    last_message: Mapped[int] = mapped_column(default=0)
    """Of a CHF: the last that has been taken from it."""
    log_alert: Mapped[bytes | None]
    """Of a CHF or a GPF: its latest alert that has its Device Log (Inventory Procedures 8.1)."""
    replaced_by: Mapped[str | None]
    """Of a CHF: the one that its Device Log has been restored to."""


class SentCommand(Base):
    __tablename__ = "gbcs_commands"

    device_id: Mapped[str] = mapped_column(primary_key=True)
    originator: Mapped[str] = mapped_column(primary_key=True)
    counter: Mapped[str] = mapped_column(primary_key=True)
    request_id: Mapped[str | None] = mapped_column(index=True)
    request: Mapped[bytes | None]
    """Both are None for one of the DCC's own. A request that is deleted may still be answered, so this has a copy."""
    message: Mapped[bytes]
    """Without its MAC, as the device may have a new key by the time that it is sent again."""
    answer: Mapped[bytes | None]
    """The Response, or the alert that refused it."""
    awaited_until: Mapped[datetime | None] = mapped_column(index=True)
    """When an alert is due to say what came of it."""


class Obligations(Base):
    """The Post Commissioning Information (Inventory Procedures 5.4)."""

    __tablename__ = "obligations"

    device_id: Mapped[str] = mapped_column(primary_key=True)
    device_type: Mapped[DeviceType]
    met: Mapped[dict[Obligation, datetime]] = mapped_column(Json(dict[Obligation, datetime]))
    has_wrong_recovery_cell: Mapped[bool] = mapped_column(default=False)
    supplier: Mapped[str | None]
    """The Signifier of its Responsible Supplier, as of the last update. A CHF has none."""
    commissioned_at: Mapped[datetime | None]
    due: Mapped[datetime | None]
    cleared_at: Mapped[datetime | None] = mapped_column(index=True)
    """When the last obligation was met, or the device left service."""

    @property
    def unmet(self) -> list[Obligation]:
        return [each for each in OBLIGATIONS[self.device_type] if each not in self.met]


class HubUpdate(Base):
    """A supplier's word that a hub has been installed, or is being returned."""

    __tablename__ = "hub_updates"

    request_id: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str]
    supplier: Mapped[str]
    at: Mapped[datetime]
    variant: Mapped[str]
    what: Mapped[str]
