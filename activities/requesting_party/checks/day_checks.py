"""The checks that can go stale, and so are made on the day (MEHRS Table A.1, TMAD 5.12)."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from activities.requesting_party.checks.products import product_problems
from domain.devices import DeviceType, Requirement
from domain.groups import GROUPS
from domain.identifiers import supply_point_key
from domain.policy import Policy
from domain.reason_codes import REASONS
from domain.working_days import start_of
from schemas.migration_files.installation import Smets1Installation
from schemas.rpc.calls import SmsoHome
from schemas.user_files import authorisation_checks
from storage.reference import Lists
from storage.tables.requesting_party import Migration

UNMET = {
    Requirement.CONFIGURATION: "MA111",
    Requirement.DEBT: "MA519",
    Requirement.DEMAND_LIMIT: "MA520",
    Requirement.EVENTS: "MA521",
    Requirement.VERIFIED: "MA523",
    Requirement.PREPAYMENT: "MA524",
    Requirement.PROFILE: "MA525",
    Requirement.UTRN_LIMIT: "MA526",
    Requirement.NON_DISCONNECTION: "MA527",
    Requirement.CLOCK: "MA530",
}
"""The reason code for each requirement that an SMSO may report as unmet."""


def expiry(migration: Migration) -> datetime:
    """Return when the home's authorisation ends: with its Migration Week, or with its 'Migrate on' day.

    A 'Migrate on' date is the only day on which a home may be cut over (MAM 7.2.3).
    """
    if migration.has_fixed_day:
        return start_of(migration.day + timedelta(days=1))
    return start_of(migration.week + timedelta(days=7))


def has_expired(migration: Migration, now: datetime) -> bool:
    return now >= expiry(migration)


def is_out_of_contact(home: SmsoHome, policy: Policy, now: datetime) -> bool:
    return now - home.last_contact > policy.wan_contact_within


def pushes_readings(home: SmsoHome) -> bool:
    """Return whether the home sends half-hourly data, in a group where that bars a Dormant home (TMAD 4.24A)."""
    return GROUPS[home.group].one_supplier_to_a_file and home.sends_half_hourly_data


def changed_suppliers(migration: Migration, home: SmsoHome) -> Iterator[str]:
    """Yield a reason code for each meter that has changed supplier, or for a Dormant home that is no longer so."""
    if migration.dormant:
        yield from () if home.is_dormant else ("MA107",)
        return
    if migration.electricity_supplier not in (None, home.electricity_supplier):
        yield "MA104"
    if migration.gas_supplier not in (None, home.gas_supplier):
        yield "MA105"


def problems(migration: Migration, home: SmsoHome | None, lists: Lists, policy: Policy, now: datetime) -> Iterator[str]:
    """Yield the reason code of each check on the day that the home fails."""
    if has_expired(migration, now):
        yield "MA101"
    if migration.withdrawn:
        yield "MA531"
    if home is None:
        yield "MA102"
        return
    if moved := list(_moved_meters(migration, home)):
        yield from moved
        return
    yield from changed_suppliers(migration, home)
    yield from _unauthorised_meters(migration, home)
    yield from product_problems(home, lists)
    yield from map(UNMET.__getitem__, home.unmet)
    if migration.dormant and pushes_readings(home):
        yield "MA111"
    if is_out_of_contact(home, policy, now) and not migration.cut_over:  # A stranded hub cannot call its SMSO.
        yield "MA112"
    if home.updating:
        yield "MA114"
    if home.blocked:
        yield "MA117"


def missing_certificates(migration: Migration, site: Smets1Installation) -> Iterator[str]:
    """Yield a reason code for each certificate that a Dormant home's group needs and that it lacks (TMAD 4.32A)."""
    if migration.dormant and GROUPS[migration.group].one_supplier_to_a_file:
        if absent := [each.code for each in authorisation_checks.missing_certificates(migration.consents[0].row)]:
            yield from absent
        elif site.esme.supplier_certificates is None:  # They were two suppliers', which step 5.9.10 would refuse.
            yield "MA010"


def _moved_meters(migration: Migration, home: SmsoHome) -> Iterator[str]:
    """Yield a reason code for each booked meter that has gone or has another supply point, and for a missing hub."""
    has_own_code = migration.group in REASONS["MA522"].groups
    for kind, booked, now, code in (
        (DeviceType.ESME, migration.mpan, home.mpan, "MA102"),
        (DeviceType.GSME, migration.mprn, home.mprn, "MA103"),
    ):
        if booked and not (now and kind in home.devices):
            yield code
        elif booked and supply_point_key(booked) != supply_point_key(now or ""):
            yield "MA522" if has_own_code else code
    if not home.has_hub:
        yield "MA503"


def _unauthorised_meters(migration: Migration, home: SmsoHome) -> Iterator[str]:
    """Yield a reason code if the booking leaves out a meter that it must cover."""
    if migration.dormant:
        yield from ("MA108",) if home.has_gas and not migration.mprn else ()
    elif (home.electricity_supplier and not migration.electricity_supplier) or (
        home.has_gas and home.gas_supplier and not migration.gas_supplier
    ):
        yield "MA106"
