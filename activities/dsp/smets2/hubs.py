"""The DSP's end of the SM WAN: new hubs, and what passes to and from them.

A hub keeps each message until the DSP says that it has it, so none is lost, and none is taken twice.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from sqlalchemy import select

from activities.common.attempts import is_last_attempt, retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.dsp.context import DspContext
from activities.dsp.inventory import Inventory, entry, listed_model
from activities.dsp.smets2 import han, records
from activities.dsp.smets2.reception import Reception
from activities.duis.request_checks import Rejected
from activities.duis.smets2 import anchors
from devices.protocols.gbcs.codes import DeviceKind
from devices.protocols.gbcs.han import AddToHan
from domain.duis_codes import meanings
from domain.inventory import HUB
from domain.parties import WAN
from domain.smets2 import is_second_generation
from schemas.payloads.smets2 import AlertTask
from schemas.rpc import smets2_calls
from schemas.rpc.calls import Nothing
from schemas.rpc.smets2_calls import FromHub, SuppliedHub, ToHub
from security.channel import Refused, Unavailable
from storage.leases import turn_at_hub
from storage.tables.dsp import InventoryDevice, RequestRecord
from storage.tables.smets2 import Smets2Device

logger = logging.getLogger(__name__)

_THE_DCC = "the DCC"


def supply_hub(context: DspContext, hub: SuppliedHub, now: datetime) -> Nothing:
    """Check a new SMETS2+ hub and add it to the inventory (Inventory Procedures 2.4, 2.5, 2.8 and 3.1(b)).

    The same hub may be supplied twice.
    """
    lists, chf = context.reference.lists(), hub.chf.label.id
    for kind, part in zip(HUB, (hub.chf, hub.gpf), strict=True):
        model = part.label.model
        if model.device_type is not kind or not is_second_generation(lists.certified.get(listed_model(model))):
            raise Refused(f"the {kind} is not of a SMETS2+ model on the Central Products List")
        for fault in anchors.faults_in(DeviceKind.of(kind), part.cells, lists, now):
            raise Refused(fault)
    with context.working(now) as work:
        for label in (hub.chf.label, hub.gpf.label):
            held = work.session.get(InventoryDevice, label.id)
            if label.id in lists.barred or (held and (held.added_by, held.chf) != (_THE_DCC, chf)):
                raise Refused(f"the inventory already has {label.id}, or bars it")
            if held is None:
                new = entry(label.id, label.model, lists.certified[listed_model(label.model)], _THE_DCC, now)
                new.chf = chf
                work.session.add(new)
                records.enrol(work.session, label.id)
    return Nothing()


def hear_from_hub(context: DspContext, post: FromHub, now: datetime) -> Nothing:
    """Take a hub's new Responses and alerts, in order. One that is rejected is logged and dropped."""
    with context.working(now, post.chf) as work:
        if not records.is_smets2(work.session, post.chf):
            raise Refused("the inventory has no such SMETS2+ hub")
        hub, reception = work.session.get_one(Smets2Device, post.chf), Reception(context, work)
        for number in sorted(each for each in post.messages if each > hub.last_message):
            try:
                reception.take(post.messages[number])
            except Rejected as rejection:
                logger.warning("A message from %s has been dropped. %s", post.chf, meanings(rejection.code))
            hub.last_message = number
        reception.start_workflows()
    return Nothing()


def exchange(context: DspContext, chf: str, now: datetime, command: bytes = b"") -> bool:
    """Give a hub a Command, if there is one, and take all that it has. Return whether it was reached."""
    with context.database.read() as session:
        taken = session.get_one(Smets2Device, chf).last_message
    try:
        post = context.ask(smets2_calls.EXCHANGE, ToHub(chf=chf, taken=taken, command=command), now)
    except Unavailable as error:
        raise Unavailable(WAN, error) from error
    if post.messages:
        hear_from_hub(context, post.model_copy(update={"chf": chf}), now)
    return post.reached


@contextmanager
def turn_at(context: DspContext, chf: str) -> Iterator[None]:
    """Keep a hub to ourselves while the block runs.

    A device refuses a counter that has been overtaken, so a hub is sent one Command at a time.
    """
    with context.waiting_for_hub(), turn_at_hub(context.database, chf):
        yield


def smets2_hub_of(context: DspContext, device_id: str) -> str | None:
    """Return the ID of a device's hub, or None if it is at no SMETS2+ hub."""
    with context.database.read() as session:
        chf = session.scalar(select(InventoryDevice.chf).where(InventoryDevice.id == device_id))
        return chf if chf and records.is_smets2(session, chf) else None


class AwaitedAlertActivities:
    """The activity of an AwaitedAlert, which waits for a device to join a HAN or to obey a future-dated Command."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @retried_if(lambda is_over: None if is_over else "the alert has not come")
    @party_activity(name="look_for_alert", timeout=Timeout.DEVICES)
    def look_for_alert(self, task: AlertTask) -> bool:
        """Ask the hub for the alert that a request awaits, and return whether there is no more to wait for.

        Once the alert is overdue, a join has failed. A future-dated Command has failed only if the hub was reached, or
        if this is the last attempt.
        """
        now = started()
        with (
            self.context.database.write() as session
        ):  # So that it waits for the transaction that has started its workflow.
            sent = records.sent_for(session, task.request_id)
        if sent is None or sent.awaited_until is None:
            return True
        chf = smets2_hub_of(self.context, sent.device_id)
        with self.context.waiting_for_hub():
            was_reached = chf is not None and exchange(self.context, chf, now)
        with self.context.working(now) as work:
            sent = records.sent_for(work.session, task.request_id)
            if sent is None or sent.awaited_until is None:
                return True
            command = records.command_in(sent)
            is_last = task.is_last or is_last_attempt()
            if now < sent.awaited_until or not (is_last or was_reached or isinstance(command, AddToHan)):
                return False
            if isinstance(command, AddToHan):
                inventory = Inventory(work.session, self.context.reference, work.post, [command.device_id])
                han.end_joining(sent, inventory, is_heard=False)
                return True
            sent.awaited_until, request = None, work.session.get_one(RequestRecord, task.request_id)
            work.fail(request, request.request_id, "E31")
        return True
