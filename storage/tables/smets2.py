"""The DSP's tables for SMETS2+ devices, beside their entries in the inventory."""

from datetime import datetime

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.devices import DeviceType
from domain.smets2 import OBLIGATIONS, Obligation
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the DSP's tables for SMETS2+ devices."""

    type_annotation_map = COLUMN_TYPES


class Smets2Device(Base):
    """The certificates and counters that the DSP keeps for one SMETS2+ device."""

    __tablename__ = "smets2_devices"

    id: Mapped[str] = mapped_column(primary_key=True)
    signing_certificate: Mapped[bytes | None]
    agreement_certificate: Mapped[bytes | None]
    """The key agreement certificate that the device is using (Inventory Procedures 5.17).

    `signing_certificate` is likewise the one in use.
    """
    counter: Mapped[int] = mapped_column(default=0)
    """The last counter that the Access Control Broker has used in a Command to the device."""
    last_message: Mapped[int] = mapped_column(default=0)
    """The number of the last message that has been taken from a CHF."""
    log_alert: Mapped[bytes | None]
    """The latest alert in which a CHF or a GPF gave its Device Log (Inventory Procedures 8.1)."""
    replaced_by: Mapped[str | None]
    """The new CHF to which this CHF's Device Log has been restored."""


class SentCommand(Base):
    """A GBCS Command that the DSP has sent to a device, and its answer."""

    __tablename__ = "gbcs_commands"

    device_id: Mapped[str] = mapped_column(primary_key=True)
    originator: Mapped[str] = mapped_column(primary_key=True)
    counter: Mapped[str] = mapped_column(primary_key=True)
    request_id: Mapped[str | None] = mapped_column(index=True)
    request: Mapped[bytes | None]
    """A copy of the DUIS request, as one that is deleted may still be answered.

    This and `request_id` are None for a Command of the DCC's own.
    """
    message: Mapped[bytes]
    """The Command without its MAC, as the device may have a new key by the time that it is sent again."""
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
        """Return the device's obligations that have not yet been met."""
        return [each for each in OBLIGATIONS[self.device_type] if each not in self.met]


class HubUpdate(Base):
    """A supplier's report that a hub has been installed, or is being returned."""

    __tablename__ = "hub_updates"

    request_id: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str]
    supplier: Mapped[str]
    at: Mapped[datetime]
    variant: Mapped[str]
    what: Mapped[str]
