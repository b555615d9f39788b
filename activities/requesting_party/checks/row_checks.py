"""The checks on each row of a Migration Authorisation (MEHRS Table 1)."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from activities.requesting_party.checks.day_checks import is_out_of_contact
from activities.requesting_party.checks.products import or_flaw, product_problems
from domain.devices import DeviceType, Network
from domain.explanations import WRONG_RECORD
from domain.groups import GROUPS, usual_group
from domain.identifiers import supply_point_key
from domain.policy import Policy
from domain.reason_codes import Verdict, lowest, reason_code
from domain.working_days import cut_off
from schemas.rpc.calls import SmsoHome, SmsoHomes
from schemas.user_files.authorisation import AuthorisationFile, Row
from schemas.user_files.authorisation_checks import breaches
from schemas.user_files.row_reader import Certificates, Problem
from storage.reference import Lists
from storage.tables.requesting_party import Consent


class KnownHomes:
    """The homes that an SMSO has at some supply points."""

    def __init__(self, found: SmsoHomes) -> None:
        self._by_mpan: dict[str, list[SmsoHome]] = defaultdict(list)
        self._by_mprn: dict[str, list[SmsoHome]] = defaultdict(list)
        for home in found.homes:
            if DeviceType.ESME in home.devices or home.unreadable:
                self._by_mpan[supply_point_key(home.mpan)].append(home)
            if home.mprn and (home.has_gas or home.flaw):
                self._by_mprn[supply_point_key(home.mprn)].append(home)

    def of(self, row: Row) -> SmsoHome | None:
        """Return the home at the row's MPAN or, failing that, at its MPRN."""
        return self.at_mpan(row) or self.at_mprn(row)

    def at_mpan(self, row: Row) -> SmsoHome | None:
        return self._the_one(row, self._with_mpan(row))

    def at_mprn(self, row: Row) -> SmsoHome | None:
        return self._the_one(row, self._with_mprn(row))

    def ambiguity(self, row: Row) -> str | None:
        """Return "MPAN" or "MPRN" if the SMSO has that at two homes, and the row does not tell them apart."""
        if self._with_mpan(row) and not self.at_mpan(row):
            return "MPAN"
        return "MPRN" if self._with_mprn(row) and not self.at_mprn(row) else None

    def _with_mpan(self, row: Row) -> list[SmsoHome]:
        return self._by_mpan.get(supply_point_key(row.mpan), []) if row.mpan else []

    def _with_mprn(self, row: Row) -> list[SmsoHome]:
        return self._by_mprn.get(supply_point_key(row.mprn), []) if row.mprn else []

    def _the_one(self, row: Row, homes: list[SmsoHome]) -> SmsoHome | None:
        """Return the only one of these homes or, of several, the only one that has both of the row's supply points."""
        if len(homes) > 1:
            homes = [each for each in self._with_mpan(row) if each in self._with_mprn(row)]
        return homes[0] if len(homes) == 1 else None


@dataclass(frozen=True)
class JudgedRow:
    """One row of an authorisation, with its home if that was found, and why it is refused if it is."""

    consent: Consent
    home: SmsoHome | None
    refusal: Verdict | None


def foreign_payment_cards(home: SmsoHome) -> Iterator[str]:
    """Yield a reason code for each meter whose payment card is not its supplier's."""
    for kind, supplier, code in (
        (DeviceType.ESME, home.electricity_supplier, "MA516"),
        (DeviceType.GSME, home.gas_supplier, "MA517"),
    ):
        if supplier and home.payment_cards.get(kind, supplier) != supplier:
            yield code


def foreign_certificate(
    certificates: Certificates, electricity: str | None, gas: str | None, lists: Lists
) -> Verdict | None:
    """Return a refusal if one of the supplier certificates belongs to another supplier than its meter's.

    A home's files go to the supplier that its certificates name, so they may name no other (TMAD 9.3).
    """
    for slot, certificate in certificates.items():
        supplier, owner = gas if slot.is_gas else electricity, lists.party_of(certificate)
        if supplier and slot.is_supplier and owner and owner.role == "supplier" and owner.signifier != supplier:
            return Verdict("MA011" if slot.is_gas else "MA010", f"The {slot} is another supplier's")
    return None


