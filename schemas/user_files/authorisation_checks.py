"""Every check on an authorisation that needs nothing but the file. Suppliers and the DCC run the same ones."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

from domain.groups import usual_group
from domain.identifiers import mpan_check_digit, supply_point_key
from domain.reason_codes import reason_code
from domain.working_days import cut_off
from schemas.user_files.authorisation import AuthorisationReading, Row
from schemas.user_files.row_reader import Certificates, Problem, Slot

_WEEK, _FAR_AHEAD = timedelta(days=7), timedelta(weeks=10)
_SUPPLIERS = [slot for slot in Slot if slot.is_supplier]
_NETWORK_PAIRS = (
    (Slot.ESME_NETWORK_CRITICAL, Slot.ESME_NETWORK_NON_CRITICAL),
    (Slot.GPF_NETWORK_CRITICAL, Slot.GPF_NETWORK_NON_CRITICAL),
)


class Breach(NamedTuple):
    """A rule that a row breaks: its reason code, the column, and what to do."""

    code: str
    field: str
    message: str


def breaches(row: Row, today: date) -> Iterator[Breach]:
    """Yield each rule that a row breaks, on its supply points, its dates and its certificates."""
    if not row.mpan and not row.mprn:
        yield Breach("MA515", "MPAN", "The row has neither an MPAN nor an MPRN. Give one or both.")
    if (week := row.week) is None:
        yield Breach("MA512", "Migration Week", "It is empty. Give the week's Monday, or a 'Migrate on' date.")
    else:
        if week.weekday() != 0:
            yield Breach("MA003", "Migration Week", f"{week} is a {week:%A}. Give the Monday of the week.")
        if today - week >= _WEEK:
            yield Breach("MA004", "Migration Week", f"The week of {week} is over. Give a later one.")
        if row.migrate_on and not timedelta(0) <= row.migrate_on - week < _WEEK:
            yield Breach("MA005", "Migrate on", f"{row.migrate_on} is not in the week of {week}. Change one of them.")
    if row.migrate_on and row.migrate_on <= today:
        yield Breach("MA006", "Migrate on", f"{row.migrate_on} is not after today. Give a later date, or none.")
    yield from missing_certificates(row)
    yield from missing_issuers(row.certificates)


def missing_certificates(row: Row) -> Iterator[Breach]:
    """Yield a breach for each supplier certificate that the row needs and lacks (TMAD Table 4.38)."""
    for slot in _SUPPLIERS:
        if (row.mprn if slot.is_gas else row.mpan) and (slot not in row.certificates or row.certificates[slot].is_null):
            code, point = ("MA011", "MPRN") if slot.is_gas else ("MA010", "MPAN")
            yield Breach(code, slot.serial_column, f"A row with an {point} needs this certificate. Add it.")


def missing_issuers(certificates: Certificates) -> Iterator[Breach]:
    """Yield a breach for each certificate that has a serial number and no issuer name."""
    for slot, certificate in certificates.items():
        if not certificate.issuer:
            yield Breach("MA016", slot.issuer_column, "It is empty, and its serial number is given. Add it.")


def problems(reading: AuthorisationReading, today: date) -> list[Problem]:
    """Return every problem of an authorisation, in order of line.

    A cell that could not be read is not reported again as missing.
    """
    group, found = usual_group(reading.smso or ""), list(reading.problems)
    unread = {each.line for each in reading.problems}
    seen: dict[tuple[str, str], int] = {}
    for row in reading.rows:
        wrong = [each for each in breaches(row, today) if row.line not in unread or each.code < "MA010"]
        for field, mpxn in (("MPAN", row.mpan), ("MPRN", row.mprn)):
            if mpxn and (first := seen.setdefault((field, supply_point_key(mpxn)), row.line)) != row.line:
                wrong.append(Breach("MA505", field, f"Line {first} has it too. Keep one row for each home."))
        found += (
            Problem(line=row.line, field=each.field, reason_code=reason_code(each.code, group), message=each.message)
            for each in wrong
        )
    return sorted(found, key=lambda each: each.line or 0)


def warnings(reading: AuthorisationReading, name: str, today: date) -> Iterator[Problem]:
    """Yield what looks like a mistake in an authorisation, but breaks no rule that `problems` checks."""
    if reading.user_id and reading.smso and not reading.has_name(name):
        proper = f"MA_{reading.smso}_{reading.user_id}_YYYYMMDD_HHMMSS.csv"
        yield Problem(field="File name", message=f"It should be {proper}. `smets1 authorisation pack` names it so.")
    yield from reading.warnings
    late = set()
    for row in reading.rows:
        if row.mpan and mpan_check_digit(row.mpan[:12]) != row.mpan[12]:
            yield Problem(line=row.line, field="MPAN", message="Its check digit is wrong. Look for a typing mistake.")
        if (week := row.week) and week not in late and today > cut_off(week).date():
            late.add(week)
            message = f"The cut-off for the week of {week} was {cut_off(week):%A %d %B at %H:%M}. It may be refused."
            yield Problem(line=row.line, field="Migration Week", message=message)
        if week and week not in late and week - today > _FAR_AHEAD:
            late.add(week)
            message = f"The week of {week:%d %B %Y} is a long way off. Dates are read with the day first."
            yield Problem(line=row.line, field="Migration Week", message=message)
        for pair in _NETWORK_PAIRS:
            if len(absent := [slot for slot in pair if slot not in row.certificates]) == 1:
                message = "It is empty, and the other of its pair is given. Give both or neither."
                yield Problem(line=row.line, field=absent[0].serial_column, message=message)
