"""The Requesting Party's tables: what suppliers have authorised, and what became of it."""

from datetime import date, datetime
from enum import StrEnum

from sqlalchemy import Index, false, func
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from domain.devices import DeviceType
from domain.groups import GroupId
from domain.model import Value
from domain.outcomes import Failure, Moment, Outcome
from domain.recovery import Mode
from domain.working_days import monday_of
from schemas.migration_files.installation import Smets1Installation
from schemas.payloads.activities import HandedIn
from schemas.payloads.resume import Reported
from schemas.payloads.workflows import FileSetJob, HomeRef, Tally
from schemas.user_files.authorisation import Row
from storage.tables.types import COLUMN_TYPES, Json


class Base(DeclarativeBase):
    """The base of the Requesting Party's own tables."""

    type_annotation_map = COLUMN_TYPES


class AuthorisationRecord(Base):
    """One Migration Authorisation file that a supplier has sent."""

    __tablename__ = "authorisations"
    id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(unique=True)
    name: Mapped[str]
    digest: Mapped[str]
    supplier: Mapped[str]
    smso: Mapped[str]
    received_at: Mapped[datetime]


class AuthorisedRow(Base):
    """One row of a Migration Authorisation, and whether it was booked or refused."""

    __tablename__ = "authorised_rows"
    authorisation: Mapped[int] = mapped_column(primary_key=True)
    line: Mapped[int] = mapped_column(primary_key=True)
    mpan: Mapped[str | None]
    mprn: Mapped[str | None]
    chf: Mapped[str | None] = mapped_column(index=True)
    reason_code: Mapped[str | None]
    week: Mapped[date | None]
    day: Mapped[date | None]
    """The day that it was booked for. A refused row has none."""
    migration: Mapped[int | None] = mapped_column(index=True)
    note: Mapped[str] = mapped_column(default="")
    is_active: Mapped[bool | None]
    """Whether each supply point that it names has an Active meter. None if the SMSO has no such home."""
    has_dormant_meter: Mapped[bool | None]
    """Whether the home has a Dormant meter. That is known only of a row that was booked."""


class Consent(Value):
    """One accepted row, and who gave it."""

    supplier: str | None
    """The supplier that gave the row.

    It is None for the authorisation that a Dormant home is deemed to have (TMAD 4.27).
    """
    gas_supplier: str | None = None
    """The Affiliate for whom the row's MPRN is given, if it is not the supplier's own (TMAD 4.38)."""
    commissioned_by_dcc: bool
    row: Row


class RecordedDevice(Base):
    """An SMSO's claim that a device is at a hub. It may say so of two homes."""

    __tablename__ = "recorded_devices"
    device_id: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(primary_key=True, index=True)
    joined: Mapped[datetime | None]
    smso: Mapped[str] = mapped_column(default="", server_default="")
    """The SMSO that says so, if that is known."""


class State(StrEnum):
    """The stage that a `Migration` has reached."""

    BOOKED = "booked"
    READY = "ready"
    """The home has passed the checks on the day, and waits for a file set."""
    RUNNING = "running"
    ENDED = "ended"


