"""Keeping one wrong record of an SMSO's from harming any other home (TMAD 4.17, 4.34A, 4.44A)."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache

from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session, aliased

from activities.common.party import task_key
from activities.requesting_party.context import RequestingPartyContext, pages
from domain.identifiers import is_eui64
from schemas.rpc import calls
from schemas.rpc.smso_records import KnownDevice, SmsoHome
from schemas.tabular.sheets import Sheet
from security.channel import Refused, Unavailable
from storage.exchange import delivery_of
from storage.tables.requesting_party import Migration, RecordedDevice, State

_COLUMNS = ("MPAN", "MPRN", "CHF Device ID", "Device Type", "Device ID", "Why it is not migrated")


def note_devices(session: Session, homes: Iterable[SmsoHome], smso: str = "") -> None:
    """Remember where the SMSO says that each device is."""
    by_hub = {home.chf: home for home in homes if home.is_identified}
    rows = {
        (device.id, chf): {"device_id": device.id, "chf": chf, "joined": device.joined, "smso": smso}
        for chf, home in by_hub.items()
        for device in home.han
        if is_eui64(device.id)
    }
    session.execute(delete(RecordedDevice).where(RecordedDevice.chf.in_(by_hub)))
    if rows:
        session.connection().execute(insert(RecordedDevice), list(rows.values()))


def _rivals(session: Session, chfs: Collection[str]) -> dict[tuple[str, str], list[RecordedDevice]]:
    """Find the other records of each of these hubs' devices that is recorded elsewhere too, by hub and device."""
    ours, found = aliased(RecordedDevice), defaultdict(list)
    same_device = (RecordedDevice.device_id == ours.device_id) & (RecordedDevice.chf != ours.chf)
    for chf, other in session.execute(select(ours.chf, RecordedDevice).where(ours.chf.in_(chfs), same_device)):
        found[chf, other.device_id].append(other)
    return found


def _joined_later(device: KnownDevice, rival: RecordedDevice) -> bool:
    return bool(device.joined and rival.joined and device.joined > rival.joined)


def records_for_the_day(
    context: RequestingPartyContext, chfs: Sequence[str], now: datetime, smso: str | None = None
) -> dict[str, SmsoHome]:
    """Fetch the SMSO's records, and mark as disputed each device that another home has as good a claim to."""
    homes: dict[str, SmsoHome] = {}
    for name, its_own in context.by_smso(chfs, smso).items():
        for page in pages(its_own):
            described = context.describe(page, now, name)
            with context.database.write() as session:
                note_devices(session, described.values(), name)
                rivals = _rivals(session, list(described))
            homes |= described | _settle(context, name, described, rivals, now)
    return homes


def tell_of_devices_left_out(
    context: RequestingPartyContext, migrations: Sequence[Migration], homes: Mapping[str, SmsoHome]
) -> None:
    """Send each supplier a list of the devices in its ready homes that will not be migrated, and why."""
    lines = defaultdict(list)
    for each in migrations:
        for device, flaw in homes[each.chf].left_out if each.state is State.READY else ():
            for supplier in each.suppliers:
                lines[supplier].append((each.mpan, each.mprn, each.chf, device.kind, device.id, f"{flaw}."))
    for supplier in lines.keys() & context.reference.lists().by_signifier.keys():
        first = migrations[0]
        mark = delivery_of(f"{task_key()} {first.id}")[:6]
        name = f"Devices_Left_Out_{first.smso}_{first.day:%Y%m%d}_{mark}.xlsx"
        context.notify(supplier, name, Sheet(_COLUMNS, lines[supplier]).as_workbook())


def _settle(
    context: RequestingPartyContext,
    smso: str,
    homes: Mapping[str, SmsoHome],
    rivals: Mapping[tuple[str, str], list[RecordedDevice]],
    now: datetime,
) -> dict[str, SmsoHome]:
    """Return the homes that have a contested device, with each such device marked as disputed or not.

    A device belongs to the hub that lists it. If two do, it belongs to the one that it joined last.
    """
    smso_of = {each.chf: each.smso for others in rivals.values() for each in others}
    listed_by = cache(lambda chf: _read_han(context, chf, smso_of.get(chf, smso), smso, now))

    def has(chf: str, device_id: str) -> bool:
        listed = listed_by(chf)
        return listed is None or device_id in listed

    def judged(chf: str, device: KnownDevice) -> KnownDevice:
        if (chf, device.id) not in rivals:
            return device
        others = (each for each in rivals[chf, device.id] if has(each.chf, device.id))
        is_ours = has(chf, device.id) and all(_joined_later(device, each) for each in others)
        return device.model_copy(update={"disputed": not is_ours})

    settled = {}
    for chf in {chf for chf, _ in rivals}:
        settled[chf] = homes[chf].with_han(tuple(judged(chf, each) for each in homes[chf].han))
    _forget(context, [(chf, device_id) for chf, device_id in rivals if not has(chf, device_id)])
    return settled


def _read_han(context: RequestingPartyContext, chf: str, smso: str, for_smso: str, now: datetime) -> set[str] | None:
    """Return the devices that the hub itself lists, or None if it cannot be asked. Its record is then believed."""
    try:
        return set(context.ask_smso(smso, calls.READ_HAN, calls.Hub(chf=chf), now).ids)
    except Refused:
        return None
    except Unavailable as outage:
        if outage.service == context.services.home.settings.smso_service(for_smso):
            raise
        return None  # One SMSO's outage must not hold up another's whole day.


def _forget(context: RequestingPartyContext, wrong: list[tuple[str, str]]) -> None:
    """Delete the records that their own hubs have contradicted. Once migrated, such a hub could no longer be asked."""
    for chf, device_id in wrong:
        with context.database.write() as session:
            session.execute(delete(RecordedDevice).filter_by(chf=chf, device_id=device_id))
