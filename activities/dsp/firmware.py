"""The DSP's part in sending a firmware image to devices (SRPD 18.1(d)(viii)). The image stays in the stored request."""

from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, and_, delete, func, select, update

from activities.common.declaration import Timeout, party_activity
from activities.common.party import started
from activities.dsp.context import DspContext, Work
from activities.dsp.device_alerts import pass_on
from activities.dsp.smets1.countersigning import s1sp_of, verified_from_s1sp
from activities.duis.upgradable import obstacles
from domain.devices import DeviceType
from schemas import workflow_types
from schemas.duis.responses import sr
from schemas.payloads.services import FirmwareJob, Transfers, TransferState, TransferTask
from schemas.rpc import calls
from storage.tables.dsp import FirmwareTransfer, RequestRecord

_FIRST_PAUSE, _MOST_DOUBLINGS = timedelta(minutes=5), 6


def _still_sending(request_id: str) -> ColumnElement[bool]:
    return and_(FirmwareTransfer.request_id == request_id, FirmwareTransfer.state == TransferState.SENDING)


def _sender(request_id: str) -> str:
    return request_id.partition(":")[0]


class FirmwareActivities:
    """The activities of a FirmwareUpdate, which sends one image to many devices."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    @party_activity(name="find_due_transfers", timeout=Timeout.CALLS)
    def find_due_transfers(self, job: FirmwareJob) -> Transfers:
        """Return the devices that are due to be sent more of the image, and how the update stands.

        Those that have begun come first, so that a few devices get the whole image before the next few get any.
        """
        transfer, at_once = FirmwareTransfer, self.context.services.home.settings.duis.firmware_at_once
        with (
            self.context.database.write() as session
        ):  # So that it waits for the transaction that is storing the request.
            by_state = select(transfer.state, func.count()).filter_by(request_id=job.request_id)
            counts = dict(session.execute(by_state.group_by(transfer.state)).all())
            due = select(transfer.device_id).where(_still_sending(job.request_id), transfer.next_at <= started())
            return Transfers(
                counts={state.value: count for state, count in counts.items()},
                due=tuple(session.scalars(due.order_by(transfer.octets.is_(None), transfer.next_at).limit(at_once))),
                next_at=session.scalar(select(func.min(transfer.next_at)).where(_still_sending(job.request_id))),
            )

    @party_activity(name="send_firmware", timeout=Timeout.DEVICES)
    def send_firmware(self, task: TransferTask) -> TransferState:
        """Have the S1SP send one device the image for a short while, and return the transfer's state.

        The device's checks are made again each time, as the sending can take days.
        """
        now, key = started(), (task.request_id, task.device_id)
        with self.context.database.read() as session:
            transfer = session.get(FirmwareTransfer, key)
        if transfer is None or transfer.state is not TransferState.SENDING:
            return transfer.state if transfer else TransferState.FAILED
        is_allowed = self._is_still_allowed(transfer, now)
        with self.context.waiting_for_hub():
            progress = self._have_it_sent(transfer, now) if is_allowed else calls.ImageProgress(is_verified=False)
        with self.context.working(now, self.context.shared_hub(task.device_id)) as work:
            transfer = work.session.get(FirmwareTransfer, key)
            if transfer and transfer.state is TransferState.SENDING:
                self._note(transfer, progress, work)
            return transfer.state if transfer else TransferState.FAILED

    @party_activity(name="end_firmware_update", timeout=Timeout.CALLS)
    def end_firmware_update(self, job: FirmwareJob) -> None:
        """Tell the sender of any devices that are left, and have every copy of the image deleted."""
        now, transfer = started(), FirmwareTransfer
        for s1sp in self.context.policy.s1sps:
            self.context.ask(calls.FORGET_IMAGE.at(s1sp), calls.ImageName(request_id=job.request_id), now)
        with self.context.working(now) as work:
            if left := work.session.scalars(select(transfer.device_id).where(_still_sending(job.request_id))).all():
                _tell_of_failure(job.request_id, ",".join(left), work)
            work.session.execute(delete(transfer).filter_by(request_id=job.request_id))
            work.session.execute(
                update(RequestRecord).filter_by(request_id=job.request_id, variant="11.1").values(request=b"")
            )

    def _is_still_allowed(self, transfer: FirmwareTransfer, now: datetime) -> bool:
        """Return whether the supplier may still send this image to this device."""
        supplier = self.context.reference.lists().parties.get(_sender(transfer.request_id))
        if supplier is None or supplier.suspended:
            return False
        with self.context.database.read() as session:
            ids = [transfer.device_id]
            return not obstacles(
                session, self.context.reference, supplier, ids, transfer.version, transfer.image_hash, now
            )

    def _have_it_sent(self, transfer: FirmwareTransfer, now: datetime) -> calls.ImageProgress:
        """Ask the S1SP to go on with a transfer. It is given the request itself only if it says that it lacks it."""
        inventory = self.context.home_of(transfer.device_id, now)
        device = inventory.devices[transfer.device_id]
        is_hub = device.device_type is DeviceType.CHF
        holders = [each for each in inventory.at_hub(device.id, DeviceType.ESME) if each.mpxn] if is_hub else [device]
        held = [each.credentials["Supplier"] for each in holders if "Supplier" in each.credentials]
        order = calls.ImageOrder(
            request_id=transfer.request_id,
            device_id=device.id,
            devices=tuple(inventory.extract(with_migrated=False).values()),
            supplier_certificate=held[0].certificates[0] if held else None,
            octets=transfer.octets,
        )
        operation = calls.TRANSFER_IMAGE.at(s1sp_of(self.context, device.chf))
        progress = self.context.ask(operation, order, now)
        if not progress.needs_request:
            return progress
        with self.context.database.read() as session:
            xml = session.get_one(RequestRecord, transfer.request_id).request
        return self.context.ask(operation, order.model_copy(update={"xml": xml}), now)

    def _note(self, transfer: FirmwareTransfer, progress: calls.ImageProgress, work: Work) -> None:
        """Record a transfer's progress and when to go on. If it has failed, tell its sender."""
        now, has_gained = work.post.now, (progress.octets or 0) > (transfer.octets or 0)
        transfer.octets = progress.octets
        transfer.silences = (1 if has_gained else transfer.silences + 1) * progress.is_silent
        pause = _FIRST_PAUSE * 2 ** min(transfer.silences - 1, _MOST_DOUBLINGS) if progress.is_silent else timedelta(0)
        transfer.next_at = now + pause
        pass_on(self.context, progress.device_alerts, work)
        is_late = now - transfer.asked_at >= self.context.services.home.settings.duis.firmware_within
        if progress.is_verified:
            transfer.state = TransferState.VERIFIED
        elif progress.refusal:
            transfer.state = TransferState.FAILED
            alert = sr("S1SPAlertDSP", verified_from_s1sp(self.context, progress.refusal, now))
            work.post.alert(_sender(transfer.request_id), "N55", alert, transfer.request_id, "E62")
        elif progress.is_verified is False or (is_late and not has_gained):
            transfer.state = TransferState.FAILED
            _tell_of_failure(transfer.request_id, transfer.device_id, work)


def look_after_firmware(context: DspContext) -> None:
    """Start a new FirmwareUpdate for each update whose workflow has been lost."""
    with context.database.read() as session:
        jobs = [
            FirmwareJob(request_id=each) for each in session.scalars(select(FirmwareTransfer.request_id).distinct())
        ]
    for job in jobs:
        context.services.start_workflow(workflow_types.FIRMWARE_UPDATE, job, job.workflow_id)


def _tell_of_failure(request_id: str, device_list: str, work: Work) -> None:
    failure = sr("FirmwareDistributionFailure", sr("UpdateFirmwareRequestID", request_id), sr("MeterIDs", device_list))
    work.post.alert(_sender(request_id), "N22", failure, request_id)
