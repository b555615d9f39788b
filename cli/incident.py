"""The `smets1 incident` commands, which raise, list, amend and resolve Migration Incidents."""

import asyncio
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import HomeOption, JsonOption, print_json, print_table, say, temporal
from cli.pause import GroupOption, SmsoOption, SupplierOption, scope_of
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import Party

if TYPE_CHECKING:
    from activities.control_centre.log import IncidentLog

app = typer.Typer(name="incident", help="Raise, list, amend and resolve Migration Incidents.")


def _log(home: Path) -> "IncidentLog":
    from activities.control_centre.log import IncidentLog
    from storage.parties import open_database
    from storage.state_folder import StateFolder

    StateFolder(home).require()
    return IncidentLog(open_database(StateFolder(home), Party.CONTROL_CENTRE))


@app.command("list")
def list_incidents(
    only_open: Annotated[bool, typer.Option("--open", help="Leave out the resolved ones.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Show each Incident's step, assignee, category and target time.

    Example: smets1 incident list --open
    """
    incidents = [each for each in _log(home).all() if not (only_open and each.resolved_at)]
    if as_json:
        print_json({"incidents": incidents})
    elif incidents:
        print_table(
            ("ID", "State", "Step", "Assigned to", "Category", "Target (UTC)", "Summary"),
            (
                (
                    i.id,
                    "resolved" if i.resolved_at else "open",
                    i.step,
                    i.assignee,
                    i.category,
                    f"{i.target:%Y-%m-%d %H:%M}",
                    i.summary,
                )
                for i in incidents
            ),
        )
    else:
        say(f"There are no {'open ' * only_open}Incidents.")


@app.command()
def resolve(
    incident_id: Annotated[str, typer.Argument(metavar="ID")],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Mark an Incident as resolved, and resume the work that it holds.

    Example: smets1 incident resolve INC-3
    """
    from activities.control_centre import resolution

    log = _log(home)
    incident = log.find(incident_id)
    resumed = asyncio.run(resolution.resolve(incident, log, partial(temporal, home), datetime.now(UTC)))
    if as_json:
        print_json({"id": incident.id, "resumed": incident.held_workflow if resumed else None})
    else:
        say(
            f"{incident.id} is resolved. "
            + (f"{incident.held_workflow} has resumed." if resumed else "It held no work.")
        )


@app.command()
def amend(
    incident_id: Annotated[str, typer.Argument(metavar="ID")],
    category: Annotated[int | None, typer.Option(min=1, max=5, help="1 is a Major Incident.")] = None,
    assign_to: Annotated[str | None, typer.Option(metavar="WHO", help="A party, or a supplier's Signifier.")] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Change an Incident's category or its assignee. A supplier is told in its inbox.

    Example: smets1 incident amend INC-3 --category 2 --assign-to SUPP01
    """
    from activities.control_centre.resolution import tell_supplier
    from storage.state_folder import StateFolder

    if category is None and assign_to is None:
        raise InputError("Give --category, --assign-to or both.")
    log, changes = _log(home), dict[str, object]()
    if category:
        changes["category"] = category
    if assign_to is not None:
        changes |= _assignment(assign_to, home)
    incident = log.amend(incident_id, changes, datetime.now(UTC))
    tell_supplier(StateFolder(home), incident)
    if as_json:
        print_json(incident)
    else:
        target = f"{incident.target:%Y-%m-%d %H:%M} UTC"
        say(f"{incident.id}: category {incident.category}, {incident.assignee}, to be resolved by {target}.")


def _assignment(who: str, home: Path) -> dict[str, object]:
    from domain.incidents import SUPPLIER
    from storage.reference import Reference
    from storage.state_folder import StateFolder

    if who.lower() in tuple(Party):
        return {"assigned_to": Party(who.lower()), "supplier": None}
    known = Reference(StateFolder(home)).lists().by_signifier.get(who.upper())
    if known is None or known.role != "supplier":
        raise InputError(f"{who} is no supplier's Signifier. Give one from parties.csv, or one of {', '.join(Party)}.")
    return {"assigned_to": SUPPLIER, "supplier": known.signifier}


@app.command("raise")
def raise_incident(
    summary: Annotated[str, typer.Argument(help="What has happened. Its Interested Parties read this.")],
    category: Annotated[int, typer.Option(min=1, max=5, help="1 is a Major Incident.")] = 3,
    assign_to: Annotated[str, typer.Option(metavar="WHO", help="A party, or a Signifier.")] = "control_centre",
    chf: Annotated[str | None, typer.Option(metavar="ID", help="The hub of the one home that it touches.")] = None,
    smso: SmsoOption = None,
    group: GroupOption = None,
    supplier: SupplierOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Raise an Incident. It holds nothing. By default it touches every home that is due or under way.

    Example: smets1 incident raise "CGI's head end is down until noon" --smso CGI --category 2
    """
    from activities.control_centre.resolution import tell_supplier
    from domain.identifiers import eui64
    from domain.incidents import Incident
    from storage.state_folder import StateFolder

    if not summary.strip() or not summary.isprintable():
        raise InputError("Give a summary, on one line.")
    if chf and (smso or group or supplier):
        raise InputError("Give only one of --chf, --smso, --group and --supplier.")
    try:
        touches = {"chf": eui64(chf)} if chf else {"scope": scope_of(smso, group, supplier, home)}
    except ValueError as error:
        raise InputError(f"{error}.") from None
    log, now = _log(home), datetime.now(UTC)
    fields = {"key": f"operator {now.isoformat()}", "step": "operator", "summary": summary, "category": category}
    incident = log.record(Incident.model_validate({**fields, **touches, **_assignment(assign_to, home)}), now)
    tell_supplier(StateFolder(home), incident)
    if as_json:
        print_json(incident)
    else:
        say(f"{incident.id} is raised, for {incident.assignee}. Its Interested Parties will be told.")
