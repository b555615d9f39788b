"""What happened to a home, a file or a file set, from our own records. Temporal adds only the present wait."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, date, datetime
from pathlib import PurePath

from pydantic import Field
from sqlalchemy import ColumnElement, Text, cast, func, or_, select
from sqlalchemy.orm import Session, defer

from activities.control_centre.log import IncidentLog
from activities.requesting_party.lookup import hub_of
from activities.requesting_party.safeguards.admission import why_held
from domain.explanations import Explanation, cause_of, cause_of_refusal, cause_of_replacement, cause_of_write_off
from domain.identifiers import MigrationHeader, supply_point_key
from domain.incidents import RecordedIncident
from domain.model import Value
from domain.outcomes import STUCK, Moment, Outcome
from domain.parties import Party
from domain.recovery import Mode, Way
from domain.working_days import start_of
from operations.reporting.needs import Need, needs
from schemas.migration_files.files import FileName
from schemas.payloads.workflows import DayJob, Wait
from schemas.tabular.tables import WORKBOOK_SUFFIXES
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.mail import Outgoing, Receipt
from storage.tables.requesting_party import (
    AuthorisationRecord,
    AuthorisedRow,
    FileSetRecord,
    Migration,
    Resubmission,
    State,
)


class HomeStatus(Value):
    """How one home stands, as `smets1 status` shows it."""

    chf: str | None
    mpan: str | None = None
    mprn: str | None = None
    group: str | None = None
    suppliers: tuple[str, ...] = ()
    day: date | None = None
    state: str
    """The home's outcome; or `booked`, `ready` or `running`; or `refused`, for a row that was not booked."""
    reason_code: str | None = None
    failed_steps: tuple[str, ...] = ()
    supporting_data: dict[str, str] = Field(default_factory=dict)
    """The devices, certificates or sub-step that each failed step names."""
    cause: Explanation | None = None
    recovery: Way | None = None
    """The way that its last Recovery took, or is taking."""
    migration_headers: tuple[str, ...] = ()
    workflow_id: str | None = None
    timeline: tuple[Moment, ...] = ()
    waiting: tuple[Wait, ...] = ()
    incidents: tuple[RecordedIncident, ...] = ()


class StatusReport(Value):
    """The answer of `smets1 status`, about a home, an authorisation, a file set or everything."""

    kind: str
    """What the report is about: `home`, `authorisation`, `file set` or `everything`."""
    name: str
    states: dict[str, int]
    homes: tuple[HomeStatus, ...]
    """The homes that the report covers. Only the report of a single home has a timeline."""
    incidents: tuple[RecordedIncident, ...] = ()
    outages: tuple[str, ...] = ()
    """The services and workers that are missing now, and so hold work up."""
    needs: tuple[Need, ...] = ()
    """What needs a person now. Only the status of everything has these."""


def overall(home: StateFolder) -> StatusReport:
    """Return what needs a person, how many tries at a home are in each state, and the open Incidents."""
    home.require()
    with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
        states = dict(session.execute(select(Migration.state, func.count()).group_by(Migration.state)).all())
    with closing(open_database(home, Party.CONTROL_CENTRE)) as centre:
        incidents = tuple(each for each in IncidentLog(centre).all() if each.resolved_at is None)
    counts = {str(state): states[state] for state in State if state in states}
    found = needs(home, datetime.now(UTC))
    return StatusReport(
        kind="everything", name=str(home.path), states=counts, homes=(), incidents=incidents, needs=found
    )


def find(home: StateFolder, given: str) -> StatusReport | None:
    """Return the status of the home, file set or authorisation that this text names, or None."""
    home.require()
    with (
        closing(open_database(home, Party.CONTROL_CENTRE)) as centre,
        closing(open_database(home, Party.REQUESTING_PARTY)) as database,
    ):
        log = IncidentLog(centre)
        with database.read() as session:
            given = given.strip()
            return (
                _of_home(session, log, given) or _of_file_set(session, log, given) or _of_authorisation(session, given)
            )


def _status(
    kind: str, name: str, homes: list[HomeStatus], incidents: list[RecordedIncident] | None = None
) -> StatusReport:
    states = Counter(each.state for each in homes)
    return StatusReport(kind=kind, name=name, states=states, homes=tuple(homes), incidents=tuple(incidents or ()))


def _summary(migration: Migration) -> HomeStatus:
    outcome = migration.outcome if migration.state is State.ENDED else None
    begun = migration.file_set is not None
    waits_for_day = migration.state in (State.BOOKED, State.READY)
    return HomeStatus(
        chf=migration.chf,
        mpan=migration.mpan,
        mprn=migration.mprn,
        group=migration.group,
        suppliers=tuple(migration.suppliers),
        day=migration.day,
        state=outcome.result if outcome else migration.state,
        reason_code=outcome and outcome.reason_code,
        failed_steps=tuple(outcome.failed_steps) if outcome else (),
        supporting_data=outcome.supporting_data if outcome else {},
        cause=outcome and _cause(migration, outcome),
        recovery=_way_of(migration),
        migration_headers=migration.headers,
        workflow_id=f"installation-{migration.chf}" if begun else DayJob.id_of(migration.smso, migration.day),
        waiting=(Wait(what="Its Migration Day, and a place in a file set", until=start_of(migration.day)),)
        * waits_for_day,
    )


def _cause(migration: Migration, outcome: Outcome) -> Explanation | None:
    if migration.replaced_at:
        return cause_of_replacement(outcome)
    if migration.written_off_at:
        return cause_of_write_off(outcome)
    return cause_of(outcome, is_dormant=migration.dormant)


