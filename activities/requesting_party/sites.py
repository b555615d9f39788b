"""Describing a home for the MCF, from what its SMSO knows and what its suppliers have given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from domain.devices import DeviceType
from domain.groups import GROUPS
from domain.identifiers import NULL_CERTIFICATE_ID
from schemas.authorisation import Slot
from schemas.calls import SmsoHome
from schemas.installation import CertificateIdElement, Device, DeviceDetail, Installation
from storage.reference import Lists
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
    site: Installation
    commissioned_by_dcc: bool
    kind: str
    """Homes share an MCF only if this is the same, so no supplier is sent another's homes (TMAD 6.4, 9.3)."""


def draft(home: SmsoHome, consents: Sequence[Consent], lists: Lists) -> Draft:
    site = _describe(home, consents, with_suppliers=True)
    one_party = len(lists.supplier_parties(site)) == 1
    if GROUPS[home.group].rising_counters and not one_party:
        # Step 5.9.10 would refuse the whole file. With Null Certificate IDs it passes, and TMAD 5.8 allows them.
        site = _describe(home, consents, with_suppliers=False)
    all_active = home.electricity_supplier and (home.gas_supplier or not home.mprn)
    by_dcc = not (all_active and one_party) or any(each.commissioned_by_dcc for each in consents)  # TMAD 5.8
    parties = sorted(lists.supplier_parties(site), key=str) if GROUPS[home.group].rising_counters else []
    return Draft(site, by_dcc, " ".join(map(str, (home.group, by_dcc, *lists.suppliers_of([site]), "/", *parties))))


def _describe(home: SmsoHome, consents: Sequence[Consent], *, with_suppliers: bool) -> Installation:
    parts: dict[DeviceType, dict[str, Any]] = {kind: {} for kind in DeviceType}
    parts[DeviceType.ESME] |= {"mpan": home.mpan, "esme_variant": "A"}
    parts[DeviceType.GSME] |= {"mprn": home.mprn}
    for slot, (kind, name) in _PLACES.items():
        rows = (each.row for each in consents if (each.row.mprn if slot.is_gas else each.row.mpan))
        given = next((row.certificates.get(slot) for row in rows), None)
        wanted = given if with_suppliers or not slot.is_supplier else None
        parts[kind][name] = CertificateIdElement.of(wanted or NULL_CERTIFICATE_ID)
    return Installation(
        **{
            kind.lower(): Device(id=device.id, detail=DeviceDetail.of(device.model), **parts[kind])
            for kind, device in home.devices.items()
        }
    )
