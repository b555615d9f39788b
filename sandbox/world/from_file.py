"""Reading a user's own authorisation, and deciding what a sandbox must hold for it. Nothing is written here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from domain.errors import InputError
from domain.identifiers import supply_point_key
from domain.working_days import monday_of
from sandbox.world import catalogue
from sandbox.world.substitute_certificates import SubstituteCertificates
from schemas.tabular.tables import read_bytes
from schemas.user_files import authorisation_checks
from schemas.user_files.authorisation import AuthorisationFile, Row, parse_authorisation
from schemas.user_files.reference import PartyId
from schemas.user_files.row_reader import Problem, Slot
from security.envelope import PasswordFile, find_password_file, password_path, unseal

_DATES = ("Migrate on", "Migration Week")
_SUPPLY_POINTS = ("MPAN", "MPRN")
_MOST_SHOWN = 20


@dataclass(frozen=True)
class Plan:
    """What a sandbox must hold for a user's own authorisation, and which of its rows will not migrate."""

    file: AuthorisationFile
    password_file: PasswordFile | None
    """The password file, if the authorisation came in a zip."""
    supplier: PartyId
    housed: list[Row]
    """The rows that get a home."""
    stand_ins: SubstituteCertificates
    skipped: list[Problem]
    """Why each of the other rows gets none."""
    problems: list[Problem]
    """What will stop a row that has a home, besides its dates."""
    date_problems: list[Problem]

    @property
    def sound(self) -> list[Row]:
        """Return the rows that will migrate, if their dates allow it."""
        unsound = {each.line for each in self.problems}
        return [row for row in self.housed if row.line not in unsound]

    def later_days(self, today: date) -> list[date]:
        """Return the day that each sound row would wait for, if it would be booked and then wait."""
        refused = {each.line for each in self.date_problems}
        days = (row.migrate_on or row.week for row in self.sound if row.line not in refused)
        return [day for day in days if day and day > today]

    def for_this_week(self, today: date) -> AuthorisationFile:
        """Return an authorisation of the sound rows, with dates that let them begin at once."""
        dates = {"migrate_on": None, "migration_week": monday_of(today)}
        return self.file.model_copy(update={"rows": tuple(row.model_copy(update=dates) for row in self.sound)})


def plan_for(path: Path, today: date) -> Plan:
    """Read an authorisation, and plan its sandbox. Raise InputError if the file cannot be read, or gives no home."""
    content, password_file = _open(path)
    reading = parse_authorisation(content, path.name)
    unread = list(reading.problems)
    found = authorisation_checks.problems(reading, today)
    reading.set_bad_rows_apart()
    file = reading.whole(path.name)
    supplier = _supplier(file.user_id, path)

    housed, skipped = _choose(file.rows, unread)
    if not housed:
        causes = [each.describe(path.name) for each in skipped[:_MOST_SHOWN]]
        raise InputError("\n".join([f"{path}: no row gives a home, so no sandbox was made.", *causes]))

    lines = {row.line for row in housed}
    # The desk check also calls a row a repeat of one that was skipped. The DCC does not.
    found = [each for each in found if each.line in lines and each.field not in _SUPPLY_POINTS]
    stand_ins = SubstituteCertificates(housed)
    problems = [each for each in found if each.field not in _DATES]
    problems += [each for row in housed for each in stand_ins.problems(row)]
    problems += [each for row in housed for each in _half_a_pair(row)]
    return Plan(
        file=file,
        password_file=password_file,
        supplier=supplier,
        housed=housed,
        stand_ins=stand_ins,
        skipped=skipped,
        problems=sorted(problems, key=lambda each: each.line or 0),
        date_problems=[each for each in found if each.field in _DATES],
    )


def _open(path: Path) -> tuple[bytes, PasswordFile | None]:
    """Return a file's content, or a zip's with its password file.

    A zip's signature is not checked: a new sandbox knows nobody's IKI certificate.
    """
    if path.suffix.lower() != ".zip":
        return read_bytes(path), None
    beside = find_password_file(path)
    given = PasswordFile.parse(read_bytes(beside)) if beside else None
    if given is None:
        remedy = f"Put {password_path(path).name} beside it, or give the file that is in it"
        raise InputError(f"{path}: it has no signed password file. {remedy}.")
    return unseal(path, given), given


def _supplier(user_id: str, path: Path) -> PartyId:
    known = {each.user_id: each for each in catalogue.ORGANISATIONS if each.role == "supplier"}
    if user_id in known:
        return known[user_id]
    taken = {*catalogue.PARTY_IDS.values(), catalogue.SMSO_ID, *(each.user_id for each in catalogue.ORGANISATIONS)}
    if user_id in taken:
        raise InputError(f"{path}: in a sandbox, {user_id} is the ID of a party that is no supplier. Give another.")
    return PartyId(user_id=user_id, signifier=catalogue.OWN_SIGNIFIER, role="supplier", name="Your own supplier")


def _half_a_pair(row: Row) -> Iterator[Problem]:
    """Yield a problem if the GPF has only its network operator's critical certificate, which fails step 5.10.16.

    An ESME does not fail so, as its distributor's default makes up the pair (TMAD 4.48).
    """
    given = {slot for slot, certificate in row.certificates.items() if not certificate.is_null}
    if row.mprn and Slot.GPF_NETWORK_CRITICAL in given and Slot.GPF_NETWORK_NON_CRITICAL not in given:
        message = "It is empty, and the other of its pair is given. Give both or neither."
        yield Problem(line=row.line, field=Slot.GPF_NETWORK_NON_CRITICAL.serial_column, message=message)


def _choose(rows: Sequence[Row], unread: Sequence[Problem]) -> tuple[list[Row], list[Problem]]:
    """Return the rows that get a home, and why each other gets none. A supply point is in one home only."""
    unknown = {each.line: each for each in reversed(unread) if each.field in (None, *_SUPPLY_POINTS)}
    housed, skipped = [], []
    first_lines: dict[str, int] = {}
    for row in rows:
        obstacle = unknown.get(row.line) or next(_obstacles(row, first_lines), None)
        if obstacle:
            skipped.append(obstacle)
            continue
        housed.append(row)
        for mpxn in filter(None, (row.mpan, row.mprn)):
            first_lines[supply_point_key(mpxn)] = row.line
    return housed, skipped


def _obstacles(row: Row, first_lines: dict[str, int]) -> Iterator[Problem]:
    keys = {field: supply_point_key(mpxn) for field, mpxn in (("MPAN", row.mpan), ("MPRN", row.mprn)) if mpxn}
    if not keys:
        yield Problem(line=row.line, message="The row has neither an MPAN nor an MPRN. Give one or both.")
    for field, key in keys.items():
        if not key:
            yield Problem(line=row.line, field=field, message="It is all zeros. Give the real one, or leave it empty.")
        if key in first_lines:
            message = f"Line {first_lines[key]} has it too. Keep one row for each home."
            yield Problem(line=row.line, field=field, message=message)
    if len(set(keys.values())) < len(keys):
        yield Problem(line=row.line, field="MPRN", message="It is the same number as the MPAN. Check both.")