def _way_of(migration: Migration) -> Way | None:
    if migration.written_off_at:
        return Way.WRITE_OFF
    if migration.recovery is None:
        return None
    return Way.BACK if migration.recovery is Mode.BACK else Way.FORWARD


def _story(session: Session, migration: Migration) -> Iterator[Moment]:
    """Yield the timeline of one try at a home, with each time that it was stuck and was recovered."""
    earlier = select(Resubmission).where(Resubmission.migration == migration.id).order_by(Resubmission.number)
    yield from migration.timeline
    for each in session.scalars(earlier):
        if each.outcome.result in STUCK:
            what = f"Was {each.outcome.result}, until a Recovery took it up"
            yield Moment(at=each.ended_at, what=what, result=_ending(each.outcome))
    if migration.state is State.ENDED and (outcome := migration.outcome) and migration.ended_at:
        yield Moment(at=migration.ended_at, what=f"Ended: {outcome.result}", result=_ending(outcome))
    if migration.written_off_at:
        yield Moment(at=migration.written_off_at, what="Written off", result="Listed for a site visit. Keys are kept.")
    if migration.replaced_at:
        yield Moment(at=migration.replaced_at, what="Visited", result=f"replacement-{migration.chf} has the rest.")


def _brake(session: Session, migration: Migration) -> tuple[Wait, ...]:
    brake = why_held(session, migration) if migration.state in (State.BOOKED, State.READY) else None
    return (Wait(what=f"An operator, as {brake.checks[0].detail}"),) if brake else ()


def _refused(row: AuthorisedRow) -> HomeStatus:
    cause = cause_of_refusal(row.reason_code or "", row.note)
    return HomeStatus(
        chf=row.chf, mpan=row.mpan, mprn=row.mprn, state="refused", reason_code=row.reason_code, cause=cause
    )


def _of_home(session: Session, log: IncidentLog, given: str) -> StatusReport | None:
    chf, digits = hub_of(session, given), "".join(given.split())
    if chf is None and not digits.isdigit():
        return None
    spellings = [supply_point_key(digits).zfill(length) for length in range(1, 11)]
    named = AuthorisedRow.chf == chf if chf else or_(AuthorisedRow.mpan == digits, AuthorisedRow.mprn.in_(spellings))
    query = select(AuthorisedRow, AuthorisationRecord).join(
        AuthorisationRecord, AuthorisationRecord.id == AuthorisedRow.authorisation
    )
    rows = session.execute(query.where(named).order_by(AuthorisationRecord.id, AuthorisedRow.line)).all()
    tries = session.scalars(select(Migration).where(Migration.chf == chf).order_by(Migration.id)).all()
    if not rows and not tries:
        return None
    timeline = [
        Moment(
            at=file.received_at,
            what=f"{file.supplier} authorised it, on line {row.line} of {file.name}",
            result=f"Booked for {row.day}" if row.day else f"{row.reason_code}: {row.note}",
        )
        for row, file in rows
    ]
    for each in tries:
        timeline += _story(session, each)
    found = _summary(tries[-1]) if tries else _refused(rows[-1][0])
    more = {
        "workflow_id": (_installation_id(session, tries[-1]) if tries else None) or found.workflow_id,
        "waiting": found.waiting + (_brake(session, tries[-1]) if tries else ()),
        "timeline": tuple(sorted(timeline, key=lambda each: each.at)),
        "incidents": tuple(log.about(found.chf, found.migration_headers)),
    }
    return _status("home", found.chf or given, [found.model_copy(update=more)])


def _installation_id(session: Session, migration: Migration) -> str | None:
    job = session.scalar(select(FileSetRecord.job).where(FileSetRecord.number == migration.file_set))
    return next((each.workflow_id for each in job.homes if each.chf == migration.chf), None) if job else None


def _ending(outcome: Outcome) -> str:
    return " ".join(filter(None, (outcome.reason_code, outcome.note)))


def _migrations(session: Session, which: ColumnElement[bool]) -> list[HomeStatus]:
    query = select(Migration).options(defer(Migration.site), defer(Migration.consents), defer(Migration.timeline))
    return [_summary(each) for each in session.scalars(query.where(which).order_by(Migration.id))]


def _of_file_set(session: Session, log: IncidentLog, given: str) -> StatusReport | None:
    """Return the status of the file set that has this Migration Header, or a file of this name, or None."""
    name = PurePath(given).name
    try:
        header = str(MigrationHeader.parse(given))
    except ValueError:
        if (claimed := FileName.parse(name)) is None:
            return None
        sent = session.scalar(select(Outgoing.header).where(Outgoing.name == name))
        received = session.scalar(select(Receipt.header).where(Receipt.name == name, Receipt.header.is_not(None)))
        header = sent or received or f"{name.split('_')[-3]}_{claimed.mcf_counter}"
    homes = _migrations(session, cast(Migration.headers, Text).contains(f'"{header}"', autoescape=True))
    return _status("file set", header, homes, log.about(None, [header])) if homes else None


def _of_authorisation(session: Session, given: str) -> StatusReport | None:
    stem = PurePath(given).name.removesuffix(".zip")
    names = [stem, *(stem + suffix for suffix in (".csv", *WORKBOOK_SUFFIXES))]
    file = session.scalar(
        select(AuthorisationRecord).where(AuthorisationRecord.name.in_(names)).order_by(AuthorisationRecord.id.desc())
    )
    if file is None:
        return None
    ours = AuthorisedRow.authorisation == file.id
    refused = session.scalars(
        select(AuthorisedRow).where(ours, AuthorisedRow.day.is_(None)).order_by(AuthorisedRow.line)
    )
    homes = [
        *map(_refused, refused),
        *_migrations(session, Migration.id.in_(select(AuthorisedRow.migration).where(ours))),
    ]
    return _status("authorisation", file.name, homes)
