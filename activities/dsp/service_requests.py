"""A User's request, from its arrival to its end. This is where the ways of SMETS1 and SMETS2+ devices part.

`take` checks what comes through the gateway, and stores a request to a device. A ServiceRequest workflow then
carries that out with the activities here.
"""

from datetime import datetime

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.dsp.context import DspContext
from activities.dsp.request_log import OPEN, standing_of
from activities.dsp.smets1.requests import Smets1Requests
from activities.dsp.smets2 import records
from activities.dsp.smets2.checks import concerns_smets2
from activities.dsp.smets2.requests import Smets2Requests
from activities.duis.request_checks import Rejected, authenticate
from domain.duis_codes import ACKNOWLEDGED
from schemas.duis import requests as duis
from schemas.duis import responses
from schemas.payloads.activities import RequestTask
from schemas.payloads.workflows import RequestResult, RequestStanding
from schemas.xml.parsing import XmlError
from security.signatures import sign
from storage.tables.dsp import RequestRecord, RequestState


def take(context: DspContext, content: bytes, now: datetime, *, for_device: bool) -> bytes:
    """Take a request from the gateway, and return its signed response (SRPD 6, 14, 17, 18).

    A request to a device is only acknowledged, and a ServiceRequest then carries it out. Raises XmlError.
    """
    request, signer = authenticate(duis.parse_request(content), context.reference.lists())
    if len(content) > (request.body or duis.Body).largest:
        raise XmlError("it is too large for a request of its kind")
    try:
        with context.working(now, context.hub_for(request)) as work:
            case, inventory = context.open_case(request, signer, work.post, work.session)
            is_smets2 = concerns_smets2(case, work.session)
            requests = Smets2Requests(context) if is_smets2 else Smets1Requests(context)
            code, result = requests.consider(case, content, inventory, work, for_device=for_device)
    except Rejected as rejection:
        code, result = rejection.code, None
    if code == ACKNOWLEDGED and context.journal.is_kept:
        with context.database.read() as session:
            context.journal.add_row(session.get_one(RequestRecord, request.header.id), 0)
    return sign(responses.answer(request.header, code, now, result), context.signer)


def _silence_in(result: RequestResult) -> str | None:
    """Return why the request needs another attempt, or None if it has ended."""
    return f"the device gave no answer ({result.code})" if result.state == RequestState.WAITING else None


class ServiceRequestActivities:
    """The activities of a ServiceRequest, which takes one stored request through to its device."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @party_activity(name="look_at_request", timeout=Timeout.CALLS)
    def look_at_request(self, request_id: str) -> RequestStanding:
        """Return whether a stored request is ready, in quarantine, waiting for another, or gone."""
        with self.context.database.read() as session:
            message = session.get(RequestRecord, request_id)
            if message and message.preceding is None:
                return standing_of(session, message)
        # This waits for any transaction that is storing the request, or is ending the one before it at another home.
        with self.context.database.write() as session:
            return standing_of(session, session.get(RequestRecord, request_id))

    @party_activity(name="release_request", timeout=Timeout.CALLS)
    def release_request(self, request_id: str) -> None:
        """Release a request from quarantine, if it is there."""
        with self.context.database.write() as session:
            message = session.get(RequestRecord, request_id)
            if message and message.state is RequestState.QUARANTINED:
                message.state = RequestState.WAITING

    @party_activity(name="delete_request", timeout=Timeout.CALLS)
    def delete_request(self, request_id: str) -> None:
        """Delete a request, if it is still waiting or in quarantine."""
        with self.context.working(started()) as work:
            if (message := work.session.get(RequestRecord, request_id)) and message.state in OPEN:
                work.end(message, RequestState.DELETED)

    @retried_if(_silence_in)
    @party_activity(name="carry_out_request", timeout=Timeout.DEVICES)
    def carry_out_request(self, task: RequestTask) -> RequestResult:
        """Make one attempt to take a request to its device.

        Every check but that for replay is made again (SRPD 6.5(d)).
        """
        now = started()
        if self._is_for_smets2(task.request_id):
            return Smets2Requests(self.context).send_command(task, now)
        return Smets1Requests(self.context).send_to_s1sp(task, now)

    def _is_for_smets2(self, request_id: str) -> bool:
        with self.context.database.read() as session:
            return records.is_smets2(session, session.get_one(RequestRecord, request_id).target)
