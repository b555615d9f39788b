"""Booking homes onto days, one claim to a home."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime

from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from activities.requesting_party.checks.row_checks import JudgedRow
from activities.requesting_party.file_sets.cutting import refuse
from domain.explanations import AUTHORISED_ANEW, MOVED_WEEK, NO_SECOND_TRY, OTHER_WEEK
from domain.outcomes import Result
from domain.reason_codes import REASONS, Verdict, reason_code
from schemas.rpc.calls import SmsoHome
from schemas.user_files.authorisation import Row
from storage.tables.requesting_party import AuthorisationRecord, AuthorisedRow, Consent, Migration, State

_MIXED = "The home also has a Dormant meter, so the DCC will commission it."  # TMAD 4.36, 4.37
_SPLIT = "The home's other supplier must authorise it for the same week, and it then goes on the later day."


def latest(session: Session, chfs: Iterable[str]) -> dict[str, Migration]:
    """Return the latest migration of each of these hubs that has one."""
    query = select(Migration).where(Migration.chf.in_(list(chfs))).order_by(Migration.id)
    return {each.chf: each for each in session.scalars(query)}


def new_migration(home: SmsoHome, smso: str, day: date, consent: Consent, last: Migration | None) -> Migration:
    """Make a booked migration that claims the home. It inherits how far the `last` one got with the cutover."""
    return Migration(
        chf=home.chf,
        claim=home.chf,
        group=home.group,
        smso=smso,
        day=day,
        state=State.BOOKED,
        priority=consent.row.priority,
        consents=(consent,),
        mpan=home.mpan,
        mprn=home.mprn.lstrip("0") if home.mprn and home.has_gas else None,
        cut_over=bool(last and last.cut_over),
        past_no_return=bool(last and last.past_no_return),
    )


def book(session: Session, file: AuthorisationRecord, rows: Sequence[JudgedRow], now: datetime) -> None:
    """Book or refuse one page of a file's rows, and record the result of each. Earlier pages are booked already."""
    chfs = [each.home.chf for each in rows if each.home]
    migrations = latest(session, chfs)
    ours = select(AuthorisedRow.chf).where(AuthorisedRow.authorisation == file.id, AuthorisedRow.day.is_not(None))
    seen, records = set(session.scalars(ours.where(AuthorisedRow.chf.in_(chfs)))), []
    for judged in rows:
        row, home, refusal, day, note = judged.consent.row, judged.home, judged.refusal, None, ""
        if home and not refusal:
            clash = "MA505" if home.chf in seen else _claim(session, migrations, judged.consent, home, file.smso, now)
            if clash:
                refusal = Verdict(reason_code(clash, home.group), _cause(clash, migrations[home.chf]))
            else:
                day, note = migrations[home.chf].day, _note(migrations[home.chf], home)
                seen.add(home.chf)
        records.append(
            {
                "authorisation": file.id,
                "line": row.line,
                "mpan": row.mpan,
                "mprn": row.mprn,
                "chf": home.chf if home else None,
                "week": row.week,
                "reason_code": refusal.code if refusal else None,
                "day": day,
                "note": f"{refusal.cause}." if refusal else note,
                "is_active": _is_active(row, home) if home else None,
                "has_dormant_meter": not home.is_all_active if home and day else None,
            }
        )
    session.flush()
    for each in records:
        each["migration"] = migrations[str(each["chf"])].id if each["day"] else None
    session.connection().execute(insert(AuthorisedRow), records)


def _claim(
    session: Session, migrations: dict[str, Migration], consent: Consent, home: SmsoHome, smso: str, now: datetime
) -> str | None:
    """Book the home, or add this consent to its other supplier's booking. Return a reason code if it cannot be."""
    row, last = consent.row, migrations.get(home.chf)
    assert row.week
    day = row.migrate_on or max(row.week, now.date())
    if last and last.dormant and last.state is State.BOOKED and not last.resubmissions:
        refuse(last, reason_code("MA107", home.group), now, f"{AUTHORISED_ANEW}.")
        session.flush()
    if last and _moves_split_site(last, consent, home):
        note = f"{MOVED_WEEK} to the week of {row.week}, and both must authorise it for that week."
        refuse(last, reason_code("MA106", home.group), now, note)
        session.flush()
    if last is None or last.claim is None:
        session.add(migration := new_migration(home, smso, day, consent, last))
        migrations[home.chf] = migration
    elif last.state is not State.BOOKED or any(_overlap(each, consent) for each in last.consents):
        return "MA504"
    elif last.week != row.week:
        return "MA106"
    else:
        migration = last
        last.consents, last.priority = (*last.consents, consent), last.priority or row.priority
        last.day = max(last.day, day)  # TMAD 4.19
    if row.mpan:
        migration.electricity_supplier = consent.supplier
    if row.mprn:
        migration.gas_supplier = consent.gas_supplier or consent.supplier
    return None


def _moves_split_site(last: Migration, consent: Consent, home: SmsoHome) -> bool:
    """Return whether a supplier is giving its own meter of a waiting split site a new week.

    Either supplier may do so, so that the two can agree one (MAM 4).
    """
    is_split = home.is_all_active and home.has_gas and home.electricity_supplier != home.gas_supplier
    is_waiting = last.state is State.BOOKED and not last.resubmissions
    is_own = any(each.supplier == consent.supplier and _overlap(each, consent) for each in last.consents)
    return is_split and is_waiting and is_own and last.week != consent.row.week


def _cause(clash: str, last: Migration) -> str:
    """Put into words why a row clashes with the home's latest migration."""
    if clash == "MA106":
        return f"{OTHER_WEEK}, that of {last.week:%d %B}"
    is_lost = last.state is State.ENDED and last.outcome is not None and last.outcome.result is Result.STRANDED
    return NO_SECOND_TRY if is_lost else REASONS[clash].meaning  # MEHRS 2.6.5


def _is_active(row: Row, home: SmsoHome) -> bool:
    """Return whether each meter that the row names is Active. This is Report 10's Active Indicator (MAM 4)."""
    electricity = not row.mpan or bool(home.electricity_supplier)
    gas = not row.mprn or bool(home.has_gas and home.gas_supplier)
    return electricity and gas


def _overlap(one: Consent, other: Consent) -> bool:
    """Return whether two consents are for the same meter of a home."""
    return bool((one.row.mpan and other.row.mpan) or (one.row.mprn and other.row.mprn))


def _note(migration: Migration, home: SmsoHome) -> str:
    """Return what the supplier must know about a mixed home, or a split one that is half authorised."""
    if not home.is_all_active:
        return _MIXED
    return _SPLIT if home.has_gas and not (migration.electricity_supplier and migration.gas_supplier) else ""
