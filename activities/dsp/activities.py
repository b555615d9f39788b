"""The DSP's activities, and the calls that it answers."""

from datetime import datetime, timedelta
from functools import partial
from typing import Any

from sqlalchemy import select

from activities.common.attempts import is_last_attempt, retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.dsp import commissioning, device_requests, upkeep
from activities.dsp.context import Work
from activities.dsp.delivery import push
from activities.dsp.firmware import FirmwareDesk
from activities.dsp.inventory import Inventory
from activities.dsp.request_log import OPEN, standing_of
from activities.dsp.scheduling import ScheduleDesk
from activities.dsp.smets2.post_commissioning import PostCommissioningDesk
from activities.dsp.smets2.requests import Smets2Desk
from activities.dsp.smets2.retirement import RetirementDesk
from activities.dsp.user_outbox import UserOutbox, has_post, signed
from activities.duis.request_checks import Rejected, RequestCase, authenticate
from domain.pieces import pieces
from schemas.duis import requests as duis
from schemas.duis.responses import Summary, response
from schemas.payloads.activities import Delivered, RequestTask
from schemas.payloads.workflows import DeliveryJob, RequestResult, RequestStanding, UpkeepResult
from schemas.rpc import calls, smets2_calls
from security.channel import Handler
from storage.tables.dsp import InventoryDevice, RequestRecord, RequestState, UserMessage

_POSTED_AT_ONCE = 100
_CLOCK_SLACK = timedelta(minutes=1)


def _silence_in(result: RequestResult) -> str | None:
    return f"the device gave no answer ({result.code})" if result.state == RequestState.WAITING else None


