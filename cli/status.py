"""The `smets1 status` and `smets1 explain` commands, which say how migrations stand and what codes mean."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, plural, print_json, print_table, say, temporal, warn
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from domain.explanations import Explanation
    from domain.incidents import RecordedIncident
    from operations.reporting.status import HomeStatus, StatusReport

_MOST_LISTED = 50
_IDS = "a hub's ID, an MPAN, an MPRN, a file's name or a Migration Header"
_UNDER_WAY = {"booked", "ready", "running"}


def status(
    given: Annotated[
        str | None, typer.Argument(metavar="[ID]", help=f"Give {_IDS}. Default: how everything stands.")
    ] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Say what has happened, what is being waited for, and who must do what. Exits 1 if nothing is known.

    Example: smets1 status 1200012345679
    """
    from operations.reporting.status import find, overall
    from storage.state_folder import StateFolder

    found = overall(StateFolder(home)) if given is None else find(StateFolder(home), given)
    if found is None:
        warn(f"Nothing is known of {given}. Give {_IDS}.")
        nothing: dict[str, object] = {"kind": None, "name": given, "states": {}, "homes": [], "incidents": []}
        outages = _outages(home)  # Its Authorisation may be what is held up.
        print_json(nothing | {"outages": outages}) if as_json else _print_outages(outages)
        raise typer.Exit(FINDING)
    if given is None or found.states.keys() & _UNDER_WAY:
        found = found.model_copy(update={"outages": _outages(home)})
    if found.kind == "home" and found.homes[0].state == "running":
        found = found.model_copy(update={"homes": (_ask_temporal(found.homes[0], home),)})
    if as_json:
        print_json(found)
        return
    _print_outages(found.outages)
    if given is None:
        _print_overall(found)
    elif found.kind == "home":
        _print_home(found.homes[0])
    else:
        _print_many(found)


def _outages(home: Path) -> tuple[str, ...]:
    import asyncio

    from operations.reporting.present import outages
    from storage.state_folder import StateFolder

    return asyncio.run(outages(StateFolder(home), partial(temporal, home)))


def _print_outages(outages: tuple[str, ...]) -> None:
    for each in outages:
        say(f"Outage      {each}")
    if outages:
        say()


def _print_overall(found: "StatusReport") -> None:
    states = ", ".join(f"{count:,} {state}" for state, count in found.states.items())
    say(
        "Needs a person now:"
        if found.needs
        else "Nothing else needs a person."
        if found.outages
        else "Nothing needs a person."
    )
    for each in found.needs:
        say(f"\n{each.kind:<19}{each.what}\n{'':<19}$ {each.command}")
    say(f"\nMigrations: {states or 'none is booked'}.")


def _ask_temporal(found: "HomeStatus", home: Path) -> "HomeStatus":
    import asyncio

    from operations.reporting.present import with_present_wait

    return asyncio.run(with_present_wait(found, partial(temporal, home)))


def _print_home(home: "HomeStatus") -> None:
    facts = (("Hub", home.chf), ("MPAN", home.mpan), ("MPRN", home.mprn), ("group", home.group))
    say(", ".join(f"{name} {value}" for name, value in (*facts, ("supplier", " and ".join(home.suppliers))) if value))
    say(f"\nState       {home.state}{f' ({home.reason_code})' if home.reason_code else ''}")
    if home.recovery:
        say(f"Recovery    {home.recovery}")
    for each in home.waiting:
        say(f"Waiting     {each}")
    if home.cause:
        _print_cause(home.cause)
    for step, data in home.supporting_data.items():
        say(f"Concerns    {step}: {data}")
    if home.migration_headers:
        say(f"File set    {', '.join(home.migration_headers)}")
    if home.workflow_id:
        say(f"Workflow    {home.workflow_id}")
    say()
    print_table(
        ("When (UTC)", "What", "Result"),
        ((f"{each.at:%Y-%m-%d %H:%M:%S}", each.what, each.result) for each in home.timeline),
    )
    _print_incidents(home.incidents)


def _print_cause(cause: "Explanation") -> None:
    say(f"{cause.kind.split()[0].capitalize():<12}{cause.code}: {cause.meaning}.")
    _print_remedy(cause)


def _print_remedy(cause: "Explanation") -> None:
    if cause.who:
        say(f"Who         {cause.who}\nNext step   {cause.action}.")


def _print_many(found: "StatusReport") -> None:
    states = ", ".join(f"{count:,} {state}" for state, count in found.states.items())
    say(f"{found.kind.capitalize()} {found.name}, {plural(len(found.homes), 'home')}: {states}.\n")
    homes = sorted(found.homes, key=lambda each: each.cause is None)
    print_table(
        ("Hub", "MPAN", "State", "Reason", "Cause"),
        (
            (h.chf, h.mpan, h.state, h.reason_code, h.cause and f"{h.cause.code}: {h.cause.meaning}")
            for h in homes[:_MOST_LISTED]
        ),
    )
    if len(homes) > _MOST_LISTED:
        say(f"And {len(homes) - _MOST_LISTED:,} more, which --json lists.")
    _print_incidents(found.incidents)


def _print_incidents(incidents: "tuple[RecordedIncident, ...]") -> None:
    if incidents:
        say()
        rows = ((i.id, "resolved" if i.resolved_at else "open", i.assignee, i.summary) for i in incidents)
        print_table(("Incident", "State", "Assigned to", "Summary"), rows)


def explain(
    code: Annotated[
        str | None, typer.Argument(help="A reason code, a step number or a DUIS code. Default: list all.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Say what a code means, and who must do what. Exits 1 if there is no such code.

    Example: smets1 explain 12.9.1.ET08
    """
    from domain.explanations import every_code, look_up, other_causes

    if code is None:
        found = [each for each in map(look_up, every_code()) if each]
        print_json({"codes": found}) if as_json else print_table(
            ("Code", "Kind", "Meaning"), ((e.code, e.kind, e.meaning) for e in found)
        )
    elif (one := look_up(code)) is None:
        from difflib import get_close_matches

        near = ", ".join(get_close_matches(code.upper(), every_code()))
        warn(f"There is no code {code}. " + (f"The nearest are {near}." if near else "`smets1 explain` lists them."))
        raise typer.Exit(FINDING)
    elif as_json:
        print_json({**one.model_dump(), "other_causes": other_causes(one.code)})
    else:
        _print_cause(one)
        for other in other_causes(one.code):
            say(f"Or          {other.meaning}.")
            _print_remedy(other)
        if one.kind == "step":
            say("\nA step can fail for other causes too. `smets1 status HUB` and Report 2 give a home's own.")
        if one.groups:
            say(f"Groups      {', '.join(one.groups)}")
