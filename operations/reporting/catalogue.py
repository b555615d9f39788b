"""Every tabular report, by name."""

from contextlib import closing

from activities.common.reports import ReportDefinition, ReportScope
from activities.dsp.smets2 import reports as smets2
from activities.requesting_party.reports import tables as requesting_party
from activities.s1sp import reports as s1sp
from domain.errors import InputError
from schemas.tabular.sheets import Sheet
from storage.parties import open_database
from storage.state_folder import StateFolder

REPORTS = {**requesting_party.REPORTS, **s1sp.REPORTS, **smets2.REPORTS}
_ALSO_CALLED = {"validation": "10", "failures": "2", "outcomes": "6"}


def build(home: StateFolder, name: str, scope: ReportScope) -> Sheet:
    """Return the report of this name, from the database of each party that has its rows."""
    report = REPORTS.get(_ALSO_CALLED.get(name.lower(), name.lower()))
    if report is None:
        raise InputError(f"There is no report {name}. The reports are {', '.join(REPORTS)} and html.")
    home.require()
    sheets = [_build_at(home, owner, report, scope) for owner in home.settings.policy.names_of(report.party)]
    return Sheet(sheets[0].columns, [row for sheet in sheets for row in sheet.rows])


def _build_at(home: StateFolder, owner: str, report: ReportDefinition, scope: ReportScope) -> Sheet:
    with closing(open_database(home, owner)) as database, database.read() as session:
        sheet = report.build(session, scope)
        return Sheet(sheet.columns, list(sheet.rows))
