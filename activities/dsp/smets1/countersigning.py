"""Passing requests to the S1SP that has their device, and acting on what it signs in answer (SRPD 14, 17.3)."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import groupby

from sqlalchemy import bindparam, select

from activities.dsp import device_requests
from activities.dsp.context import DspContext, hub_of
from activities.dsp.inventory import Inventory
from activities.duis.request_checks import RequestCase
from domain.checks import StepFailed
from domain.duis_codes import SUCCESS
from domain.parties import Party
from schemas.duis import responses
from schemas.duis.responses import Summary, sr
from schemas.rpc import calls
from schemas.xml.parsing import Element, XmlError, parse
from security.authentication import authenticate_duis
from security.channel import Unavailable
from storage.tables.dsp import MigratedDevice

_S1SPS = select(MigratedDevice.chf, MigratedDevice.s1sp).where(MigratedDevice.chf.in_(bindparam("hubs")))


def countersign(
    context: DspContext,
    cases: Sequence[tuple[RequestCase, bytes]],
    now: datetime,
    operation: calls.Operation[calls.InOrder, calls.ServedRequests] = calls.SERVE,
) -> tuple[calls.Served, ...]:
    """Send requests to their S1SPs in order, and return the results as far as the first unexpected one.

    The signature on the call is the countersignature (SRPD 14). It covers the extracts of the inventory too.
    """
    s1sps, results = _s1sps_of(context, (case for case, _ in cases)), list[calls.Served]()
    for s1sp, its_own in groupby(cases, lambda each: s1sps.get(hub_of(each[0]), Party.S1SP)):
        asked = tuple(
            calls.Countersigned(xml=xml, devices=tuple(case.devices.values()), schedule_id=case.schedule_id)
            for case, xml in its_own
        )
        results += context.ask(operation.at(s1sp), calls.InOrder(requests=asked), now).results
        if not results[-1].as_expected:
            break
    return tuple(results)


def _s1sps_of(context: DspContext, cases: Iterable[RequestCase]) -> dict[str, str]:
    """Return the S1SP of each request's hub. It is the one that added the hub, whichever has the hub's group now."""
    return dict(context.database.rows(_S1SPS, hubs=list({hub_of(case) for case in cases})))


def s1sp_of(context: DspContext, chf: str | None) -> str:
    """Return the S1SP that added this hub, or the default one if none did."""
    with context.database.read() as session:
        return session.scalar(select(MigratedDevice.s1sp).where(MigratedDevice.chf == chf).limit(1)) or Party.S1SP


def record_response(
    context: DspContext, case: RequestCase, inventory: Inventory, served: calls.Served
) -> tuple[str, Element]:
    """Act on what the S1SP has signed. Return the Response Code and the body for the sender (SRPD 17.3)."""
    assert served.xml
    root = verified_from_s1sp(context, served.xml, case.now)
    for user_id, alert in served.alerts.items():
        inventory.post.alert(
            user_id,
            "N56" if b"UTRN>" in alert else "N55",
            sr("S1SPAlertDSP", verified_from_s1sp(context, alert, case.now)),
        )
    summary = Summary.of(root)
    if summary.s1sp_alert:
        is_utrn = root.find("{*}UTRN") is not None
        return SUCCESS if is_utrn else "E62", responses.dcc_alert(
            "N56" if is_utrn else "N55",
            sr("S1SPAlertDSP", root, responses.optional("DSPScheduleID", case.schedule_id)),
        )
    if summary.succeeded:
        device_requests.record_success(case, inventory, on_han=served.on_han, response=root)
    return SUCCESS, responses.around_smets1_response(case.header, root, case.schedule_id)


def verified_from_s1sp(context: DspContext, content: bytes, now: datetime) -> Element:
    """Parse a message from an S1SP and check its signature. One that is not authentic counts as an outage."""
    try:
        authenticate_duis(root := parse(content), context.reference.lists().repository, now)
    except (XmlError, StepFailed) as error:
        raise Unavailable(Party.S1SP, f"its response is not authentic: {error}") from error
    return root
