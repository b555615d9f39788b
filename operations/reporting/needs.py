"""What needs a person now, each thing with the command to run."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import datetime
from typing import Literal

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.control_centre.log import IncidentLog
from activities.requesting_party.endings import stuck_homes
from activities.requesting_party.safeguards import pauses
from domain.errors import InputError
from domain.incidents import RecordedIncident
from domain.locations import DEFAULT_HOME
from domain.model import Value
from domain.outcomes import Result
from domain.parties import Party
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.requesting_party import Migration
from storage.tables.s1sp import KeyDebt

_MOST_NAMED = 3
_MOST_INCIDENTS = 20


class Need(Value):
    """One thing that needs a person, and the command that they should run."""

    kind: Literal["stranded", "part-commissioned", "breaker", "incident", "pause", "overdue-keys"]
    count: int = 1
    what: str
    command: str


def needs(home: StateFolder, now: datetime) -> tuple[Need, ...]:
    """Return all that needs a person now.

    Stuck homes come first, as nobody may be running them. Then come Incidents by their target times, pauses, and
    overdue keys.
    """
    with closing(open_database(home, Party.CONTROL_CENTRE)) as database:
        incidents = [each for each in IncidentLog(database).all() if each.resolved_at is None]
    with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
        rows = session.execute(stuck_homes().with_only_columns(Migration.chf, Migration.outcome))
        stuck = {chf: outcome.result for chf, outcome in rows if outcome}
        paused = list(_pauses(session))
    others = [each for each in incidents if not (each.is_of_a_dead_end and each.chf in stuck)]
    found = (*_dead_ends(stuck), *_incidents(others), *paused, *_overdue_keys(home, now))
    option = "" if home.path.resolve() == DEFAULT_HOME.resolve() else f" --home {shlex.quote(str(home.path))}"
    return tuple(each.model_copy(update={"command": each.command + option}) for each in found)


def _dead_ends(stuck: dict[str, Result]) -> Iterator[Need]:
    for kind in ("stranded", "part-commissioned"):
        if hubs := [chf for chf, result in stuck.items() if result == kind]:
            named, more = hubs[:_MOST_NAMED], len(hubs[_MOST_NAMED:])
            homes = "1 home is" if len(hubs) == 1 else f"{len(hubs):,} homes are"
            what = f"{homes} {kind}: {', '.join(named)}{f' and {more:,} more' if more else ''}."
            command = f"smets1 recover {'--all' if more else ' '.join(named)} --dry-run"
            yield Need(kind=kind, count=len(hubs), what=what, command=command)


def _incidents(incidents: Sequence[RecordedIncident]) -> Iterator[Need]:
    """Yield a need for each of the most urgent Incidents, and one for all the rest. A breaker's is always shown."""
    ordered = sorted(incidents, key=lambda each: (each.combination is None, each.target))
    shown = max(_MOST_INCIDENTS, sum(each.combination is not None for each in ordered))
    for each in ordered[:shown]:
        what = f"{each.id}, for {each.assignee} by {each.target:%Y-%m-%d %H:%M} UTC: {each.summary}"
        command = "smets1 doctor" if each.key.startswith("outage ") else f"smets1 incident resolve {each.id}"
        yield Need(kind="breaker" if each.combination else "incident", what=what, command=command)
    if more := len(ordered[shown:]):
        yield Need(kind="incident", count=more, what=f"And {more:,} more.", command="smets1 incident list --open")


def _pauses(session: Session) -> Iterator[Need]:
    for each in pauses.in_force(session):
        option = f" --{each.scope.kind} {each.scope.name}" if each.scope.name else ""
        yield Need(kind="pause", what=f"{each}.", command=f"smets1 resume{option}")


def _overdue_keys(home: StateFolder, now: datetime) -> Iterator[Need]:
    try:
        with closing(open_database(home, Party.S1SP)) as database, database.read() as session:
            count = session.scalar(select(func.count()).where(KeyDebt.due < now))
    except InputError as error:
        yield Need(kind="overdue-keys", count=0, what=f"Not known. {error}", command="smets1 doctor")
        return
    if count:
        devices = "1 device still has" if count == 1 else f"{count:,} devices still have"
        what = f"{devices} keys that the SMSO handed over, and that were due to be replaced."
        yield Need(kind="overdue-keys", count=count, what=what, command="smets1 report overdue-keys")
