"""The checks of TMAD Table 5.10. Every check is made, so a home may fail many."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, field
from datetime import date, datetime

from domain.checks import NO_DATA, FailedCheck, SupportingData, Table
from domain.devices import DeviceType
from domain.groups import GroupId
from domain.identifiers import CertificateId
from domain.parties import Role
from schemas.migration_files.installation import CertificatePair, Device, Smets1Installation
from security.certificates import CertificateError
from storage.reference import Lists, Registrations

_ROLES = {"supplier": Role.SUPPLIER, "network": Role.NETWORK_OPERATOR}

Breaches = Iterator[SupportingData]


@dataclass(frozen=True, kw_only=True)
class Facts:
    """The facts that one MCF is checked against."""

    group: GroupId
    now: datetime
    no_change_until: date
    lists: Lists
    registrations: Registrations
    inventory: Set[str]
    _validity: dict[CertificateId, bool] = field(default_factory=dict)

    def is_valid(self, identifier: CertificateId) -> bool:
        if identifier not in self._validity:
            repository = self.lists.repository
            try:
                repository.confirm_validity(repository.get(identifier), self.now)
                self._validity[identifier] = True
            except CertificateError:
                self._validity[identifier] = False
        return self._validity[identifier]

    def party(self, identifier: CertificateId, role: str, usage: str = "digital_signature") -> str | None:
        """Return the Signifier of the party that a certificate names.

        A certificate of another role or key usage gives the null ID, and so names nobody (TMAD 2.1).
        """
        certificate, party = self.lists.repository.find(identifier), self.lists.party_of(identifier)
        if certificate and party and party.role == role and usage in certificate.usage:
            return party.signifier if self.lists.repository.role_of(certificate) is _ROLES[role] else None
        return None

    def parties(self, pair: Sequence[CertificateId], role: str) -> set[str | None]:
        """Return the parties that a signing certificate and a key agreement certificate name."""
        return {self.party(pair[0], role), self.party(pair[1], role, "key_agreement")}


def _invalid(device: Device | None, facts: Facts) -> Breaches:
    """Yield a breach for each of the device's certificates that is neither null nor valid."""
    for certificate in device.certificates if device else ():
        if not certificate.is_null and not facts.is_valid(certificate):
            yield SupportingData(certificates=(certificate,))


def _not_one_party(pair: CertificatePair | None, role: str, facts: Facts) -> Breaches:
    """Yield a breach unless both certificates, if there are any, name the same party in this role."""
    if pair and (len(parties := facts.parties(pair, role)) > 1 or None in parties):
        yield SupportingData(certificates=pair)


def _not_registered(pair: CertificatePair | None, role: str, meter: Device | None, facts: Facts) -> Breaches:
    """Yield a breach unless the first certificate, if there is one, names the meter's registered party in this role."""
    if pair:
        row = facts.registrations.on(meter.mpxn if meter else None, facts.now.date())
        if row is None or facts.party(pair[0], role) != (row.supplier if role == "supplier" else row.network_operator):
            yield SupportingData(certificates=pair[:1])


def _changing(meter: Device | None, facts: Facts) -> Breaches:
    """Yield a breach if the meter has supplier certificates, and is about to change supplier."""
    today = facts.now.date()
    if (
        meter
        and meter.supplier_certificates
        and facts.registrations.supplier_changes(meter.mpxn, today, facts.no_change_until)
    ):
        yield NO_DATA


TABLE_5_10: Table[[Smets1Installation, Facts]] = Table("5.10")


@TABLE_5_10.row("5.10.1")
def each_model_is_on_the_central_products_list(site: Smets1Installation, facts: Facts) -> Breaches:
    for kind, device in site.certified_devices.items():
        if device.model not in facts.lists.certified or device.model.device_type is not kind:
            yield SupportingData(device_id=device.id)


@TABLE_5_10.row("5.10.2")
def each_model_is_allowed_in_the_group(site: Smets1Installation, facts: Facts) -> Breaches:
    for device in site.certified_devices.values():
        if (facts.group, device.model) not in facts.lists.group_models:
            yield SupportingData(device_id=device.id)


