"""What every report has in common: its scope, and its delivery."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import Enum, auto
from pathlib import Path

from sqlalchemy import ColumnElement, SQLColumnExpression, and_
from sqlalchemy.orm import Session

from activities.common.party import PartyActivities
from domain.parties import Party
from schemas.payloads.activities import ReportTask
from schemas.tabular.sheets import Sheet
from storage.state_folder import SupplierFolder
from storage.tables.mail import Counter

EVER = datetime(1970, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class ReportScope:
    """The supplier and the period that one copy of a report covers."""

    supplier: str | None = None
    """The supplier whose rows alone the report is to have (TMAD 9.3). None means every supplier."""
    since: datetime = EVER[0]
    until: datetime = EVER[1]

    @property
    def as_of(self) -> datetime:
        """The end of the period, or now if it has none."""
        return datetime.now(UTC) if self.until == EVER[1] else self.until

    def covers(self, time: SQLColumnExpression[datetime] | SQLColumnExpression[datetime | None]) -> ColumnElement[bool]:
        """Return the SQL condition that this time is in the period."""
        return and_(time >= self.since, time < self.until)

    def allows(self, supplier: str | None) -> bool:
        """Return whether the report may have this supplier's rows."""
        return self.supplier in (None, supplier)


class Audience(Enum):
    """The parties to which a report is delivered."""

    SUPPLIERS = auto()
    """Each supplier gets its own rows."""
    ALL_PARTIES = auto()
    """Distributors get it as well as suppliers. It names no supplier (TMAD 4.6, 4.8(c))."""
    CONTROL_CENTRE = auto()
    """The Control Centre gets one for each supplier (MEHRS 2.2.1)."""


@dataclass(frozen=True)
class ReportDefinition:
    """A report's title, the party whose records it is built from, how it is built, and who gets it."""

    title: str
    party: Party
    build: Callable[[Session, ReportScope], Sheet]
    audience: Audience = Audience.SUPPLIERS


def deliver(station: PartyActivities, report: ReportDefinition, task: ReportTask) -> int:
    """Write a report to its audience's folders, and return how many got it. An empty copy is not written.

    It has all that has happened since it was last delivered, so that a missed day is made up.
    """
    sender = station  # The parameter keeps its released name.
    name, until, delivered = f"report {task.name}", task.until.replace(microsecond=0), 0
    with sender.database.read() as session:
        last = session.get(Counter, name)
        since = datetime.fromtimestamp(last.value if last else 0, UTC)
        for signifier, folder, title in _copies(sender, report) if since < until else ():
            sheet = report.build(session, ReportScope(signifier, since, until))
            if rows := list(sheet.rows):
                stem, sheet = f"{title} {until:%Y%m%d_%H%M%S}".replace(" ", "_"), Sheet(sheet.columns, rows)
                sender.services.home.files.write(folder / f"{stem}.csv", sheet.as_csv())
                sender.services.home.files.write(folder / f"{stem}.xlsx", sheet.as_workbook())
                delivered += 1
    with sender.database.write() as session:
        session.merge(Counter(name=name, value=int(max(since, until).timestamp())))
    return delivered


def _copies(sender: PartyActivities, report: ReportDefinition) -> Iterator[tuple[str, Path, str]]:
    """Yield, for each copy, the party that it is made for, its folder, and how its name begins."""
    home, title = sender.services.home, report.title.partition(":")[0]
    title += sender.name.removeprefix(sender.party)  # Or one S1SP's copy would replace another's.
    for signifier, party in sender.reference.lists().by_signifier.items():
        if party.role != "supplier" and report.audience is not Audience.ALL_PARTIES:
            continue
        if report.audience is Audience.CONTROL_CENTRE:
            yield signifier, home.control_centre_reports, f"{title} {signifier}"
        else:
            yield signifier, home.supplier_folder(signifier, SupplierFolder.REPORTS), title
