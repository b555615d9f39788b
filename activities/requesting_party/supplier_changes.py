"""Keeping a booked Dormant home's suppliers in step with Registration Data (TMAD 4.30)."""

from collections.abc import Iterable
from datetime import date, datetime

from activities.requesting_party.context import RequestingPartyContext
from storage.reference import Registrations
from storage.tables.requesting_party import Migration, State


def follow_dormant_suppliers(context: RequestingPartyContext, migrations: Iterable[Migration], now: datetime) -> None:
    """Bring up to date the suppliers of those of these homes that are Dormant and still booked."""
    waiting = [each for each in migrations if each.dormant and each.state is State.BOOKED]
    registrations = context.reference.registrations(mpxn for each in waiting for mpxn in (each.mpan, each.mprn))
    for each in waiting:
        follow_suppliers(each, registrations, now.date())


def follow_suppliers(migration: Migration, registrations: Registrations, today: date) -> bool:
    """Give a Dormant home the suppliers that are registered today, and return whether either has changed.

    The certificates of a supplier that has lost its meter are dropped (TMAD 4.30).
    """
    before = migration.electricity_supplier, migration.gas_supplier
    electricity, gas = (
        row.supplier if row else None
        for row in (registrations.on(each, today) for each in (migration.mpan, migration.mprn))
    )
    if (electricity, gas) == before:
        return False
    [consent], unchanged = migration.consents, {False: electricity == before[0], True: gas == before[1]}
    kept = {slot: each for slot, each in consent.row.certificates.items() if unchanged[slot.is_gas]}
    migration.consents = (consent.model_copy(update={"row": consent.row.model_copy(update={"certificates": kept})}),)
    migration.electricity_supplier, migration.gas_supplier = electricity, gas
    return True
