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
    """Return a row's Incident, with its ID, its times and its target."""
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
    """Resolve or reopen an Incident, and count the change as one that is still to be told."""
    row.resolved_at = resolved_at
    row.changes += 1
    row.untold += 1


class IncidentLog:
    """The Incidents in the Control Centre's database, and which of their changes are still to be told."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def record(self, incident: Incident, now: datetime) -> RecordedIncident:
        """Record an Incident, unless its cause has an open one, and return it.

        A cause has one Incident. If it comes back before the target time, that Incident is opened again.
        """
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
        """Resolve the latest Incident with this key, if it is open."""
        with self._database.write() as session:
            if (row := _latest(session, key)) and row.resolved_at is None:
                _change(row, now)

    def resolve_those_of(self, chfs: Collection[str], now: datetime) -> None:
        """Resolve the open Incidents about these homes' dead ends.

        Their other Incidents stay open: a key that is in doubt or overdue, say, still needs a person.
        """
        with self._database.write() as session:
            for row in session.scalars(select(IncidentRow).where(IncidentRow.resolved_at.is_(None))).all():
                if row.incident.chf in chfs and row.incident.is_of_a_dead_end:
                    _change(row, now)

    def untold(self) -> list[NoticeJob]:
        """Return a job for each raising and resolving that has had no notice, the oldest Incident first."""
        jobs = []
        with self._database.read() as session:
            for row in session.scalars(select(IncidentRow).where(IncidentRow.untold > 0).order_by(IncidentRow.number)):
                for change in range(row.changes - row.untold + 1, row.changes + 1):
                    event: Event = "raised" if change % 2 else "resolved"
                    jobs.append(NoticeJob(incident=f"INC-{row.number}", event=event, change=change))
        return jobs

    def note_told(self, job: NoticeJob) -> None:
        """Record that the notice of this change, and of all before it, has been started."""
        with self._database.write() as session:
            row = session.get_one(IncidentRow, int(job.incident.removeprefix("INC-")))
            row.untold = min(row.untold, row.changes - job.change)

    def amend(self, incident_id: str, changes: Mapping[str, object], now: datetime) -> RecordedIncident:
        """Change some of an Incident's fields. Raising it to category 1 counts its target from now."""
        number = int(self.find(incident_id).id.removeprefix("INC-"))
        with self._database.write() as session:
            row = session.get_one(IncidentRow, number)
            amended = row.incident.model_copy(update=changes)
            escalated_at = (amended.escalated_at or now) if amended.category == 1 else None
            row.incident = amended.model_copy(update={"escalated_at": escalated_at, "amended": True})
            return _recorded(row)

    def escalate_long_outages(self, now: datetime) -> None:
        """Raise to category 1 each outage of category 2 that is open past its target.

        A day with a party's work stopped is a critical impact on the migration (TMAD 3.5(e)).
        """
        for each in self.outages():
            if each.category == 2 and now > each.target:
                self.amend(each.id, {"category": 1}, now)

    def find(self, incident_id: str) -> RecordedIncident:
        """Return the Incident with this ID, with or without its "INC-". Raise InputError if there is none."""
        number = re.fullmatch(r"(?:INC-?)?([0-9]{1,18})", incident_id.strip().upper())
        with self._database.read() as session:
            if number and (row := session.get(IncidentRow, int(number[1]))):
                return _recorded(row)
        raise InputError(f"There is no Incident {incident_id}. `smets1 incident list` shows their IDs.")

    def all(self) -> list[RecordedIncident]:
        with self._database.read() as session:
            return [_recorded(row) for row in session.scalars(select(IncidentRow).order_by(IncidentRow.number))]

    def outages(self) -> list[RecordedIncident]:
        """Return the open Incidents that are about outages."""
        is_open = IncidentRow.resolved_at.is_(None)
        query = select(IncidentRow).where(is_open, IncidentRow.key.startswith("outage ")).order_by(IncidentRow.number)
        with self._database.read() as session:
            return [_recorded(row) for row in session.scalars(query)]

    def about(self, chf: str | None, headers: Sequence[str]) -> list[RecordedIncident]:
        """Return the Incidents of a home and of its file sets or, with no home, all those of the file sets."""
        mentions = (
            cast(IncidentRow.incident, Text).contains(f'"{each}"', autoescape=True) for each in (chf, *headers) if each
        )
        with self._database.read() as session:
            found = session.scalars(select(IncidentRow).where(or_(false(), *mentions)).order_by(IncidentRow.number))
            return [_recorded(row) for row in found if chf is None or row.incident.chf in (None, chf)]