@TABLE_5_10.row("5.10.3")
def the_models_are_an_eligible_combination(site: Smets1Installation, facts: Facts) -> Breaches:
    if (facts.group, frozenset(device.model for device in site.certified_devices.values())) not in facts.lists.eligible:
        yield NO_DATA


@TABLE_5_10.row("5.10.4")
def each_device_is_new_to_the_inventory(site: Smets1Installation, facts: Facts) -> Breaches:
    for device in site.devices.values():
        if device.id in facts.inventory:
            yield SupportingData(device_id=device.id)


@TABLE_5_10.row("5.10.5")
def the_esme_has_valid_certificates(site: Smets1Installation, facts: Facts) -> Breaches:
    return _invalid(site.esme, facts)


@TABLE_5_10.row("5.10.6")
def the_gpf_has_valid_certificates(site: Smets1Installation, facts: Facts) -> Breaches:
    return _invalid(site.gpf, facts)


@TABLE_5_10.row("5.10.7")
def the_gsme_has_valid_certificates(site: Smets1Installation, facts: Facts) -> Breaches:
    return _invalid(site.gsme, facts)


@TABLE_5_10.row("5.10.8")
def the_esme_certificates_name_one_supplier(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_one_party(site.esme.supplier_certificates, "supplier", facts)


@TABLE_5_10.row("5.10.9")
def the_esme_supplier_is_the_registered_one(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_registered(site.esme.supplier_certificates, "supplier", site.esme, facts)


@TABLE_5_10.row("5.10.10")
def no_change_of_electricity_supplier_is_due(site: Smets1Installation, facts: Facts) -> Breaches:
    return _changing(site.esme, facts)


@TABLE_5_10.row("5.10.11")
def the_esme_certificates_name_one_network_operator(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_one_party(site.esme.network_certificates, "network", facts)


@TABLE_5_10.row("5.10.12")
def the_electricity_distributor_is_the_registered_one(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_registered(site.esme.network_certificates, "network", site.esme, facts)


@TABLE_5_10.row("5.10.13")
def the_gsme_and_gpf_certificates_name_one_supplier(site: Smets1Installation, facts: Facts) -> Breaches:
    if site.gsme and (meter := site.gsme.supplier_certificates):
        supplier = facts.party(meter[0], "supplier")
        for pair in (meter, tuple(site.gpf.certificates[:2])):
            if supplier is None or facts.parties(pair, "supplier") != {supplier}:
                yield SupportingData(certificates=pair)
                return


@TABLE_5_10.row("5.10.14")
def the_gas_supplier_is_the_registered_one(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_registered(site.gsme.supplier_certificates if site.gsme else None, "supplier", site.gsme, facts)


@TABLE_5_10.row("5.10.15")
def no_change_of_gas_supplier_is_due(site: Smets1Installation, facts: Facts) -> Breaches:
    return _changing(site.gsme, facts)


@TABLE_5_10.row("5.10.16")
def the_gpf_certificates_name_one_network_operator(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_one_party(site.gpf.network_certificates, "network", facts)


@TABLE_5_10.row("5.10.17")
def the_gas_transporter_is_the_registered_one(site: Smets1Installation, facts: Facts) -> Breaches:
    return _not_registered(site.gpf.network_certificates, "network", site.gsme, facts)


@TABLE_5_10.row("5.10.18")
def the_ihd_and_cad_have_their_own_device_types(site: Smets1Installation, facts: Facts) -> Breaches:
    for kind in (DeviceType.IHD, DeviceType.CAD):
        if (device := site.devices.get(kind)) and device.detail.device_type is not kind:
            yield SupportingData(device_id=device.id)


def validate(site: Smets1Installation, facts: Facts) -> list[FailedCheck]:
    """Return every check of Table 5.10 that the home fails."""
    return [failed for row in TABLE_5_10 for failed in row(site, facts)]
