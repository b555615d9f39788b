"""The checks that can go stale, and so are made on the day (MEHRS Table A.1, TMAD 5.12)."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from domain.devices import CERTIFIED_TYPES, DeviceType
from domain.policy import Policy
from schemas.calls import SmsoHome
from storage.reference import Lists
from storage.tables.requesting_party import Migration

_NOT_CERTIFIED = {
    DeviceType.CHF: "MA506",
    DeviceType.ESME: "MA507",
    DeviceType.GSME: "MA508",
    DeviceType.PPMID: "MA518",
}


def has_expired(migration: Migration, now: datetime) -> bool:
    return now.date() >= migration.week + timedelta(days=7)


def is_out_of_contact(home: SmsoHome, policy: Policy, now: datetime) -> bool:
    return now - home.last_contact > policy.wan_contact_within


def changed_suppliers(migration: Migration, home: SmsoHome) -> Iterator[str]:
    for consent in migration.consents:
        if consent.row.mpan and consent.supplier != home.electricity_supplier:
            yield "MA104"
        if consent.row.mprn and consent.supplier != home.gas_supplier:
            yield "MA105"


def problems(migration: Migration, home: SmsoHome | None, lists: Lists, policy: Policy, now: datetime) -> Iterator[str]:
    if has_expired(migration, now):
        yield "MA101"
    if home is None:
        yield "MA102"
        return
    yield from changed_suppliers(migration, home)
    if {home.electricity_supplier, home.gas_supplier} - {None} - {each.supplier for each in migration.consents}:
        yield "MA106"
    models = {kind: device.model for kind, device in home.devices.items() if kind in CERTIFIED_TYPES}
    yield from (_NOT_CERTIFIED[kind] for kind, model in models.items() if model not in lists.certified)
    if (home.group, frozenset(models.values())) not in lists.eligible:
        yield "MA110"
    if not home.configured:
        yield "MA111"
    if is_out_of_contact(home, policy, now) and not migration.cut_over:  # A stranded hub cannot call its SMSO.
        yield "MA112"
