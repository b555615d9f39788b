"""Opening a Migration Authorisation, and booking its homes onto days."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.requesting_party.row_checks import KnownHomes, problems
from domain.errors import InputError
from domain.groups import usual_group
from domain.policy import Policy
from domain.reason_codes import REASONS, lowest, reason_code
from schemas.authorisation import AuthorisationFile
from schemas.calls import SmsoHome, SmsoHomes, SupplyPoints
from schemas.jobs import AuthorisationResult, DayJob, RefusedRow
from schemas.tasks import Booking
from storage.reference import Lists
from storage.tables.requesting_party import Authorisation, AuthorisedRow, Consent, Migration, State

MOST_REFUSALS_SHOWN = 500


@dataclass(frozen=True)
class JudgedRow:
    consent: Consent
    home: SmsoHome | None
    reason_code: str | None


def refused_row(consent: Consent, code: str) -> RefusedRow:
    return RefusedRow(line=consent.row.line, reason_code=code, meaning=REASONS[code].meaning)


def judge(
    file: AuthorisationFile, source: str, lists: Lists, find_homes: Callable[[SupplyPoints], SmsoHomes], today: date
) -> Iterator[JudgedRow]:
    user = lists.parties.get(file.user_id)
    if user is None or user.role == "network":
        raise InputError(f"{source}: {file.user_id} is not a supplier's User ID. Check the first line, or parties.csv.")
    points = tuple(mpxn for row in file.rows for mpxn in (row.mpan, row.mprn) if mpxn)
    known = KnownHomes(find_homes(SupplyPoints(smso=file.smso, mpxns=points)))
    supplier = user.signifier if user.role == "supplier" else None
    for row in file.rows:
        consent = Consent(
            user_id=file.user_id, supplier=supplier, commissioned_by_dcc=file.commissioned_by_dcc, row=row
        )
        home = known.of(row)
        group = home.group if home else usual_group(file.smso)
        yield JudgedRow(consent, home, lowest(problems(consent, known, today), group))


def book(
    session: Session, key: str, name: str, file: AuthorisationFile, rows: list[JudgedRow], policy: Policy, now: datetime
) -> Booking:
    session.add(record := Authorisation(key=key, name=name, user_id=file.user_id, received_at=now))
    session.flush()
    refusals, days, seen = [], set(), set()
    for judged in rows:
        row, home, code = judged.consent.row, judged.home, judged.reason_code
        if home and not code:
            if migration := _claim(session, judged.consent, home, file.smso, now.date()):
                days.add(migration.day)
            else:
                code = reason_code("MA505" if home.chf in seen else "MA504", home.group)
            seen.add(home.chf)
        if code:
            refusals.append(refused_row(judged.consent, code))
        chf = home.chf if home else None
        session.add(
            AuthorisedRow(
                authorisation=record.id, line=row.line, mpan=row.mpan, mprn=row.mprn, chf=chf, reason_code=code
            )
        )
    jobs = tuple(DayJob(smso=file.smso, day=day, policy=policy) for day in sorted(days))
    result = AuthorisationResult(
        rows=len(rows),
        booked=len(rows) - len(refusals),
        refusals=tuple(refusals[:MOST_REFUSALS_SHOWN]),
        migration_days=tuple(job.workflow_id for job in jobs),
    )
    record.booking = booking = Booking(result=result, days=jobs)
    return booking


def _claim(session: Session, consent: Consent, home: SmsoHome, smso: str, today: date) -> Migration | None:
    """None if the home is already being migrated, or has been."""
    row = consent.row
    assert row.week
    day = row.migrate_on or max(row.week, today)
    last = session.scalar(select(Migration).where(Migration.chf == home.chf).order_by(Migration.id.desc()))
    if last is None or last.claim is None:
        migration = Migration(chf=home.chf, claim=home.chf, group=home.group, smso=smso, day=day)
        migration.priority, migration.consents = row.priority, (consent,)
        if last:
            migration.cut_over, migration.past_no_return = last.cut_over, last.past_no_return
        session.add(migration)
        return migration
    other_supplier = all(each.supplier != consent.supplier for each in last.consents)
    if last.state is State.BOOKED and other_supplier and last.week == row.week:
        last.consents, last.priority = (*last.consents, consent), last.priority or row.priority
        last.day = max(last.day, day)  # TMAD 4.19
        return last
    return None
