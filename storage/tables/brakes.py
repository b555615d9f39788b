"""The Requesting Party's tables for pauses, canaries and breakers, which stop a bad day early."""

from datetime import datetime

from sqlalchemy import Index
from sqlalchemy.orm import Mapped, mapped_column

from domain.checks import FailedCheck
from domain.incidents import Incident
from storage.tables.requesting_party import Base as Base
from storage.tables.types import Json


class PauseRow(Base):
    """An operator's pause on the cutovers of one scope."""

    __tablename__ = "pauses"
    scope: Mapped[str] = mapped_column(primary_key=True)
    reason: Mapped[str]
    since: Mapped[datetime]


class Combination(Base):
    """A group, and the models of a home's certified devices. One with no row has never been tried."""

    __tablename__ = "combinations"
    key: Mapped[str] = mapped_column(primary_key=True)
    is_proven: Mapped[bool] = mapped_column(default=False)
    trips: Mapped[int] = mapped_column(default=0)
    incident: Mapped[Incident | None] = mapped_column(Json(Incident))
    """The breaker's Incident, while the breaker is tripped."""


class Trial(Base):
    """The result of one try at a home after cutover. A combination keeps only its latest few."""

    __tablename__ = "trials"
    __table_args__ = (Index("trials_by_combination", "combination", "number"),)
    number: Mapped[int] = mapped_column(primary_key=True)
    combination: Mapped[str]
    migration: Mapped[int]
    failed: Mapped[FailedCheck | None] = mapped_column(Json(FailedCheck))


class InterestedHome(Base):
    """A home whose supplier was told of an Incident, and so is to be told when that is resolved."""

    __tablename__ = "interested_homes"
    incident: Mapped[str] = mapped_column(primary_key=True)
    migration: Mapped[int] = mapped_column(primary_key=True)
