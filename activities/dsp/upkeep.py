"""The DSP's hourly upkeep: of the inventory (Inventory Procedures 7.2, 7.3, 9), and of the requests that wait."""

from collections.abc import Callable
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, and_, select
from temporalio.client import WorkflowExecutionStatus

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started, status_of
from activities.dsp.context import DspContext
from activities.dsp.firmware import look_after_firmware
from activities.dsp.inventory import Inventory, listed_model, status_change
from activities.dsp.request_log import OPEN
from activities.dsp.scheduling import look_after_schedules
from activities.dsp.smets2.post_commissioning import look_after_smets2
from domain.inventory import IN_SERVICE, InventoryEvent, Status
from schemas import workflow_types
from schemas.duis.responses import sr
from schemas.payloads.workflows import RequestJob, UpkeepResult
from storage.tables.dsp import InventoryDevice, RequestRecord, RequestState, UserMessage

_AT_ONCE = 200


class UpkeepActivities:
    """The activity of the hourly InventoryUpkeep, which also runs after a restore."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @party_activity(name="keep_inventory", timeout=Timeout.BULK)
    def keep_inventory(self, _: None) -> UpkeepResult:
        """Bring the inventory up to date, and start again any of the DSP's workflows that has been lost."""
        result = run(self.context, started())
        look_after_requests(self.context, started())
        look_after_schedules(self.context, started())
        look_after_firmware(self.context)
        look_after_smets2(self.context, started())
        with self.context.database.read() as session:
            self.context.send_post(set(session.scalars(select(UserMessage.user_id).distinct())))
        return result


def run(desk: DspContext, now: datetime) -> UpkeepResult:
    """Suspend and restore devices to match the Central Products List, and remove those Pending for a year."""
    certified, device = desk.reference.lists().certified, InventoryDevice
    with desk.database.read() as session:
        models = session.scalars(select(device.model).where(device.status.is_not(None)).distinct()).all()
    is_listed = device.model.in_([each for each in models if listed_model(each) in certified])
    is_unlisted = device.model.in_([each for each in models if listed_model(each) not in certified])

    def each_where(condition: ColumnElement[bool], act: Callable[[Inventory, InventoryDevice], None]) -> int:
        """Act on each device that meets the condition, a batch to a transaction, and return how many did."""
        count = 0
        while True:
            with desk.working(now) as work:
                if not (ids := work.session.scalars(select(device.id).where(condition).limit(_AT_ONCE)).all()):
                    return count
                inventory = Inventory(work.session, desk.reference, work.post, ids)
                for each in ids:
                    act(inventory, inventory.devices[each])
            count += len(ids)

    def expire(inventory: Inventory, pending: InventoryDevice) -> None:
        if pending.added_by in desk.reference.lists().parties:
            inventory.post.alert(pending.added_by, "N8", status_change(pending.id, sr("DeviceRemovedFromInventory")))
        inventory.remove(pending)

    return UpkeepResult(
        suspended=each_where(
            and_(is_unlisted, device.status.in_(IN_SERVICE)), lambda i, d: i.change(d, InventoryEvent.SUSPENDED)
        ),
        restored=each_where(
            and_(is_listed, device.status == Status.SUSPENDED), lambda i, d: i.change(d, InventoryEvent.RESTORED)
        ),
        removed=each_where(and_(device.status == Status.PENDING, device.status_since <= _a_year_before(now)), expire),
    )


def look_after_requests(desk: DspContext, now: datetime) -> None:
    """Give each open request that has no workflow a new one. One whose workflow was terminated is deleted."""
    services = desk.services
    with desk.database.read() as session:
        requests = session.execute(
            select(RequestRecord.request_id, RequestRecord.due).where(RequestRecord.state.in_(OPEN))
        ).all()
    for job in (RequestJob(request_id=request_id, due=due, policy=desk.policy) for request_id, due in requests):
        status = services.wait_for(status_of(services.client, job.workflow_id))
        if status is WorkflowExecutionStatus.TERMINATED:
            with desk.working(now) as work:
                message = work.session.get_one(RequestRecord, job.request_id)
                if message.state in OPEN:
                    work.end(message, RequestState.DELETED)
        elif status is not WorkflowExecutionStatus.RUNNING:
            services.start_workflow(workflow_types.SERVICE_REQUEST, job, job.workflow_id)


def _a_year_before(now: datetime) -> datetime:
    return (now - timedelta(days=(now.month, now.day) == (2, 29))).replace(year=now.year - 1)
