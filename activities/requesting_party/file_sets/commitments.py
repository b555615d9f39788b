"""What suppliers have asked for in a week, and what the DCC commits to (TMAD 4.8 to 4.11)."""

from collections import Counter, defaultdict
from datetime import date, timedelta

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from domain.commitment import scale
from domain.policy import Policy
from domain.working_days import demand_deadline, monday_of
from storage.tables.requesting_party import Commitment, DemandRecord, Migration


def demand(session: Session, smso: str, week: date) -> dict[date, dict[str, Counter[str]]]:
    """Return a week's demand by day, supplier and distributor.

    A supplier that gave none for the week has its latest again (4.9).
    """
    in_time = select(DemandRecord).where(
        DemandRecord.smso == smso, ~DemandRecord.forecast, DemandRecord.notified_at <= demand_deadline(week)
    )
    notified: dict[str, list[DemandRecord]] = defaultdict(list)
    for row in session.scalars(in_time.where(DemandRecord.day < week + timedelta(days=7))):
        notified[row.supplier].append(row)
    found: dict[date, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for supplier, rows in notified.items():
        best = max(rows, key=lambda row: (row.day >= week, row.notified_at, row.day))
        for row in rows:
            if row.key == best.key and monday_of(row.day) == monday_of(best.day):
                found[week + timedelta(days=row.day.weekday())][supplier][row.distributor] += row.installations
    return found


def room(session: Session, smso: str, day: date, policy: Policy) -> int:
    """Return how many places a day has for suppliers' homes. Dormant homes have had their places first (4.24)."""
    dormant = select(func.count()).where(Migration.smso == smso, Migration.day == day, Migration.dormant)
    return max(policy.daily_capacity - (session.scalar(dormant.where(Migration.claim.is_not(None))) or 0), 0)


def commit(session: Session, week: date, policy: Policy) -> None:
    """Record each supplier's commitment for each day of a week, scaled to fit. One that exists is left as it is."""
    for smso in session.scalars(select(DemandRecord.smso).distinct()).all():
        for day, suppliers in demand(session, smso, week).items():
            places = room(session, smso, day, policy)
            wanted = {supplier: each.total() for supplier, each in suppliers.items()}
            for supplier, count in scale(wanted, places, policy.flat_allocation).items():
                if session.get(Commitment, (smso, day, supplier)) is None:
                    session.add(
                        Commitment(smso=smso, day=day, supplier=supplier, demand=wanted[supplier], committed=count)
                    )


def committed(session: Session, smso: str, day: date) -> dict[str, int]:
    """Return each supplier's commitment for a day. If the DCC has confirmed none, it is held to the demand (4.10)."""
    confirmed = session.scalars(select(Commitment).where(Commitment.smso == smso, Commitment.day == day))
    return {each.supplier: each.committed for each in confirmed} or {
        supplier: each.total() for supplier, each in demand(session, smso, monday_of(day))[day].items()
    }
