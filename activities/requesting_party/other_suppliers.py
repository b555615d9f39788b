"""Homes that have a second supplier: knowing who it is, and what each must be told (MAM 4 and 6, MEHRS 4.2)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date

from sqlalchemy import select
from sqlalchemy.orm import Session, defer

from domain.devices import DeviceType
from domain.explanations import OTHER_WEEK
from domain.working_days import cut_off
from schemas.migration_files.installation import Smets1Installation
from schemas.rpc.calls import SmsoHome
from schemas.tabular.sheets import Sheet
from storage.reference import Reference
from storage.tables.requesting_party import AuthorisationRecord, AuthorisedRow, Migration, State

_AUTHORISE = "The home's other supplier has authorised it for this week. Authorise it for the same week."
_MOVE = (
    "The home's other supplier has asked for this week, and was refused as you have authorised another. "
    "To agree, authorise it again for this week. It will then be asked to do the same."
)
_COLUMNS = ("CHF Device ID", "MPAN", "MPRN", "SMSO", "Migration Week", "Cut-off (UK time)", "Action")


def note_other_suppliers(pairs: Sequence[tuple[Migration, SmsoHome | None]], reference: Reference, day: date) -> None:
    """Record on each migration the supplier of any meter that its authorisation has left out.

    The SMSO knows an Active meter's supplier, and Registration Data a Dormant one's.
    """
    registrations = reference.registrations(migration.unauthorised_supply_point for migration, _ in pairs)
    for migration, home in pairs:
        if (point := migration.unauthorised_supply_point) is None:
            migration.other_supplier = None
            continue
        active = home and (home.gas_supplier if migration.electricity_supplier else home.electricity_supplier)
        registered = registrations.on(point, day)
        migration.other_supplier = active or (registered.supplier if registered else migration.other_supplier)


def split_site_notices(session: Session, file: AuthorisationRecord) -> dict[str, Sheet]:
    """Return a notice for each supplier that must act before a home in this file can be migrated.

    A supplier sees only its own supply point.
    """
    rows = defaultdict(list)
    for supplier, migration, week, action in _awaited(session, file):
        mpan = migration.mpan if migration.responsible_for(is_gas=False) == supplier else None
        mprn = migration.mprn if migration.responsible_for(is_gas=True) == supplier else None
        rows[supplier].append((migration.chf, mpan, mprn, migration.smso, week, cut_off(week), action))
    return {supplier: Sheet(_COLUMNS, own) for supplier, own in rows.items()}


def _awaited(session: Session, file: AuthorisationRecord) -> Iterator[tuple[str, Migration, date, str]]:
    """Yield the supplier, the migration, the week and the action for each split site that waits for a supplier."""
    row = AuthorisedRow
    waiting = select(Migration, row.week).join(row, row.chf == Migration.claim).options(defer(Migration.consents))
    waiting = waiting.where(row.authorisation == file.id, Migration.state == State.BOOKED).order_by(row.line)
    half_authorised = waiting.where(Migration.other_supplier.is_not(None), row.has_dormant_meter.is_not(True))
    for migration, _ in session.execute(half_authorised.where(row.migration == Migration.id)):
        if migration.other_supplier:
            yield migration.other_supplier, migration, migration.week, _AUTHORISE
    for migration, week in session.execute(half_authorised.where(row.note.startswith(OTHER_WEEK))):
        if week:
            yield migration.suppliers[0], migration, week, _MOVE


def without_supplier_certificates(site: Smets1Installation) -> dict[DeviceType, str]:
    """Return the IDs, by type, of the devices for which Table 6.3 sends no supplier's handover."""
    devices = (site.esme, site.gpf, site.gsme) if site.gsme else (site.esme,)
    return {each.detail.device_type: each.id for each in devices if each.supplier_certificates is None}


def handover_action(migration: Migration, supplier: str | None) -> str | None:
    """Say which handovers this supplier must send or, with no supplier, which anyone must. None means none."""
    own = [
        f"{kind} {device_id}"
        for kind, device_id in (migration.awaiting_handover or {}).items()
        if supplier in (None, migration.responsible_for(is_gas=kind is not DeviceType.ESME))
    ]
    if not own:
        return None
    return f"Send 6.21 (Request Handover Of DCC Controlled Device) with your certificates to: {', '.join(own)}"


def handover_notices(migration: Migration) -> Iterator[tuple[str, str]]:
    """Yield each supplier that must send 6.21 for a split or a mixed home, with the text of its notice.

    Dormant homes get none, as they come by the thousand and their suppliers have Report 6.
    """
    suppliers = dict.fromkeys(migration.responsible_for(is_gas=is_gas) for is_gas in (False, True))
    for supplier in () if migration.dormant else filter(None, suppliers):
        if action := handover_action(migration, supplier):
            story = f"The home with the hub {migration.chf} is commissioned, but without your certificates (MAM 6)."
            yield supplier, f"{story}\n{action}.\n"