def unfit(home: SmsoHome) -> Iterator[str]:
    """Yield a reason code for each thing that bars a home, whoever authorises it."""
    if home.blocked:
        yield "MA017"
    if not home.has_hub:
        yield "MA503"
    if DeviceType.ESME not in home.devices:
        yield "MA509"


@dataclass(frozen=True)
class Judge:
    """The checker of one authorisation's rows. Call it with a row and the SMSO's homes."""

    file: AuthorisationFile
    supplier: str
    lists: Lists
    policy: Policy
    received: datetime
    unreadable: Mapping[int, Problem]
    """The problem of each row that could not be read, by its line."""

    def __call__(self, row: Row, known: KnownHomes) -> JudgedRow:
        home = known.of(row)
        consent = Consent(
            supplier=self.supplier,
            gas_supplier=home.gas_supplier if home and self._speaks_for_gas_supplier(row, home) else None,
            commissioned_by_dcc=self.file.commissioned_by_dcc,
            row=row,
        )
        group = home.group if home else usual_group(self.file.smso)
        if problem := self.unreadable.get(row.line):
            cause = ": ".join(filter(None, (problem.field, problem.message.rstrip("."))))
            return JudgedRow(consent, None, Verdict(reason_code("MA999", group), cause))
        verdict = or_flaw(lowest(self._problems(consent, known), group), home)
        if verdict and (field := known.ambiguity(row)):
            verdict = verdict._replace(cause=f"{WRONG_RECORD}s, two homes have this {field}")
        if home and not verdict:
            gas_supplier = consent.gas_supplier or self.supplier
            verdict = foreign_certificate(
                row.certificates, self.supplier if row.mpan else None, gas_supplier if row.mprn else None, self.lists
            )
        return JudgedRow(consent, home if home and home.is_identified else None, verdict)

    def _speaks_for_gas_supplier(self, row: Row, home: SmsoHome) -> bool:
        """Return whether the row also authorises the gas meter of an Affiliate (TMAD 4.38)."""
        is_other = home.gas_supplier != self.supplier and not GROUPS[home.group].one_supplier_to_a_file
        return bool(row.mpan and row.mprn and is_other and self.lists.are_affiliates(self.supplier, home.gas_supplier))

    def _problems(self, consent: Consent, known: KnownHomes) -> Iterator[str]:
        """Yield the reason code of each check that the row fails."""
        row = consent.row
        yield from (each.code for each in breaches(row, self.received.date()))
        if self.policy.late_files == "refuse" and row.week and self.received > cut_off(row.week):
            yield "MA511"
        if row.mpan and not known.at_mpan(row):
            yield "MA001"
        if row.mprn and not known.at_mprn(row):
            yield "MA002"
        elif row.mprn and known.at_mprn(row) is not known.of(row):
            yield "MA513"
        if home := known.of(row):
            yield from self._suppliers_problems(consent, home)
            yield from foreign_payment_cards(home)
            yield from unfit(home)
            yield from self._readiness_problems(home)

    def _readiness_problems(self, home: SmsoHome) -> Iterator[str]:
        """Yield reason codes for a hub that is out of contact, and for its products. Both are checked again on the day.

        Table 1 checks the products only for group DA. They are checked for a silent hub too, as the lowest code wins.
        """
        if home.network is Network.DCC:
            return
        is_silent = is_out_of_contact(home, self.policy, self.received)
        if is_silent:
            yield "MA112"
        if is_silent or GROUPS[home.group].checked_before_mcf:
            yield from product_problems(home, self.lists, once_upgraded=True)

    def _suppliers_problems(self, consent: Consent, home: SmsoHome) -> Iterator[str]:
        """Yield reason codes for a meter that is not this supplier's, and for a row with only one of its two meters."""
        row = consent.row
        has_electricity = home.electricity_supplier == self.supplier and DeviceType.ESME in home.devices
        has_gas = home.gas_supplier == self.supplier and home.has_gas
        if row.mpan and not has_electricity:
            yield "MA007"
        if row.mprn and not (has_gas or consent.gas_supplier):
            yield "MA008"
        if has_electricity and has_gas and not (row.mpan and row.mprn):
            yield (
                "MA018" if {supply_point_key(home.mpan), supply_point_key(home.mprn or "")} <= self._alone else "MA009"
            )

    @cached_property
    def _alone(self) -> set[str]:
        """The supply points that have a row to themselves."""
        return {supply_point_key(row.mpan or row.mprn or "") for row in self.file.rows if not (row.mpan and row.mprn)}
