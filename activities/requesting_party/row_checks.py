"""The checks on each row of a Migration Authorisation (MEHRS Table 1)."""

from collections.abc import Iterator
from datetime import date, timedelta

from domain.devices import DeviceType
from domain.identifiers import supply_point_key
from schemas.authorisation import Row, Slot
from schemas.calls import SmsoHome, SmsoHomes
from storage.tables.requesting_party import Consent

_WEEK = timedelta(days=7)


class KnownHomes:
    """The homes that an SMSO has at a file's supply points."""

    def __init__(self, found: SmsoHomes) -> None:
        self._by_mpan = {supply_point_key(home.mpan): home for home in found.homes}
        self._by_mprn = {supply_point_key(home.mprn): home for home in found.homes if home.mprn}

    def of(self, row: Row) -> SmsoHome | None:
        return self.at_mpan(row) or self.at_mprn(row)

    def at_mpan(self, row: Row) -> SmsoHome | None:
        return self._by_mpan.get(supply_point_key(row.mpan)) if row.mpan else None

    def at_mprn(self, row: Row) -> SmsoHome | None:
        return self._by_mprn.get(supply_point_key(row.mprn)) if row.mprn else None


def problems_in_row(row: Row, today: date) -> Iterator[str]:
    """Those that need nothing but the file."""
    if not row.mpan and not row.mprn:
        yield "MA515"
    if (week := row.week) is None:
        yield "MA512"
    else:
        if week.weekday() != 0:
            yield "MA003"
        if today - week >= _WEEK:
            yield "MA004"
        if row.migrate_on and not timedelta(0) <= row.migrate_on - week < _WEEK:
            yield "MA005"
    if row.migrate_on and row.migrate_on <= today:
        yield "MA006"
    if any(not certificate.issuer for certificate in row.certificates.values()):
        yield "MA016"


def problems(consent: Consent, known: KnownHomes, today: date) -> Iterator[str]:
    row = consent.row
    yield from problems_in_row(row, today)
    if row.mpan and not known.at_mpan(row):
        yield "MA001"
    if row.mprn and not known.at_mprn(row):
        yield "MA002"
    elif row.mprn and known.at_mprn(row) is not known.of(row):
        yield "MA513"
    if home := known.of(row):
        yield from _dormant_problems(row, home) if consent.supplier is None else _active_problems(consent, home)


def foreign_payment_cards(home: SmsoHome) -> Iterator[str]:
    for kind, supplier, code in (
        (DeviceType.ESME, home.electricity_supplier, "MA516"),
        (DeviceType.GSME, home.gas_supplier, "MA517"),
    ):
        if supplier and home.payment_cards.get(kind, supplier) != supplier:
            yield code


def _active_problems(consent: Consent, home: SmsoHome) -> Iterator[str]:
    row = consent.row
    has_electricity, has_gas = home.electricity_supplier == consent.supplier, home.gas_supplier == consent.supplier
    if row.mpan and not has_electricity:
        yield "MA007"
    if row.mprn and not has_gas:
        yield "MA008"
    if has_electricity and has_gas and not (row.mpan and row.mprn):
        yield "MA009"
    yield from foreign_payment_cards(home)
    missing = [slot for slot in Slot if slot.is_supplier and not _is_given(row, slot)]
    if row.mpan and any(not slot.is_gas for slot in missing):
        yield "MA010"
    if row.mprn and any(slot.is_gas for slot in missing):
        yield "MA011"


def _dormant_problems(row: Row, home: SmsoHome) -> Iterator[str]:
    if home.electricity_supplier or home.gas_supplier:
        yield "MA012"
    if not row.mpan or (home.mprn and not row.mprn):
        yield "MA013"


def _is_given(row: Row, slot: Slot) -> bool:
    return slot in row.certificates and not row.certificates[slot].is_null
