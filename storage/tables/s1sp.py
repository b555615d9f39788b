"""The S1SP's tables: each home's keys, and its records of what it has sent to devices."""

from datetime import datetime
from typing import ClassVar

from sqlalchemy import Index
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.devices import DeviceType
from schemas.payloads.activities import Verdicts
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the S1SP's own tables."""

    type_annotation_map = COLUMN_TYPES


class HomeKeys(Base):
    """One home's sealed keyring, and its invocation counter."""

    stored_as: ClassVar[str] = "HomeKeys"
    __tablename__ = "home_keys"
    chf: Mapped[str] = mapped_column(primary_key=True)
    sealed: Mapped[bytes | None]
    """The keyring. Deleting it leaves the row, as no invocation counter may be used again."""
    visits: Mapped[int] = mapped_column(default=0)
    next_counter: Mapped[int] = mapped_column(default=1)
    has_pending_key: Mapped[bool | None] = mapped_column(index=True)
    """Whether the keyring has a pending key. It is kept for the metrics, which cannot open every keyring."""


class SetRecord(Base):
    """The facts that outlast a discarded file set: where its SCFs go, and the result of TMAD Table 5.25."""

    __tablename__ = "set_records"
    header: Mapped[str] = mapped_column(primary_key=True)
    commissioned_by_dcc: Mapped[bool]
    suppliers: Mapped[list[str]] = mapped_column(Json(list[str]))
    verdicts: Mapped[Verdicts | None] = mapped_column(Json(Verdicts))


class UtrnPeriodRecord(Base):
    """One meter's UTRN Period, with the sealed key and the counter from which its UTRNs are made."""

    stored_as: ClassVar[str] = "UtrnPeriod"
    __tablename__ = "utrn_periods"
    device_id: Mapped[str] = mapped_column(primary_key=True)
    ends: Mapped[datetime]
    open: Mapped[bool] = mapped_column(default=True)
    meter_id: Mapped[str]
    sealed_key: Mapped[bytes]
    last_counter: Mapped[int]


class TopUpRecord(Base):
    """The UTRN of one request, and whether it was sent to the meter and accepted."""

    stored_as: ClassVar[str] = "TopUp"
    __tablename__ = "top_ups"

    request_id: Mapped[str] = mapped_column(primary_key=True)
    utrn: Mapped[str]
    sent: Mapped[bool]
    accepted: Mapped[bool | None]


NOT_OBEYED, PROOF_LOST = -1, -2
"""The two values that stand in place of a command's `proof`.

`NOT_OBEYED` is only in the journal. With `PROOF_LOST`, the command is in doubt for good.
"""


class CommandRecord(Base):
    """A critical command that has been sent. Until it is done, it is in doubt."""

    stored_as: ClassVar[str] = "Command"
    __tablename__ = "commands"

    request_id: Mapped[str] = mapped_column(primary_key=True)
    device_id: Mapped[str] = mapped_column(index=True)
    proof: Mapped[int]
    """The event that the device logs if it obeys."""
    last_event: Mapped[int]
    """The number of the device's last event before the command was sent."""
    is_done: Mapped[bool]


class CountedRequest(Base):
    """A request that counts towards one of the S1SP's thresholds (SRPD 16.2)."""

    __tablename__ = "counted_requests"
    __table_args__ = (Index("counted_by_variant", "variant", "at"),)

    request_id: Mapped[str] = mapped_column(primary_key=True)
    variant: Mapped[str]
    at: Mapped[datetime]


class FirmwareImage(Base):
    """The image of an 11.1 that is being sent, or else the code with which the request was refused."""

    __tablename__ = "firmware_images"

    request_id: Mapped[str] = mapped_column(primary_key=True)
    refusal: Mapped[str | None]
    device_list: Mapped[str]
    octets: Mapped[bytes]


class KeyDebt(Base):
    """A device that still has keys from its MEF (TMAD 3.14A)."""

    stored_as: ClassVar[str] = "KeyDebt"
    __tablename__ = "key_debts"

    device_id: Mapped[str] = mapped_column(primary_key=True)
    device_type: Mapped[DeviceType]
    chf: Mapped[str] = mapped_column(index=True)
    due: Mapped[datetime]
    last_problem: Mapped[str | None]


class WanTest(Base):
    """The S1SP's Migration Audit (MEHRS 2.6.2)."""

    __tablename__ = "wan_tests"

    header: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(primary_key=True)
    suppliers: Mapped[list[str]] = mapped_column(Json(list[str]))
    attempts: Mapped[int] = mapped_column(default=0)
    last_task: Mapped[str | None]
    first_at: Mapped[datetime | None]
    last_at: Mapped[datetime | None] = mapped_column(index=True)
    answered: Mapped[bool] = mapped_column(default=False)
