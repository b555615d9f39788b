"""Describing a home for the MCF, from what its SMSO knows and what its suppliers have given."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from domain.devices import DeviceType
from domain.groups import GROUPS, GroupId
from domain.identifiers import NULL_CERTIFICATE_ID, CertificateId
from schemas.migration_files.installation import CertificateIdElement, Device, DeviceDetail, Smets1Installation
from schemas.rpc.calls import SmsoHome
from schemas.user_files.row_reader import Certificates, Slot
from storage.reference import Lists, Reference
from storage.tables.requesting_party import Consent

_PLACES = {
    Slot.ESME_SUPPLIER_CRITICAL: (DeviceType.ESME, "critical_supplier"),
    Slot.ESME_SUPPLIER_NON_CRITICAL: (DeviceType.ESME, "non_critical_supplier"),
    Slot.ESME_NETWORK_CRITICAL: (DeviceType.ESME, "critical_network"),
    Slot.ESME_NETWORK_NON_CRITICAL: (DeviceType.ESME, "non_critical_network"),
    Slot.GPF_SUPPLIER_CRITICAL: (DeviceType.GPF, "critical_supplier"),
    Slot.GPF_SUPPLIER_NON_CRITICAL: (DeviceType.GPF, "non_critical_supplier"),
    Slot.GPF_NETWORK_CRITICAL: (DeviceType.GPF, "critical_network"),
    Slot.GPF_NETWORK_NON_CRITICAL: (DeviceType.GPF, "non_critical_network"),
    Slot.GSME_SUPPLIER_CRITICAL: (DeviceType.GSME, "critical_supplier"),
    Slot.GSME_SUPPLIER_NON_CRITICAL: (DeviceType.GSME, "non_critical_supplier"),
}


@dataclass(frozen=True)
class Draft:
    """A home's entry for an MCF, with what decides which MCF it may go in."""

    site: Smets1Installation
    commissioned_by_dcc: bool
    kind: str
    """The key that homes must have in common to share an MCF, so no supplier is sent another's (TMAD 6.4, 9.3)."""


def distributors(reference: Reference, homes: Iterable[SmsoHome], day: date) -> dict[str, str]:
    """Return each hub's Electricity Distributor, where its MPAN is registered."""
    mpans = {home.chf: home.mpan for home in homes}
    registrations = reference.registrations(mpans.values())
    return {chf: row.network_operator for chf, mpan in mpans.items() if (row := registrations.on(mpan, day))}


def draft(home: SmsoHome, consents: Sequence[Consent], lists: Lists, distributor: str | None = None) -> Draft:
    """Describe a home for the MCF with its suppliers' certificates, and decide whether the DCC commissions it."""
    group = GROUPS[home.group]
    certificates = _defaults(home, lists, distributor) | {
        slot: certificate
        for row in (each.row for each in consents)
        for slot, certificate in row.certificates.items()
        if (row.mprn if slot.is_gas else row.mpan) and not certificate.is_null
    }
    site = describe(home, certificates)
    first, *others = lists.supplier_parties(site)
    if group.one_supplier_to_a_file and others:
        # Step 5.9.10 would refuse the whole file. With Null Certificate IDs it passes, and TMAD 5.8 allows them.
        site = describe(home, {slot: each for slot, each in certificates.items() if not slot.is_supplier})
    as_one = not others or (not group.one_supplier_to_a_file and all(lists.are_affiliates(first, o) for o in others))
    wish = next((each for each in consents if each.row.mpan), consents[0]).commissioned_by_dcc  # TMAD 4.35(c)
    by_dcc = wish or not (home.is_all_active and as_one)  # TMAD 5.8
    return Draft(site, by_dcc, kind_of(site, home.group, by_dcc, lists))


def kind_of(site: Smets1Installation, group: GroupId, by_dcc: bool, lists: Lists) -> str:
    """Return the key that homes must have in common to share an MCF."""
    parties = sorted(lists.supplier_parties(site), key=str) if GROUPS[group].one_supplier_to_a_file else []
    return " ".join(map(str, (group, by_dcc, *lists.suppliers_of([site]), "/", *parties)))


def certificates_of(site: Smets1Installation) -> Certificates:
    """Return the home's certificates by slot, leaving out those that are null."""
    elements = {slot: getattr(site.devices.get(kind), name, None) for slot, (kind, name) in _PLACES.items()}
    return {slot: each.id for slot, each in elements.items() if each and not each.id.is_null}


def with_certificates(site: Smets1Installation, certificates: Certificates) -> Smets1Installation:
    """Return a copy of the home's entry with these certificates, and with null ones in all other slots."""
    devices = site.devices
    for slot, (kind, name) in _PLACES.items():
        if kind in devices:
            element = CertificateIdElement.of(certificates.get(slot, NULL_CERTIFICATE_ID))
            devices[kind] = devices[kind].model_copy(update={name: element})
    return Smets1Installation(**{kind.lower(): device for kind, device in devices.items()})


def _defaults(home: SmsoHome, lists: Lists, distributor: str | None) -> Certificates:
    """Return the certificates that the distributor has notified, for an ESME that is given none (TMAD 4.48).

    That clause leaves out a Dormant ESME that shares its home with an Active GSME.
    """
    notified = lists.distributor_certificates.get(distributor or "")
    if notified is None or (home.gas_supplier and not home.electricity_supplier):
        return {}
    return {
        Slot.ESME_NETWORK_CRITICAL: CertificateId(serial=notified.critical_serial, issuer=notified.critical_issuer),
        Slot.ESME_NETWORK_NON_CRITICAL: CertificateId(
            serial=notified.non_critical_serial, issuer=notified.non_critical_issuer
        ),
    }


def describe(home: SmsoHome, certificates: Certificates) -> Smets1Installation:
    """Make a home's entry for the MCF from the SMSO's record and these certificates."""
    parts: dict[DeviceType, dict[str, Any]] = {kind: {} for kind in DeviceType}
    parts[DeviceType.ESME] |= {"mpan": home.mpan, "esme_variant": "A"}
    parts[DeviceType.GSME] |= {"mprn": home.mprn}
    devices = {
        kind.lower(): Device(id=device.id, detail=DeviceDetail.of(device.model), **parts[kind])
        for kind, device in home.devices.items()
        if kind is not DeviceType.GSME or home.mprn
    }
    return with_certificates(Smets1Installation(**devices), certificates)
