"""The Smart Metering Inventory, the requests that the DSP has taken, and what it has for its Users."""

from datetime import datetime
from enum import StrEnum
from typing import ClassVar

from sqlalchemy import Index, false, text
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.devices import DeviceModel, DeviceType
from domain.identifiers import CertificateId
from domain.inventory import InventoryEvent, Status
from domain.model import Value
from schemas.payloads.services import TransferState
from storage.tables.mail import Counter
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the DSP's tables."""

    type_annotation_map = COLUMN_TYPES


Counter.metadata.tables[Counter.__tablename__].to_metadata(Base.metadata)  # For its leases on hubs.


class InventoryChange(Value):
    """One event in a device's history, and the status in which it left the device."""

    at: datetime
    event: InventoryEvent
    status: Status | None


class Credentials(Value):
    """The User to which a device has been handed over in one role, and that User's certificates."""

    user_id: str
    certificates: tuple[CertificateId, ...]


class InventoryDevice(Base):
    """One device's entry in the Smart Metering Inventory."""

    __tablename__ = "inventory"

    id: Mapped[str] = mapped_column(primary_key=True)
    device_type: Mapped[DeviceType]
    model: Mapped[DeviceModel] = mapped_column(Json(DeviceModel))
    smets_version: Mapped[str | None]
    status: Mapped[Status | None]
    """The device's SMI Status. An IHD or a CAD has none."""
    status_since: Mapped[datetime]
    history: Mapped[tuple[InventoryChange, ...]] = mapped_column(Json(tuple[InventoryChange, ...]))
    added_by: Mapped[str]
    chf: Mapped[str | None] = mapped_column(index=True)
    mpxn: Mapped[str | None]
    supply_point: Mapped[str | None] = mapped_column(index=True)
    """The MPxN without leading zeros."""
    joined_to: Mapped[tuple[str, ...]] = mapped_column(Json(tuple[str, ...]), default=())
    credentials: Mapped[dict[str, Credentials]] = mapped_column(Json(dict[str, Credentials]), default=dict)
    """The Users to which the device has been handed over, by RemotePartyRole."""
    last_event: Mapped[int] = mapped_column(default=0, server_default="0")
    """The number of the last event in the device's log whose alert has been posted."""


class MigratedDevice(Base):
    """A device of a home that the S1SP has migrated, which may therefore be added (TMAD 3.3(b))."""

    __tablename__ = "migrated_devices"

    id: Mapped[str] = mapped_column(primary_key=True)
    device_type: Mapped[DeviceType]
    chf: Mapped[str] = mapped_column(index=True)
    mpxn: Mapped[str | None]
    for_commissioning_party: Mapped[bool] = mapped_column(default=False, server_default=false())
    """Whether its home has a Dormant meter (TMAD 4.36)."""
    s1sp: Mapped[str] = mapped_column(default="s1sp", server_default="s1sp")
    """The S1SP that added the device's hub, and so takes its requests."""


class RequestState(StrEnum):
    """The stage that a DUIS request has reached."""

    WAITING = "waiting"
    QUARANTINED = "quarantined"
    AWAITED = "awaited"
    """The request's Command is with its User, or with a SMETS2+ device that is keeping it for its date."""
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    REFUSED = "refused"
    """The request was refused. Only the Commissioning Party's refusals are kept."""
    DELETED = "deleted"


_SCHEDULED = text("schedule_id IS NOT NULL")


class RequestRecord(Base):
    """One DUIS request that the DSP has taken, and its state."""

    stored_as: ClassVar[str] = "Message"
    __tablename__ = "messages"
    __table_args__ = (
        Index("messages_by_user", "originator", "variant", "received_at"),
        Index("scheduled_messages", "state", "received_at", sqlite_where=_SCHEDULED, postgresql_where=_SCHEDULED),
    )

    request_id: Mapped[str] = mapped_column(primary_key=True)
    originator: Mapped[str]
    target: Mapped[str] = mapped_column(index=True)
    counter: Mapped[str]
    """The request's counter, as text of twenty digits, since a database's integers stop short of 64 bits."""
    variant: Mapped[str]
    received_at: Mapped[datetime]
    state: Mapped[RequestState]
    due: Mapped[datetime | None]
    preceding: Mapped[str | None] = mapped_column(index=True)
    request: Mapped[bytes]
    response: Mapped[bytes | None]
    """The response that the Commissioning Party was given."""
    schedule_id: Mapped[int | None]
    """The schedule for which the DSP made the request, if it did."""


class Schedule(Base):
    """A User's schedule, which is kept until its last run."""

    stored_as: ClassVar[str] = "Schedule"
    __tablename__ = "schedules"
    __table_args__ = {"sqlite_autoincrement": True}  # noqa: RUF012 - a DSPScheduleID is not used again

    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[str]
    device_id: Mapped[str] = mapped_column(index=True)
    details: Mapped[bytes]
    """The body of the request 5.1 that created the schedule."""
    next_at: Mapped[datetime] = mapped_column(index=True)


class FirmwareTransfer(Base):
    """The transfer of an image to one device of an 11.1. It is kept until all that request's devices have ended."""

    __tablename__ = "firmware_transfers"
    __table_args__ = (Index("transfers_in_turn", "request_id", "state", "next_at"),)

    request_id: Mapped[str] = mapped_column(primary_key=True)
    device_id: Mapped[str] = mapped_column(primary_key=True, index=True)
    version: Mapped[str]
    image_hash: Mapped[str]
    state: Mapped[TransferState] = mapped_column(default=TransferState.SENDING)
    octets: Mapped[int | None]
    """How many octets of the image the device has. It is None until the transfer has begun."""
    silences: Mapped[int] = mapped_column(default=0)
    """How many times the device has been silent since it last took a block."""
    asked_at: Mapped[datetime]
    next_at: Mapped[datetime]


class UserMessage(Base):
    """A response or an alert, which is kept until its User has it."""

    __tablename__ = "post"
    __table_args__ = {"sqlite_autoincrement": True}  # noqa: RUF012 - a number is part of a ResponseID, and is not used again

    number: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[str] = mapped_column(index=True)
    request_id: Mapped[str | None]
    code: Mapped[str]
    made_at: Mapped[datetime]
    body: Mapped[bytes]
