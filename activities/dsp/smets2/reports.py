"""The reports on SMETS2+ devices (Inventory Procedures 5.8, 5.9), and their delivery."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sqlalchemy import ColumnElement, and_, or_, select
from sqlalchemy.orm import Session

from activities.common.party import PartyActivities
from activities.common.reports import ReportDefinition, ReportScope
from domain.parties import Party
from domain.working_days import start_of
from schemas.tabular.sheets import Sheet
from storage.state_folder import SupplierFolder
from storage.tables.smets2 import HubUpdate, Obligations

_MONTHS_BACK = (1, 3, 6)
_THE_DCC = "DCC"


def _is_listed(at: datetime) -> ColumnElement[bool]:
    """Return the condition that at this time a device's deadline had passed, and something was still not done."""
    return and_(Obligations.due <= at, or_(Obligations.cleared_at.is_(None), Obligations.cleared_at > at))


def overdue(session: Session, scope: ReportScope) -> Sheet:
    """List the devices whose post-commissioning obligations are overdue."""

    def rows() -> Iterator[tuple[object, ...]]:
        listed = select(Obligations).where(_is_listed(scope.as_of)).order_by(Obligations.due, Obligations.device_id)
        for each in session.scalars(listed):
            if scope.allows(each.supplier or _THE_DCC):
                device = each.device_id, each.device_type, each.supplier or _THE_DCC
                yield *device, each.commissioned_at, each.due, "; ".join(each.unmet), each.has_wrong_recovery_cell

    device = "Device ID", "Device Type", "Responsible"
    return Sheet((*device, "Commissioned (UTC)", "Listed (UTC)", "Not met", "Must be replaced"), rows())


def summary(session: Session, scope: ReportScope) -> Sheet:
    """Count how the list has changed in the month that ends with the scope, for each supplier and for the
    DCC's hubs.
    """
    moments = [scope.as_of, *(_months_before(scope.as_of, each) for each in _MONTHS_BACK)]
    listed: dict[str, list[set[str]]] = defaultdict(lambda: [set() for _ in moments])
    for place, moment in enumerate(moments):
        for supplier, device in session.execute(
            select(Obligations.supplier, Obligations.device_id).where(_is_listed(moment))
        ):
            listed[supplier or _THE_DCC][place].add(device)

    def rows() -> Iterator[tuple[object, ...]]:
        for name, (now, *earlier) in sorted(listed.items()):
            if scope.allows(name):
                added, removed = now - earlier[0], earlier[0] - now
                yield name, len(now), len(added), len(removed), *(len(now & each) for each in earlier)

    remaining = (f"Listed {each} month{'s' * (each > 1)} before too" for each in _MONTHS_BACK)
    return Sheet(("Responsible", "Listed", "Added", "Removed", *remaining), rows())


def hub_updates(session: Session, scope: ReportScope) -> Sheet:
    """List the hubs that suppliers have said are installed or returned."""
    found = session.scalars(select(HubUpdate).where(scope.covers(HubUpdate.at)).order_by(HubUpdate.at))
    rows = (
        (each.chf, each.supplier, each.at, each.variant, each.what) for each in found if scope.allows(each.supplier)
    )
    return Sheet(("CHF Device ID", "Supplier", "Received (UTC)", "Request", "What"), rows)


REPORTS: Mapping[str, ReportDefinition] = {
    "post-commissioning": ReportDefinition(
        "Post-commissioning: SMETS2+ devices whose obligations are overdue", Party.DSP, overdue
    ),
    "post-commissioning-summary": ReportDefinition("Post-commissioning summary: a month's changes", Party.DSP, summary),
    "hub-status": ReportDefinition(
        "Hub status: SMETS2+ hubs that have been installed or returned", Party.DSP, hub_updates
    ),
}


def deliver_to(station: PartyActivities, supplier: str, until: datetime) -> None:
    """Write a supplier's list of overdue devices to its folder of reports."""
    with station.database.read() as session:
        _write(station, _daily_path(station, supplier, until), overdue(session, ReportScope(supplier, until=until)))


def deliver_what_is_due(station: PartyActivities, now: datetime) -> None:
    """Write the summary as the month began, and each supplier's list as the day began if that is not there yet."""
    home, midnight = station.services.home, start_of(now.date())
    with station.database.read() as session:
        suppliers = set(session.scalars(select(Obligations.supplier).where(_is_listed(midnight)).distinct()))
        month = midnight.replace(day=1)
        path = home.control_centre_reports / f"Post-commissioning_summary_{month - timedelta(days=1):%Y%m}.csv"
        if session.scalar(select(Obligations.device_id).where(Obligations.due <= month).limit(1)):
            _write(station, path, summary(session, ReportScope(until=month)))
    for supplier in filter(None, suppliers):
        path = _daily_path(station, supplier, midnight)
        if all(each.path != path for each in home.files.entries(path.parent)):
            deliver_to(station, supplier, midnight)


def _daily_path(station: PartyActivities, supplier: str, at: datetime) -> Path:
    folder = station.services.home.supplier_folder(supplier, SupplierFolder.REPORTS)
    return folder / f"Post-commissioning_{at:%Y%m%d}.csv"


def _write(station: PartyActivities, path: Path, sheet: Sheet) -> None:
    """Write a report as CSV, unless it has no rows."""
    if rows := list(sheet.rows):
        station.services.home.files.write(path, Sheet(sheet.columns, rows).as_csv())


def _months_before(moment: datetime, months: int) -> datetime:
    year, month = divmod(moment.year * 12 + moment.month - 1 - months, 12)
    return datetime(year, month + 1, min(moment.day, 28), tzinfo=UTC) + (moment - start_of(moment.date()))
