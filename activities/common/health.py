"""Gauges that say whether a day is healthy. A party's workers each offer the same figures, from its records."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, time
from typing import NamedTuple

from sqlalchemy import and_, func, select, true
from sqlalchemy.orm import Session
from temporalio.client import Client

from activities.common.party import PartyActivities
from domain.parties import WORKFLOW_TASK_QUEUE, Party
from domain.search_attributes import STAGE
from schemas.payloads.workflows import Stage
from storage.tables.control_centre import IncidentRow
from storage.tables.requesting_party import Migration, State
from storage.tables.s1sp import HomeKeys, KeyDebt

LOOK_EVERY = 15
GAUGES = {
    "smets1_homes": "Homes that have not reached a good end, by their state in the Requesting Party's records",
    "smets1_oldest_wait_seconds": "How long the oldest home of each state has waited",
    "smets1_installations": "Running Installations, by their Stage",
    "smets1_open_incidents": "Incidents that are not resolved, by category",
    "smets1_keys_pending": "Homes with a key that has been sent, and that the device has not yet confirmed",
    "smets1_keys_to_renew": "Devices that still have keys from their MEF",
    "smets1_health_read_at_seconds": "When a party's gauges were last read",
}
_CATEGORIES = range(1, 6)


class GaugeReading(NamedTuple):
    """One value of a gauge, with its labels."""

    gauge: str
    value: int
    labels: Mapping[str, str]


async def offer(station: PartyActivities) -> None:
    """Read a party's gauges, and set them in the Temporal runtime's metrics."""
    activities = station  # The parameter keeps its released name.
    client, now = activities.services.client, await activities.services.clock()
    readings = await asyncio.to_thread(read_records, activities, now)
    if activities.party is Party.CONTROL_CENTRE:
        readings += await _installations(client)
    readings.append(GaugeReading("smets1_health_read_at_seconds", int(now.timestamp()), {"party": activities.name}))
    runtime = client.service_client.config.runtime
    assert runtime, "worker.connect gives it one."
    for each in readings:
        runtime.metric_meter.create_gauge(each.gauge, GAUGES[each.gauge]).set(each.value, dict(each.labels))


def read_records(station: PartyActivities, now: datetime) -> list[GaugeReading]:
    """Return the gauge readings that come from a party's own database."""
    activities = station  # The parameter keeps its released name.
    with activities.database.read() as session:
        match activities.party:
            case Party.REQUESTING_PARTY:
                return list(_homes(session, now))
            case Party.CONTROL_CENTRE:
                return _incidents(session)
            case Party.S1SP:
                return list(_keys(session, activities.name, now))
    return []


def _homes(session: Session, now: datetime) -> Iterator[GaugeReading]:
    """Yield how many homes are due, running and stuck, and how long the oldest of each has waited."""
    waiting, running = Migration.state.in_((State.BOOKED, State.READY)), Migration.state == State.RUNNING
    states = {
        "due": (and_(waiting, Migration.day <= now.date()), Migration.day),
        "running": (running, Migration.began_at),
        "stuck": (and_(Migration.is_stuck, Migration.written_off_at.is_(None)), Migration.ended_at),
    }
    for state, (is_in_it, since) in states.items():
        count, oldest = session.execute(select(func.count(), func.min(since)).where(is_in_it)).one()
        began = oldest if isinstance(oldest, datetime) else datetime.combine(oldest, time(), UTC) if oldest else now
        waited = max(0, int((now - began).total_seconds()))
        yield GaugeReading("smets1_homes", count, {"state": state})
        yield GaugeReading("smets1_oldest_wait_seconds", waited, {"state": state})


def _incidents(session: Session) -> list[GaugeReading]:
    """Count the open Incidents of each category."""
    unresolved = session.scalars(select(IncidentRow.incident).where(IncidentRow.resolved_at.is_(None)))
    counts = Counter[int](each.category for each in unresolved)
    return [GaugeReading("smets1_open_incidents", counts[each], {"category": str(each)}) for each in _CATEGORIES]


def _keys(session: Session, s1sp: str, now: datetime) -> Iterator[GaugeReading]:
    """Yield how many homes have a key pending, and how many devices have keys still to be renewed."""
    pending = select(func.count()).where(HomeKeys.has_pending_key == true(), HomeKeys.sealed.is_not(None))
    yield GaugeReading("smets1_keys_pending", session.scalar(pending) or 0, {"party": s1sp})
    for overdue, is_so in (("false", KeyDebt.due > now), ("true", KeyDebt.due <= now)):
        count = session.scalar(select(func.count()).where(is_so)) or 0
        yield GaugeReading("smets1_keys_to_renew", count, {"party": s1sp, "overdue": overdue})


async def _installations(client: Client) -> list[GaugeReading]:
    """Ask Temporal how many Installations are running at each Stage."""
    ours = f"WorkflowType = 'Installation' AND ExecutionStatus = 'Running' AND TaskQueue = '{WORKFLOW_TASK_QUEUE}'"
    counts = {stage: await client.count_workflows(f"{ours} AND {STAGE} = '{stage}'") for stage in Stage}
    return [
        GaugeReading("smets1_installations", found.count, {"stage": stage.value}) for stage, found in counts.items()
    ]
