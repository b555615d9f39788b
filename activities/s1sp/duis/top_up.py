"""Topping up a prepayment meter (DUIS 2.2): making a UTRN, and entering it in the meter exactly once."""

from activities.common.party import PartyActivities
from activities.duis.request_checks import require
from activities.s1sp.duis.request_call import RequestCall
from activities.s1sp.duis.request_session import signed_by
from activities.s1sp.duis.vending import UtrnVendor
from devices.drivers import operations
from devices.drivers.link import DeviceRefusal
from devices.protocols import objects
from domain.devices import Association
from schemas.duis import requests as duis
from schemas.duis.responses import s1sp_alert, smets1_response
from schemas.rpc import calls
from storage.tables.s1sp import TopUpRecord


def carry_out_top_up(s1sp: PartyActivities, call: RequestCall, body: duis.TopUp) -> calls.Served:
    """Top up a prepayment meter. Command Variant 1 applies a given UTRN, 2 makes one, and 3 does both.

    One request has one UTRN, however often it is tried, and a meter takes a UTRN once.
    """
    case, ring = call.case, call.ring
    header, database = case.header, s1sp.database
    makes, applies = header.command_variant != 1, header.command_variant != 2
    with database.write(header.target) as session:
        if (top_up := session.get(TopUpRecord, header.id)) is None:
            utrn = UtrnVendor(s1sp).make(session, ring, header.target, int(body.utrn)) if makes else body.utrn
            require(utrn, "S1NK1")
            session.add(top_up := TopUpRecord(request_id=header.id, utrn=utrn, sent=False))
            s1sp.journal.add_row(top_up, 0)  # Or after a restore one payment would get a second UTRN.
    alert = (
        signed_by(s1sp, s1sp_alert(header.request_id, header.target, "S1UT", case.now, utrn=top_up.utrn))
        if makes
        else None
    )
    if not applies:
        return calls.Served(xml=alert)
    if top_up.accepted is None:
        top_up.accepted = _apply(s1sp, call, top_up)
        with database.write(header.target) as session:
            stored = session.get_one(TopUpRecord, header.id)
            top_up.accepted = stored.accepted = bool(stored.accepted or top_up.accepted)
    response = signed_by(s1sp, smets1_response(case.request, top_up.accepted, case.now))
    return calls.Served(xml=response, alerts={header.originator: alert} if alert else {})


def _apply(s1sp: PartyActivities, call: RequestCall, top_up: TopUpRecord) -> bool:
    """Enter a UTRN in the meter, and return whether the meter has accepted it, now or at an earlier attempt."""
    call.may_have_acted = top_up.sent
    try:
        meter = call.open(Association.MANAGEMENT)
        with s1sp.database.write(call.case.header.target) as session:
            stored = session.get_one(TopUpRecord, top_up.request_id)
            sent_before, stored.sent = stored.sent, True
        s1sp.journal.add_row(stored, 1)
        if sent_before and operations.status_of_token(meter, top_up.utrn) == objects.TokenStatus.EXECUTED:
            return True
        return operations.enter_token(meter, top_up.utrn, sent_before=sent_before) == objects.TokenStatus.EXECUTED
    except DeviceRefusal:
        if call.may_have_acted:
            raise
        call.confirm_not_overtaken()
        return False
