"""The DSP's answers to one home's Commissioning Requests, given in order while its Installation waits (TMAD 8.6).

Each gets every check, signature and response of its own. They only travel and are stored together: first they are
checked against the inventory as it will be if those before them succeed, then the S1SP takes them until one does not,
and then what really happened is stored in one transaction.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from activities.dsp import device_requests, non_device, request_log
from activities.dsp.context import DspContext, Work, hub_of
from activities.dsp.inventory import Inventory
from activities.dsp.request_log import Earlier
from activities.dsp.smets1.countersigning import countersign, record_response
from activities.dsp.user_outbox import UserOutbox
from activities.duis.request_checks import Rejected, RequestCase, authenticate, require
from domain.duis_codes import SUCCESS
from schemas.duis import requests as duis
from schemas.duis import responses
from schemas.duis.responses import Summary
from schemas.rpc import calls
from schemas.xml.parsing import XmlError, parse
from security.certificates import Certificate
from security.channel import Refused
from security.signatures import sign
from storage.tables.dsp import RequestState


@dataclass
class _Item:
    """One Commissioning Request, and what has become of it so far."""

    content: bytes
    request: duis.Request
    signer: Certificate | None
    case: RequestCase | None = None
    refusal: str | None = None
    answer: bytes | None = None
    succeeded: bool = False

    @property
    def is_authentic(self) -> bool:
        return self.signer is not None and self.signer.entity == self.request.header.originator

    @property
    def is_for_s1sp(self) -> bool:
        return bool(self.case and not self.refusal and self.case.body.targets)

    def stops_the_rest(self, succeeded: bool) -> bool:
        """Return whether the requests after this one are left undone. Any failure but a handover's stops them."""
        return not succeeded and not isinstance(self.request.body, duis.Handover)

    def recall(self, earlier: Earlier) -> bool:
        """Give a request that comes again after a crash its first answer, and return whether it now has an answer."""
        if (first := earlier.get(self.request.header.id)) and first.response and self.is_authentic:
            was, body = duis.Request.read(parse(first.request)).body, self.request.body
            # A Commissioning Party that is restored from a backup may use a counter again, for something else.
            if was and body and (type(was), was.other_device) == (type(body), body.other_device):
                self.answer, self.succeeded = first.response, Summary.of(parse(first.response)).succeeded
        return self.answer is not None


def take(desk: DspContext, messages: calls.DuisMessages, now: datetime) -> calls.DuisMessages:
    """Carry out the requests, and return their responses as far as the first refusal of anything but a handover."""
    try:
        items = [_Item(each, *authenticate(duis.parse_request(each), desk.reference.lists())) for each in messages.xml]
    except XmlError as error:
        raise Refused(str(error)) from error
    answered = 0
    while answered < len(items) and not (
        answered and items[answered - 1].stops_the_rest(items[answered - 1].succeeded)
    ):
        planned = list(_plan(desk, items[answered:], now))
        for_s1sp = [(each.case, each.content) for each in planned if each.case and each.is_for_s1sp]
        served = countersign(desk, for_s1sp, now, calls.SERVE_COMMISSIONING)
        hubs = {hub_of(each.case) for each in planned if each.case} - {""}
        with desk.working(now, hubs.pop() if len(hubs) == 1 else None) as work, work.session.no_autoflush:
            answered += _store(desk, work, planned, iter(served))
    return calls.DuisMessages(xml=tuple(each.answer or b"" for each in items[:answered]))


def _plan(desk: DspContext, items: Sequence[_Item], now: datetime) -> Iterator[_Item]:
    """Check each request as if those before it had succeeded, and yield them as far as one that stops the rest."""
    with desk.database.read() as session:  # What is changed in here is never written.
        requests = [each.request for each in items]
        inventory, earlier = desk.inventory_for(requests, UserOutbox(None, now), session), Earlier(session, requests)
        for item in items:
            item.case = item.refusal = None
            if not item.recall(earlier):
                item.case = RequestCase(
                    item.request, item.signer, inventory.extract(with_migrated=False), desk.reference, now
                )
                item.refusal = _rehearse(item.case, inventory, earlier)
                if not item.refusal:
                    earlier.add(request_log.logged(item.case, item.content, RequestState.SUCCEEDED))
            yield item
            if item.stops_the_rest(item.succeeded if item.answer else not item.refusal):
                return


def _rehearse(case: RequestCase, inventory: Inventory, earlier: Earlier) -> str | None:
    """Check a request and apply it to an inventory that is not stored. Return the code that refuses it, if any."""
    try:
        case.check()
        require(case.is_commissioning and request_log.passes_threshold(inventory.session, case), "E48")
        earlier.refuse_replay(case)
        if case.body.targets:
            device_requests.confirm_possible(case, inventory)
            device_requests.record_success(case, inventory, on_han=True)
        else:
            non_device.carry_out(case, inventory)
    except Rejected as rejection:
        return rejection.code
    return None


def _store(desk: DspContext, work: Work, items: Sequence[_Item], served: Iterator[calls.Served]) -> int:
    """Store and answer the requests until what happened parts from the plan. Return how many have their answer."""
    requests = [each.request for each in items]
    inventory, earlier = desk.inventory_for(requests, work.post, work.session), Earlier(work.session, requests)
    for count, item in enumerate(items, start=1):
        result = next(served) if item.is_for_s1sp else None
        if item.case and not item.recall(earlier):
            _answer(desk, work, item, result, inventory, earlier)
        if item.stops_the_rest(item.succeeded) or (result and not result.as_expected):
            return count
    return len(items)


def _answer(
    desk: DspContext, work: Work, item: _Item, result: calls.Served | None, inventory: Inventory, earlier: Earlier
) -> None:
    """Apply one request's result to the inventory, sign its response, and log the request."""
    case, code = item.case, item.refusal or SUCCESS
    assert case
    if result:
        code, body = record_response(desk, case, inventory, result)
        reply = responses.response(case.header.request_id, None, code, case.now, body)
    else:
        try:
            if not item.refusal:
                non_device.carry_out(case, inventory)
        except Rejected as rejection:
            code = rejection.code
        reply = responses.answer(case.header, code, case.now)
    item.succeeded, item.answer = Summary.of(reply).succeeded, sign(reply, desk.signer)
    if item.is_authentic and case.is_commissioning and earlier.get(case.header.id) is None:
        for each in earlier.superseded_by(case) if item.succeeded else ():
            work.delete(each)
        state = RequestState.SUCCEEDED if item.succeeded else RequestState.REFUSED
        record = request_log.logged(case, item.content, state)
        record.response = item.answer
        work.session.add(record)
        earlier.add(record)
