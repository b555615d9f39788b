"""What the sandbox's suppliers do: authorise their homes, and register their supply points."""

import math
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import NamedTuple

from devices.emulator.state import EmulatedHome
from domain.groups import GROUPS
from domain.identifiers import CertificateId
from sandbox.catalogue import DCC, DISTRIBUTOR, GAS_SUPPLIER, RIVAL, SUPPLIER, TRANSPORTER
from sandbox.scenario import Case
from schemas.authorisation import Row, Slot
from schemas.reference import PartyId, Registration

Certificates = Mapping[str, tuple[CertificateId, CertificateId]]
"""Each organisation's critical and non-critical certificate, by its Signifier."""

_LONG_AGO = date(2015, 1, 1)


class Sender(NamedTuple):
    """Rows go in one file if this is the same."""

    smso: str
    user_id: str
    commissioned_by_dcc: bool


def owner(case: Case, slot: Slot) -> PartyId:
    if not slot.is_supplier:
        return TRANSPORTER if slot.is_gas else DISTRIBUTOR
    return GAS_SUPPLIER if slot.is_gas and case.status == "split" else SUPPLIER


def rows(
    home: EmulatedHome, case: Case, week: date, certificates: Certificates, own: Mapping[Slot, CertificateId]
) -> Iterator[tuple[Sender, Row]]:
    account = home.account

    def row(by: PartyId, *, electricity: bool, gas: bool) -> tuple[Sender, Row]:
        # The DCC has no Supplier Certificate IDs for a Dormant home, except where TMAD 4.32A demands them.
        with_supplier = by is not DCC or GROUPS[home.group].rising_counters
        slots = [
            slot for slot in Slot if (gas if slot.is_gas else electricity) and (with_supplier or not slot.is_supplier)
        ]
        given = {
            slot: own.get(slot) or certificates[owner(case, slot).signifier]["Non-Critical" in slot] for slot in slots
        }
        return Sender(account.smso, by.user_id, case.commissioned_by == "dcc"), Row(
            mpan=account.mpan if electricity else None,
            mprn=account.mprn if gas else None,
            migration_week=week,
            priority=case.priority,
            certificates=given,
        )

    whole = case.status in ("active", "dormant")
    yield row(DCC if case.status == "dormant" else SUPPLIER, electricity=True, gas=whole and bool(account.mprn))
    if case.status == "split" and not case.faults.second_supplier_silent:
        yield row(GAS_SUPPLIER, electricity=False, gas=True)


def registrations(home: EmulatedHome, case: Case, day: date) -> Iterator[Registration]:
    yield _electricity(home, SUPPLIER, _LONG_AGO)
    if (notice := case.faults.supplier_changes_in) is not None:
        yield switch(home, day + timedelta(days=math.ceil(notice / timedelta(days=1))))
    if home.account.mprn:
        supplier = owner(case, Slot.GSME_SUPPLIER_CRITICAL).signifier
        yield Registration(
            mpxn=home.account.mprn, effective_from=_LONG_AGO, supplier=supplier, network_operator=TRANSPORTER.signifier
        )


def switch(home: EmulatedHome, day: date) -> Registration:
    return _electricity(home, RIVAL, day)


def _electricity(home: EmulatedHome, supplier: PartyId, day: date) -> Registration:
    return Registration(
        mpxn=home.account.mpan, effective_from=day, supplier=supplier.signifier, network_operator=DISTRIBUTOR.signifier
    )