class Migration(Base):
    """One try at migrating one home."""

    __tablename__ = "migrations"
    __table_args__ = (
        Index("migrations_by_day", "smso", "day", "state"),
        Index("migrations_by_state", "state", "smso", "day"),
    )
    id: Mapped[int] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(index=True)
    claim: Mapped[str | None] = mapped_column(unique=True)
    """The CHF again, until the home is back with its SMSO. Being unique, it stops a home being migrated twice."""
    group: Mapped[GroupId]
    smso: Mapped[str]
    day: Mapped[date]
    priority: Mapped[bool]
    dormant: Mapped[bool] = mapped_column(default=False)
    mpan: Mapped[str] = mapped_column(index=True)
    mprn: Mapped[str | None] = mapped_column(index=True)
    """The home's MPRN, if it has one, without leading zeros."""
    electricity_supplier: Mapped[str | None]
    gas_supplier: Mapped[str | None]
    """The supplier that authorised the gas meter or, in a Dormant home, is registered for it.

    `electricity_supplier` is the same for the electricity meter.
    """
    other_supplier: Mapped[str | None]
    """The Responsible Supplier of a meter that nobody has authorised: it is Dormant, or its supplier is silent."""
    deferred: Mapped[bool] = mapped_column(default=False)
    """Whether an earlier day had no room for it."""
    withdrawn: Mapped[str | None] = mapped_column(index=True)
    """The work that withdrew it."""
    planned_by: Mapped[str | None] = mapped_column(index=True)
    """The work that scheduled the home, if it is Dormant."""
    notified: Mapped[list[str]] = mapped_column(Json(list[str]), default=list)
    """The suppliers that have been told that the Dormant home is scheduled."""
    upgrade_on: Mapped[date | None]
    consents: Mapped[tuple[Consent, ...]] = mapped_column(Json(tuple[Consent, ...]))
    state: Mapped[State] = mapped_column(default=State.BOOKED)
    kind: Mapped[str | None]
    """A key that sorts homes into file sets: they share one only if this is the same."""
    commissioned_by_dcc: Mapped[bool] = mapped_column(default=True)
    site: Mapped[Smets1Installation | None] = mapped_column(Json(Smets1Installation))
    file_set: Mapped[int | None] = mapped_column(index=True)
    headers: Mapped[tuple[str, ...]] = mapped_column(Json(tuple[str, ...]), default=())
    resubmissions: Mapped[int] = mapped_column(default=0)
    cut_over: Mapped[bool] = mapped_column(default=False)
    past_no_return: Mapped[bool] = mapped_column(default=False)
    stopped_by: Mapped[Failure | None] = mapped_column(Json(Failure))
    """Why it is being rolled back, while it is."""
    outcome: Mapped[Outcome | None] = mapped_column(Json(Outcome))
    awaiting_handover: Mapped[dict[DeviceType, str] | None] = mapped_column(Json(dict[DeviceType, str]))
    """The IDs of the devices that were commissioned with no supplier's certificates (MAM 6)."""
    timeline: Mapped[tuple[Moment, ...]] = mapped_column(Json(tuple[Moment, ...]), default=())
    """The home's timeline. It is kept here, as Temporal keeps a history only for a while."""
    combination: Mapped[str | None]
    """The key of the home's `Combination`, which names its group and its devices' models."""
    is_canary: Mapped[bool] = mapped_column(default=False, server_default=false())
    """Whether others of its combination may be waiting for its result."""
    deferrals: Mapped[int] = mapped_column(default=0, server_default="0")
    """How many of its resubmissions were only for a pause or a breaker."""
    is_stuck: Mapped[bool] = mapped_column(default=False, server_default=false(), index=True)
    """Whether it is stranded or part-commissioned."""
    recovery: Mapped[Mode | None]
    written_off_at: Mapped[datetime | None]
    replaced_at: Mapped[datetime | None]
    """When its supplier was asked to fit SMETS2+ devices."""
    began_at: Mapped[datetime | None]
    ended_at: Mapped[datetime | None] = mapped_column(index=True)

    @property
    def week(self) -> date:
        return monday_of(self.day)

    @property
    def has_fixed_day(self) -> bool:
        """Return whether the home is authorised, and each of its rows gives a 'Migrate on' date.

        On a split site a 'Migrate on' date may give way to the other supplier's (MAM 7.2.3).
        """
        return bool(self.consents) and all(each.row.migrate_on for each in self.consents)

    @property
    def suppliers(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.electricity_supplier, self.gas_supplier))))

    @property
    def has_dormant_meter(self) -> bool:
        """Return whether either meter is Dormant.

        A Dormant meter beside an Active one has no supplier here, as nobody authorises it.
        """
        return self.dormant or not self.electricity_supplier or bool(self.mprn and not self.gas_supplier)

    @property
    def unauthorised_supply_point(self) -> str | None:
        """Return the MPAN or MPRN of the one meter that a supplier's authorisation has left out, if any."""
        if self.dormant or (self.electricity_supplier and self.gas_supplier):
            return None
        return self.mprn if self.electricity_supplier else self.mpan

    def responsible_for(self, *, is_gas: bool) -> str | None:
        """Return a meter's supplier, whether that has authorised the home or not."""
        return (self.gas_supplier if is_gas else self.electricity_supplier) or self.other_supplier

    def is_running_as(self, home: HomeRef) -> bool:
        """Return whether this migration is still running in the file set that `home` comes from."""
        return self.state is State.RUNNING and (self.chf, self.resubmissions) == (home.chf, home.resubmissions)


