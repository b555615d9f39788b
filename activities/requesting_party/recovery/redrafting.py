"""Describing a home afresh for the MCF of its recovery. Weeks may have passed since it was authorised."""

from datetime import datetime

from activities.requesting_party.checks import sites
from domain.groups import GROUPS
from domain.identifiers import CertificateId
from domain.policy import Policy
from domain.working_days import add_working_days
from schemas.rpc.smso_records import SmsoHome
from schemas.user_files.row_reader import Slot
from security.certificates import CertificateError
from storage.reference import Lists, Reference
from storage.tables.requesting_party import Migration


def redraft(migration: Migration, home: SmsoHome | None, reference: Reference, policy: Policy, now: datetime) -> None:
    """Bring a migration's MCF entry and its suppliers up to date.

    Certificates that Table 5.10 would now refuse are left out, and the supplier is told to send 6.21 instead.
    """
    lists, today = reference.lists(), now.date()
    usable = home if home and home.has_hub and not home.flaw else None
    if (site := migration.site) is None:  # A restore has lost it.
        assert usable
        distributor = sites.distributors(reference, [usable], today).get(usable.chf)
        site = sites.draft(usable, migration.consents, lists, distributor).site
    registrations = reference.registrations([migration.mpan, migration.mprn])
    no_change_until = add_working_days(today, policy.supplier_change_working_days)
    given, stale = sites.certificates_of(site), set()
    for slot, certificate in given.items():
        mpxn = migration.mprn if slot.is_gas else migration.mpan
        registered = registrations.on(mpxn, today)
        rightful = getattr(registered, "supplier" if slot.is_supplier else "network_operator", None)
        is_changing = slot.is_supplier and registrations.supplier_changes(mpxn, today, no_change_until)
        if is_changing or not _is_valid_and_of(certificate, rightful, lists, now):
            stale.add(_owner(slot))
    if GROUPS[migration.group].one_supplier_to_a_file and any(is_supplier for is_supplier, _ in stale):
        stale |= {(True, False), (True, True)}  # Step 5.9.10 would take null and real ones for two suppliers'.
    kept = {slot: each for slot, each in given.items() if _owner(slot) not in stale}
    migration.site = sites.describe(usable, kept) if usable else sites.with_certificates(site, kept)
    migration.commissioned_by_dcc |= any(is_supplier for is_supplier, _ in stale)
    migration.kind = sites.kind_of(migration.site, migration.group, migration.commissioned_by_dcc, lists)
    if migration.electricity_supplier and (electricity := registrations.on(migration.mpan, today)):
        migration.electricity_supplier = electricity.supplier
    if migration.gas_supplier and (gas := registrations.on(migration.mprn, today)):
        migration.gas_supplier = gas.supplier


def _owner(slot: Slot) -> tuple[bool, bool]:
    """Return a key for whose certificate the slot holds. One party's certificates for one fuel stand or fall
    together.
    """
    return slot.is_supplier, slot.is_gas


def _is_valid_and_of(certificate: CertificateId, signifier: str | None, lists: Lists, now: datetime) -> bool:
    """Return whether the certificate is valid now, and belongs to the party with this Signifier."""
    try:
        lists.repository.confirm_validity(lists.repository.get(certificate), now)
    except CertificateError:
        return False
    party = lists.party_of(certificate)
    return party is not None and party.signifier == signifier
