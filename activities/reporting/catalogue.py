"""Every tabular report, by name."""

from contextlib import closing

from activities.reports import Scope
from activities.requesting_party import reports as requesting_party
from activities.s1sp import reports as s1sp
from domain.errors import InputError
from schemas.sheets import Sheet
from storage.home import Home
from storage.parties import open_database

REPORTS = {**requesting_party.REPORTS, **s1sp.REPORTS}
_ALSO_CALLED = {"validation": "10", "failures": "2", "outcomes": "6"}


def build(home: Home, name: str, scope: Scope) -> Sheet:
    report = REPORTS.get(_ALSO_CALLED.get(name.lower(), name.lower()))
    if report is None:
        raise InputError(f"There is no report {name}. The reports are {', '.join(REPORTS)} and html.")
    home.require()
    with closing(open_database(home, report.party)) as database, database.read() as session:
        sheet = report.build(session, scope)
        return Sheet(sheet.columns, list(sheet.rows))
