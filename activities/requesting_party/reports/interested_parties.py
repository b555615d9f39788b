"""Telling each supplier of an Incident that touches its homes, and of no other supplier's homes (TMAD 9.3)."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import ColumnElement, Text, cast, false, func, insert, literal, or_, select
from sqlalchemy.orm import Session, defer

from activities.common.declaration import Timeout, party_activity
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.safeguards.pauses import within
from domain.explanations import look_up
from domain.incidents import RecordedIncident
from domain.scopes import Scope
from schemas.payloads.notices import Notice
from schemas.tabular.sheets import Sheet
from storage.tables.brakes import InterestedHome
from storage.tables.requesting_party import Migration, State

_COLUMNS = ("Incident", "Event", "Category", "Step", "What", "Target (UTC)", "CHF Device ID", "MPAN", "MPRN")
_MOMENTS_BEFORE = timedelta(hours=1)


def _touched(incident: RecordedIncident) -> ColumnElement[bool]:
    """Return the SQL condition for the homes that an Incident touches.

    Homes that have just ended may count, as an Incident about a file may be raised just as its homes end.
    """
    is_open = Migration.state.in_((State.BOOKED, State.READY, State.RUNNING))
    is_recent = or_(is_open, Migration.ended_at >= incident.raised_at - _MOMENTS_BEFORE)
    if incident.chf:
        latest = select(func.max(Migration.id)).where(Migration.chf == incident.chf).correlate(None)
        return Migration.id == latest.scalar_subquery()
    if incident.header:
        return is_recent & cast(Migration.headers, Text).contains(f'"{incident.header}"', autoescape=True)
    if incident.combination:
        return is_recent & (Migration.combination == incident.combination)
    scope = incident.scope or (Scope() if incident.key.startswith("outage ") else None)
    return is_open & (Migration.day <= incident.raised_at.date()) & within(scope) if scope else false()


def _what(incident: RecordedIncident) -> str:
    """Return the words in which suppliers are told what the Incident is.

    A summary may name any home of its file set, so a supplier is given it only where that cannot be.
    """
    if incident.chf or incident.step == "operator":
        return incident.summary
    known = look_up(incident.step)
    return known.meaning if known else ""


class InterestedPartyActivities:
    """The activity that tells suppliers when an Incident is raised or resolved."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="tell_interested_parties", timeout=Timeout.BULK)
    def tell_interested_parties(self, notice: Notice) -> tuple[str, ...]:
        """Send each supplier a list of its homes that the Incident touches, and return those suppliers' Signifiers."""
        incident, rows = notice.incident, defaultdict(list)
        about = (incident.id, notice.event, incident.category, incident.step, _what(incident), incident.target)
        with self.context.database.write() as session:
            for each in self._homes(session, notice):
                electricity, gas = each.responsible_for(is_gas=False), each.responsible_for(is_gas=True)
                for supplier in filter(None, {electricity, gas}):
                    points = (each.mpan if supplier == electricity else None, each.mprn if supplier == gas else None)
                    rows[supplier].append((*about, each.chf, *points))
        told = sorted(rows.keys() & self.context.reference.lists().by_signifier.keys())
        again = f"_{(notice.change + 1) // 2}" if notice.change > 2 else ""
        for supplier in told:
            name = f"Incident_{incident.id}_{notice.event}{again}.csv"
            self.context.notify(supplier, name, Sheet(_COLUMNS, rows[supplier]).as_csv())
        return tuple(told)

    def _homes(self, session: Session, notice: Notice) -> Sequence[Migration]:
        """Record and return the homes that the Incident touches.

        They are those that it touched when it was first told of, whether that was its raising or its resolving.
        """
        incident = notice.incident
        known = select(InterestedHome.migration).where(InterestedHome.incident == incident.id)
        if notice.event == "raised" or session.scalar(known.limit(1)) is None:
            new = select(literal(incident.id), Migration.id).where(_touched(incident), Migration.id.not_in(known))
            session.execute(insert(InterestedHome).from_select(["incident", "migration"], new))
        heavy = map(defer, (Migration.site, Migration.consents, Migration.timeline, Migration.outcome))
        homes = select(Migration).where(Migration.id.in_(known)).options(*heavy)
        return session.scalars(homes.order_by(Migration.id)).all()