COMMITTED_TO = func.coalesce(Migration.electricity_supplier, Migration.gas_supplier)
"""The SQL for the supplier whose Migration Demand Commitment a home counts against."""


class Resubmission(Base):
    """A failure that put a home into a new MCF. Its Migration keeps only the latest outcome."""

    __tablename__ = "resubmissions"
    migration: Mapped[int] = mapped_column(primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    outcome: Mapped[Outcome] = mapped_column(Json(Outcome))
    ended_at: Mapped[datetime] = mapped_column(index=True)


class FileSetRecord(Base):
    """One file set that the Requesting Party has cut, and how far it has got."""

    __tablename__ = "file_sets"
    number: Mapped[int] = mapped_column(primary_key=True)
    cut_by: Mapped[str] = mapped_column(index=True)
    job: Mapped[FileSetJob | None] = mapped_column(Json(FileSetJob))
    owner: Mapped[str | None] = mapped_column(index=True)
    """The ID of the workflow that cut it."""
    begun_by: Mapped[str | None]
    finished: Mapped[bool] = mapped_column(default=False, server_default=false(), index=True)
    """Whether every home has ended, every report has been sent, and its files have been discarded."""
    tally: Mapped[Tally | None] = mapped_column(Json(Tally))


class ExternalFileSetRecord(Base):
    """A file set that was made elsewhere, and the workflow that it was handed to."""

    __tablename__ = "outside_sets"
    header: Mapped[str] = mapped_column(primary_key=True)
    workflow_id: Mapped[str] = mapped_column(index=True)
    key: Mapped[str]
    files: Mapped[tuple[str, ...]] = mapped_column(Json(tuple[str, ...]))
    handed_in: Mapped[HandedIn] = mapped_column(Json(HandedIn))
    validation_file: Mapped[bytes | None] = mapped_column(deferred=True)
    """The set's MVF as it was signed, which is kept until the set's maker may have it."""


class ReportedHomes(Base):
    """The homes of one SCF or COF, until its file set is discarded."""

    __tablename__ = "reported_homes"
    header: Mapped[str] = mapped_column(primary_key=True)
    delivery: Mapped[str] = mapped_column(primary_key=True)
    homes: Mapped[Reported] = mapped_column(Json(Reported))


class TakenReply(Base):
    """A signed reply to a Dormant Meter schedule that has been acted on."""

    __tablename__ = "taken_replies"
    digest: Mapped[str] = mapped_column(primary_key=True)
    key: Mapped[str]


class DemandRecord(Base):
    """A Daily Migration Demand, or an Indicative Migration Forecast. A later notification supersedes an earlier."""

    __tablename__ = "demand"
    __table_args__ = (Index("demand_by_day", "smso", "day"),)
    key: Mapped[str] = mapped_column(primary_key=True)
    line: Mapped[int] = mapped_column(primary_key=True)
    forecast: Mapped[bool]
    supplier: Mapped[str]
    smso: Mapped[str]
    day: Mapped[date]
    distributor: Mapped[str]
    installations: Mapped[int]
    notified_at: Mapped[datetime]


class Commitment(Base):
    """One supplier's Migration Demand Commitment for one SMSO and day, beside its demand (TMAD 4.8(b))."""

    __tablename__ = "commitments"
    smso: Mapped[str] = mapped_column(primary_key=True)
    day: Mapped[date] = mapped_column(primary_key=True)
    supplier: Mapped[str] = mapped_column(primary_key=True)
    demand: Mapped[int]
    committed: Mapped[int]
