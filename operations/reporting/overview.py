"""The figures of `smets1 report html`, and its page."""

import statistics
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from importlib.resources import files
from urllib.parse import quote

import jinja2
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.control_centre.log import IncidentLog
from domain.explanations import Explanation, cause_of, cause_of_refusal
from domain.outcomes import WITH_THE_DCC, Outcome, Result
from domain.parties import Party
from operations.reporting.needs import needs
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.requesting_party import AuthorisedRow, Migration, State

MOST_LISTED = 100
UNDER_WAY = "under way"
_BANDS = {"Under 10 minutes": 600, "10 to 60 minutes": 3600, "1 to 6 hours": 21_600, "6 to 48 hours": 172_800}
_FUNNEL = ("Authorised", "Booked", "In an MCF", "Cut over", "With the DCC", "Commissioned")


@dataclass
class Overview:
    """The figures of the whole migration. A home that has been tried again counts once, by its last try."""

    funnel: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_FUNNEL, 0))
    totals: Counter[str] = field(default_factory=Counter)
    by_group: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    by_day: dict[date, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    failures: Counter[str] = field(default_factory=Counter)
    failed_homes: list[tuple[str, str, Outcome, Explanation | None, bool]] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    causes: Counter[Explanation] = field(default_factory=Counter)
    """The failures again, by their real causes, of which one step or code can have several."""

    def read(self, session: Session) -> None:
        """Fill in the figures from the Requesting Party's records."""
        home = Migration
        last = select(func.max(home.id)).group_by(home.chf)
        columns = (home.chf, home.group, home.day, home.state, home.outcome, home.headers, home.began_at, home.ended_at)
        for chf, group, day, state, outcome, headers, began, ended, is_dormant in session.execute(
            select(*columns, home.dormant).where(home.id.in_(last))
        ):
            outcome = outcome if state is State.ENDED else None
            result = outcome.result if outcome else UNDER_WAY
            for counter in (self.totals, self.by_group[group], self.by_day[day]):
                counter[result] += 1
            moved = result not in (Result.NOT_STARTED, UNDER_WAY)
            for name, reached in zip(
                _FUNNEL, (1, 1, headers, moved, result in WITH_THE_DCC, result is Result.COMMISSIONED), strict=True
            ):
                self.funnel[name] += bool(reached)
            if result in WITH_THE_DCC and began and ended:
                self.seconds.append(max((ended - began).total_seconds(), 0))
            if outcome and (cause := cause_of(outcome, is_dormant=is_dormant)):
                self.failures[cause.code] += 1
                self.causes[cause] += 1
                self.failed_homes.append((chf, group, outcome, cause, began is not None))
        never_booked = select(AuthorisedRow.reason_code, AuthorisedRow.note, func.count()).where(
            AuthorisedRow.day.is_(None), ~select(home.id).where(home.chf == AuthorisedRow.chf).exists()
        )
        for code, note, count in session.execute(never_booked.group_by(AuthorisedRow.reason_code, AuthorisedRow.note)):
            self.funnel["Authorised"] += count
            self.failures[code or ""] += count
            if cause := cause_of_refusal(code or "", note):
                self.causes[cause] += count
        self.failed_homes.sort(key=lambda each: -list(Result).index(each[2].result))

    @property
    def bands(self) -> dict[str, int]:
        """Return how many of the migrated homes took each range of time."""
        counts = Counter(
            next((name for name, most in _BANDS.items() if each < most), "Longer") for each in self.seconds
        )
        return {name: counts[name] for name in (*_BANDS, "Longer")}


def _spoken(seconds: float) -> str:
    length = timedelta(seconds=round(seconds))
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{length / timedelta(minutes=1):.0f} min" if seconds < 7200 else f"{length / timedelta(hours=1):.1f} h"


def page(home: StateFolder, web_ui: str, now: datetime) -> str:
    """Return the overview as an HTML page, with links to Temporal's web UI at `web_ui`."""
    home.require()
    overview = Overview()
    with closing(open_database(home, Party.REQUESTING_PARTY)) as database, database.read() as session:
        overview.read(session)
    with closing(open_database(home, Party.CONTROL_CENTRE)) as database:
        incidents = sorted(
            (each for each in IncidentLog(database).all() if not each.resolved_at), key=lambda i: i.target
        )
    times, workflows = sorted(overview.seconds), f"{web_ui.rstrip('/')}/workflows"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["n"] = "{:,}".format
    return environment.from_string((files("operations.reporting") / "overview.html").read_text()).render(
        o=overview,
        now=now,
        needs=needs(home, now),
        results=[each for each in (*Result, UNDER_WAY) if overview.totals[each]],
        failures=overview.causes.most_common(12),
        times=times
        and {
            "Median": _spoken(statistics.median(times)),
            "95% within": _spoken(times[len(times) * 19 // 20]),
            "Longest": _spoken(times[-1]),
        },
        incidents=incidents,
        most=MOST_LISTED,
        listing=lambda name, value: f"{workflows}?query=" + quote(f'{name}="{value}"'),
        workflow=lambda workflow_id: f"{workflows}?query=" + quote(f'WorkflowId="{workflow_id}"'),
    )
