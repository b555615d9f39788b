"""The record of Incidents."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from sqlalchemy import Text, cast, false, or_, select
from sqlalchemy.orm import Session

from domain.errors import InputError
from domain.incidents import TARGET_RESOLUTION, Incident, RecordedIncident
from schemas.payloads.notices import Event, NoticeJob
from storage.database import Database
from storage.tables.control_centre import IncidentRow


def _recorded(row: IncidentRow) -> RecordedIncident:
    return RecordedIncident(
        **dict(row.incident),
        id=f"INC-{row.number}",
        raised_at=row.raised_at,
        target=(row.incident.escalated_at or row.raised_at) + TARGET_RESOLUTION[row.incident.category],
        resolved_at=row.resolved_at,
    )


def _latest(session: Session, key: str) -> IncidentRow | None:
    return session.scalar(select(IncidentRow).where(IncidentRow.key == key).order_by(IncidentRow.number.desc()))


def _change(row: IncidentRow, resolved_at: datetime | None) -> None:
    row.resolved_at = resolved_at
    row.changes += 1
    row.untold += 1


class IncidentLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def record(self, incident: Incident, now: datetime) -> RecordedIncident:
        """A cause has one Incident. If it comes back before the target time, that Incident is opened again."""
        with self._database.write() as session:
            row = _latest(session, incident.key)
            if row is None or (row.resolved_at and now > _recorded(row).target):
                session.add(row := IncidentRow(key=incident.key, incident=incident, raised_at=now))
            elif incident.held_workflow and row.incident.amended:
                latest = {"held_workflow": incident.held_workflow, "summary": incident.summary}
                row.incident = row.incident.model_copy(update=latest)
            elif incident.held_workflow:
                row.incident = incident
            if row.resolved_at:
                _change(row, None)
            session.flush()
            return _recorded(row)

    def resolve(self, key: str, now: datetime) -> None:
        with self._database.write() as session:
            if (row := _latest(session, key)) and row.resolved_at is None:
                _change(row, now)

    def resolve_those_of(self, chfs: Collection[str], now: datetime) -> None:
        """Those of these homes' dead ends. A key that is in doubt or overdue, say, still needs a person."""
        with self._database.write() as session:
            for row in session.scalars(select(IncidentRow).where(IncidentRow.resolved_at.is_(None))).all():
                if row.incident.chf in chfs and row.incident.is_of_a_dead_end:
                    _change(row, now)

    def untold(self) -> list[NoticeJob]:
        """The oldest first."""
        jobs = []
        with self._database.read() as session:
            for row in session.scalars(select(IncidentRow).where(IncidentRow.untold > 0).order_by(IncidentRow.number)):
                for change in range(row.changes - row.untold + 1, row.changes + 1):
                    event: Event = "raised" if change % 2 else "resolved"
                    jobs.append(NoticeJob(incident=f"INC-{row.number}", event=event, change=change))
        return jobs

    def note_told(self, job: NoticeJob) -> None:
        with self._database.write() as session:
            row = session.get_one(IncidentRow, int(job.incident.removeprefix("INC-")))
            row.untold = min(row.untold, row.changes - job.change)

    def amend(self, incident_id: str, changes: Mapping[str, object], now: datetime) -> RecordedIncident:
        number = int(self.find(incident_id).id.removeprefix("INC-"))
        with self._database.write() as session:
            row = session.get_one(IncidentRow, number)
            amended = row.incident.model_copy(update=changes)
            escalated_at = (amended.escalated_at or now) if amended.category == 1 else None
            row.incident = amended.model_copy(update={"escalated_at": escalated_at, "amended": True})
            return _recorded(row)

    def escalate_long_outages(self, now: datetime) -> None:
        """A day with a party's work stopped is a critical impact on the migration (TMAD 3.5(e))."""
        for each in self.outages():
            if each.category == 2 and now > each.target:
                self.amend(each.id, {"category": 1}, now)

    def find(self, incident_id: str) -> RecordedIncident:
        number = re.fullmatch(r"(?:INC-?)?([0-9]{1,18})", incident_id.strip().upper())
        with self._database.read() as session:
            if number and (row := session.get(IncidentRow, int(number[1]))):
                return _recorded(row)
        raise InputError(f"There is no Incident {incident_id}. `smets1 incident list` shows their IDs.")

    def all(self) -> list[RecordedIncident]:
        with self._database.read() as session:
            return [_recorded(row) for row in session.scalars(select(IncidentRow).order_by(IncidentRow.number))]

    def outages(self) -> list[RecordedIncident]:
        """Those that are open."""
        is_open = IncidentRow.resolved_at.is_(None)
        query = select(IncidentRow).where(is_open, IncidentRow.key.startswith("outage ")).order_by(IncidentRow.number)
        with self._database.read() as session:
            return [_recorded(row) for row in session.scalars(query)]

    def about(self, chf: str | None, headers: Sequence[str]) -> list[RecordedIncident]:
        """Those of a home and of its file sets; or, with no home, all of the file sets'."""
        mentions = (
            cast(IncidentRow.incident, Text).contains(f'"{each}"', autoescape=True) for each in (chf, *headers) if each
        )
        with self._database.read() as session:
            found = session.scalars(select(IncidentRow).where(or_(false(), *mentions)).order_by(IncidentRow.number))
            return [_recorded(row) for row in found if chf is None or row.incident.chf in (None, chf)]
