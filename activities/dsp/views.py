"""Read-only views of the DSP's records, for an operator's commands."""

from contextlib import closing, suppress
from datetime import datetime

from sqlalchemy import or_, select

from domain.devices import DeviceModel, DeviceType
from domain.errors import InputError
from domain.identifiers import eui64, supply_point_key
from domain.inventory import Status
from domain.model import Value
from domain.parties import Party
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.dsp import Credentials, InventoryChange, InventoryDevice, RequestRecord, RequestState


class DeviceView(Value):
    """One device, as the inventory has it."""

    id: str
    device_type: DeviceType
    status: Status | None
    status_since: datetime
    model: DeviceModel
    smets_version: str | None
    chf: str | None
    mpxn: str | None
    joined_to: tuple[str, ...]
    credentials: dict[str, Credentials]
    history: tuple[InventoryChange, ...]


def home_of(home: StateFolder, given: str) -> list[DeviceView]:
    """Return every device at the hub of the given device, MPAN or MPRN. `home` is the state folder."""
    home.require()
    device, named = InventoryDevice, InventoryDevice.supply_point == supply_point_key("".join(given.split()))
    with suppress(ValueError):
        named = device.id == eui64(given)
    with closing(open_database(home, Party.DSP)) as database, database.read() as session:
        rows = session.scalars(select(device).where(or_(named, device.chf.in_(select(device.chf).where(named)))))
        found = [DeviceView.model_validate(each, from_attributes=True) for each in rows]
    return sorted(found, key=lambda each: list(DeviceType).index(each.device_type))


class WaitingRequest(Value):
    """A stored request that is waiting to be carried out, or is in quarantine."""

    request_id: str
    variant: str
    state: RequestState
    received_at: datetime
    due: datetime | None
    preceding: str | None


def waiting_requests(home: StateFolder) -> list[WaitingRequest]:
    """Return every request that is waiting or in quarantine, the oldest first."""
    home.require()
    waiting = select(RequestRecord).where(RequestRecord.state.in_((RequestState.WAITING, RequestState.QUARANTINED)))
    with closing(open_database(home, Party.DSP)) as database, database.read() as session:
        rows = session.scalars(waiting.order_by(RequestRecord.received_at))
        return [WaitingRequest.model_validate(each, from_attributes=True) for each in rows]


def waiting_request(home: StateFolder, request_id: str) -> WaitingRequest:
    """Return one such request. Raise InputError if none has this ID."""
    for each in waiting_requests(home):
        if each.request_id == request_id.strip().upper():
            return each
    raise InputError(f"No request {request_id} is waiting. `smets1 duis waiting` lists those that are.")
