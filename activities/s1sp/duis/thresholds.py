"""The S1SP's own Threshold Anomaly Detection (SRPD 16.2). It has no quarantine: a breach is refused."""

from sqlalchemy import delete, func, select

from activities.common.party import PartyActivities
from activities.duis.request_checks import RequestCase, require
from schemas.duis import requests as duis
from storage.tables.s1sp import CountedRequest


def apply_thresholds(station: PartyActivities, case: RequestCase) -> None:
    """Raise Rejected if a request is for too much money, or is one too many of its variant.

    A request counts once, however often it is tried, and not at all if it is refused here.
    """
    header, pence = case.header, _pence(case)
    if isinstance(case.body, duis.TopUp):
        require(pence <= station.policy.largest_top_up, "S1AD1")
    if (threshold := case.lists.s1sp_thresholds.get(header.variant)) is None:
        return
    require(threshold.largest is None or pence <= threshold.largest, "S1AD1")
    if threshold.limit is None:
        return
    alike = CountedRequest.variant == header.variant
    with station.database.write() as session:
        if session.get(CountedRequest, header.id) is None:
            session.execute(delete(CountedRequest).where(alike, CountedRequest.at <= case.now - threshold.period))
            require((session.scalar(select(func.count()).where(alike)) or 0) < threshold.limit, "S1AD2")
            session.add(CountedRequest(request_id=header.id, variant=header.variant, at=case.now))


def _pence(case: RequestCase) -> int:
    """Return the sum that a request is for. A UTRN that is only to be applied was judged when it was made."""
    if isinstance(case.body, duis.TopUp):
        return 0 if case.header.command_variant == 1 else int(case.body.utrn)
    return case.body.pence
