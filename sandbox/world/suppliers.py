"""What the sandbox's suppliers do: authorise their homes, and register their supply points."""

import math
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import NamedTuple

from devices.emulator.state import EmulatedHome
from domain.groups import GROUPS
from domain.identifiers import CertificateId
from sandbox.scenario import Case
from sandbox.world.catalogue import DISTRIBUTOR, GAS_SUPPLIER, RIVAL, SUPPLIER, TRANSPORTER
from schemas.user_files.authorisation import Row
from schemas.user_files.reference import PartyId, Registration
from schemas.user_files.row_reader import Slot

Certificates = Mapping[str, tuple[CertificateId, CertificateId]]
"""Each organisation's critical and non-critical certificate, by its Signifier."""

LONG_AGO = date(2012, 1, 1)


class Sender(NamedTuple):
    """The header of an authorisation. Rows that have the same one go in one file."""

    smso: str
    user_id: str
    commissioned_by_dcc: bool


def owner(case: Case, slot: Slot) -> PartyId:
    """Return the organisation whose certificate goes in this slot, for a home of this case."""
    if not slot.is_supplier:
        return TRANSPORTER if slot.is_gas else DISTRIBUTOR
    return GAS_SUPPLIER if slot.is_gas and case.status == "split" else SUPPLIER


def rows(
    home: EmulatedHome, case: Case, week: date, certificates: Certificates, own: Mapping[Slot, CertificateId]
) -> Iterator[tuple[Sender, Row]]:
    """Yield the row with which each of a home's suppliers authorises it, and the header of that row's file.

    For a Dormant home, the row holds what its supplier would say in a reply.
    """
    account = home.account

    def row(by: PartyId, *, electricity: bool, gas: bool) -> tuple[Sender, Row]:
        slots = [slot for slot in Slot if (gas if slot.is_gas else electricity)]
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
    yield row(SUPPLIER, electricity=True, gas=whole and bool(account.mprn))
    if case.status == "split" and not case.faults.second_supplier_silent:
        yield row(GAS_SUPPLIER, electricity=False, gas=True)


def replies(case: Case) -> bool:
    """Return whether a Dormant home's supplier replies: only for priority, or if TMAD 4.32A needs its certificates."""
    return case.priority or GROUPS[case.group].one_supplier_to_a_file


def registrations(home: EmulatedHome, case: Case, day: date) -> Iterator[Registration]:
    yield _electricity(home, SUPPLIER, LONG_AGO)
    if (notice := case.faults.supplier_changes_in) is not None:
        yield switch(home, day + timedelta(days=math.ceil(notice / timedelta(days=1))))
    if home.account.mprn:
        supplier = owner(case, Slot.GSME_SUPPLIER_CRITICAL).signifier
        yield Registration(
            mpxn=home.account.mprn, effective_from=LONG_AGO, supplier=supplier, network_operator=TRANSPORTER.signifier
        )


def switch(home: EmulatedHome, day: date) -> Registration:
    """Return the registration that moves the home's electricity to another supplier on this day."""
    return _electricity(home, RIVAL, day)


def _electricity(home: EmulatedHome, supplier: PartyId, day: date) -> Registration:
    return Registration(
        mpxn=home.account.mpan, effective_from=day, supplier=supplier.signifier, network_operator=DISTRIBUTOR.signifier
    )