class Dsp(FirmwareDesk, ScheduleDesk, Smets2Desk, PostCommissioningDesk, RetirementDesk):
    """Keeps the inventory, takes Users' requests through to their devices, and delivers what comes back."""

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        return [
            Handler(calls.IN_INVENTORY, self.in_inventory),
            Handler(calls.ADD_HUB, self.add_hub),
            Handler(calls.DUIS, partial(commissioning.take, self)),
            Handler(smets2_calls.SUPPLY_HUB, self.supply_hub),
            Handler(smets2_calls.HUB_CALLS, self.hear_from_hub),
            Handler(smets2_calls.STATUSES, self.statuses),
        ]

    def in_inventory(self, asked: calls.DeviceIds, now: datetime) -> calls.DeviceIds:
        found: list[str] = []
        with self.database.read() as session:
            for some in pieces(asked.ids, 5000):
                found += session.scalars(select(InventoryDevice.id).where(InventoryDevice.id.in_(some)))
        return calls.DeviceIds(ids=tuple(found))

    def add_hub(self, hub: calls.NewHub, now: datetime) -> calls.Nothing:
        with self.working(now, hub.chf.id) as work:
            Inventory(work.session, self.reference, work.post, (hub.chf.id, hub.gpf.id)).add_hub(hub)
        return calls.Nothing()

    @party_activity(name="look_at_request", timeout=Timeout.BULK)
    def look_at_request(self, request_id: str) -> RequestStanding:
        with self.database.read() as session:
            message = session.get(RequestRecord, request_id)
            if message and message.preceding is None:
                return standing_of(session, message)
        # This waits for any transaction that is storing the request, or is ending the one before it at another home.
        with self.database.write() as session:
            return standing_of(session, session.get(RequestRecord, request_id))

    @party_activity(name="release_request", timeout=Timeout.BULK)
    def release_request(self, request_id: str) -> None:
        with self.database.write() as session:
            message = session.get(RequestRecord, request_id)
            if message and message.state is RequestState.QUARANTINED:
                message.state = RequestState.WAITING

    @party_activity(name="delete_request", timeout=Timeout.BULK)
    def delete_request(self, request_id: str) -> None:
        with self.working(started()) as work:
            if (message := work.session.get(RequestRecord, request_id)) and message.state in OPEN:
                work.end(message, RequestState.DELETED)

    @retried_if(_silence_in)
    @party_activity(name="carry_out_request", timeout=Timeout.BULK)
    def carry_out_request(self, task: RequestTask) -> RequestResult:
        """Every check but that for replay is made again (SRPD 6.5(d))."""
        now, served = started(), calls.Served()
        if self.is_for_smets2(task.request_id):
            return self.send_command(task, now)
        with self.database.read() as session:
            message = session.get_one(RequestRecord, task.request_id)
            is_early = message.due is not None and now < message.due - _CLOCK_SLACK  # A job can be made by hand.
            if message.state is not RequestState.WAITING or is_early:
                return RequestResult(state=message.state)
            request, signer = authenticate(duis.parse_request(message.request), self.reference.lists())
            case, inventory = self.open_case(request, signer, UserOutbox(None, now), session, message.schedule_id)
            try:
                if message.preceding:
                    before = session.scalar(
                        select(RequestRecord.state).where(RequestRecord.request_id == message.preceding)
                    )
                    if before is not RequestState.SUCCEEDED:
                        raise Rejected("E43" if before else "E44")
                case.check()
                device_requests.confirm_possible(case, inventory)
                refusal = None
            except Rejected as rejection:
                refusal = rejection.code
        if not refusal:
            with self.waiting_for_hub():
                [served] = self.countersign([(case, message.request)], now)
            refusal = served.silence
        if served.silence and not (task.is_last or is_last_attempt()):
            return RequestResult(state=RequestState.WAITING, code=refusal)
        with self.working(now, self.hub_for(request)) as work:
            if (message := work.session.get_one(RequestRecord, task.request_id)).state in OPEN:
                if refusal:
                    work.fail(message, request.header.request_id, refusal)
                else:
                    case, inventory = self.open_case(request, signer, work.post, work.session, message.schedule_id)
                    refusal = self._finish(message, case, inventory, served, work)
                if message.state is RequestState.FAILED and case.body.guards_against_replay:
                    work.closed.append(message)  # Its sender may now send another in its place.
            self.pass_on(served.device_alerts, work)
            return RequestResult(state=message.state, code=refusal)

    @party_activity(name="deliver_post", timeout=Timeout.BULK)
    def deliver_post(self, job: DeliveryJob) -> Delivered:
        """In order, and at least once."""
        user = self.reference.lists().parties.get(job.user_id)
        if user is None or not user.url:
            return Delivered(more=False)
        with self.database.read() as session:
            waiting = select(UserMessage).where(UserMessage.user_id == job.user_id).order_by(UserMessage.number)
            posts = session.scalars(waiting.limit(_POSTED_AT_ONCE)).all()
        for post in posts:
            if problem := push(user.url, signed(post, self.signer), self.services.home.settings.duis):
                return Delivered(more=True, problem=problem)
            self.discard_post(job.user_id, post.number)
        return Delivered(more=self._has_more_post(job.user_id))

    def _has_more_post(self, user_id: str) -> bool:
        with self.database.read() as session:
            if has_post(session, user_id):
                return True
        # This waits for any transaction that is adding some. It saw what has just gone, and so will send no signal.
        with self.database.write() as session:
            return has_post(session, user_id)

    @party_activity(name="keep_inventory", timeout=Timeout.BULK)
    def keep_inventory(self, _: None) -> UpkeepResult:
        result = upkeep.run(self, started())
        upkeep.look_after_requests(self, started())
        self.look_after_schedules(started())
        self.look_after_firmware()
        self.look_after_smets2(started())
        with self.database.read() as session:
            self.send_post(set(session.scalars(select(UserMessage.user_id).distinct())))
        return result

    def next_post(self, user_id: str, request_id: str | None) -> tuple[int, bytes] | None:
        waiting = select(UserMessage).where(UserMessage.user_id == user_id).order_by(UserMessage.number).limit(1)
        with self.database.read() as session:
            post = session.scalar(
                waiting.where(UserMessage.request_id == request_id.upper()) if request_id else waiting
            )
        return (post.number, signed(post, self.signer)) if post else None

    def discard_post(self, user_id: str, number: int) -> None:
        with self.database.write(user_id) as session:
            if (post := session.get(UserMessage, number)) and post.user_id == user_id:
                session.delete(post)

    def _finish(
        self, message: RequestRecord, case: RequestCase, inventory: Inventory, served: calls.Served, work: Work
    ) -> str:
        code, body = self.record(case, inventory, served)
        work.post.send(message.originator, body, message.request_id, code)
        summary = Summary.of(response(None, None, code, work.post.now, body))
        work.end(message, RequestState.SUCCEEDED if summary.succeeded else RequestState.FAILED)
        return code
