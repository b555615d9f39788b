"""The `smets1 pause` and `smets1 resume` commands, which stop and restart cutovers.

They write to the records themselves, and so work while workers are down.
"""

import asyncio
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import HomeOption, JsonOption, print_json, say, temporal, warn
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import SMSOS, Party

if TYPE_CHECKING:
    from domain.scopes import Scope
    from storage.database import Database

SmsoOption = Annotated[str | None, typer.Option("--smso", metavar="NAME", help="Only this SMSO's homes.")]
GroupOption = Annotated[str | None, typer.Option("--group", metavar="ID", help="Only this group's homes.")]
SupplierOption = Annotated[str | None, typer.Option("--supplier", metavar="SIGNIFIER", help="Only its homes.")]


def pause(
    smso: SmsoOption = None,
    group: GroupOption = None,
    supplier: SupplierOption = None,
    reason: Annotated[str, typer.Option(help="For `smets1 status` to show.")] = "",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Stop cutovers, by default all of them. A home that is cut over already goes on to its end.

    Example: smets1 pause --group EA --reason "firmware 2.1 is suspect"
    """
    from activities.requesting_party.safeguards import pauses

    scope, database = scope_of(smso, group, supplier, home), _database(home)
    with database.write() as session:
        pauses.pause(session, scope, reason, datetime.now(UTC))
    _show(database, as_json)


def resume(
    smso: SmsoOption = None,
    group: GroupOption = None,
    supplier: SupplierOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Lift one pause, or by default all of them.

    Example: smets1 resume --group EA
    """
    from activities.requesting_party.safeguards import pauses

    scope, database = scope_of(smso, group, supplier, home), _database(home)
    with database.write() as session:
        pauses.resume(session, scope)
    try:
        asyncio.run(_wake_days(database, home))
    except InputError as error:
        warn(f"{error} Then resume again, or the held homes may wait for up to 4 hours.")
    _show(database, as_json)


def scope_of(smso: str | None, group: str | None, supplier: str | None, home: Path) -> "Scope":
    """Return the scope that `--smso`, `--group` or `--supplier` names, or everything if none is given.

    Raise InputError if several are given, or the name is unknown.
    """
    from activities.requesting_party.safeguards.pauses import confirm_known
    from domain.groups import GroupId
    from domain.scopes import Scope
    from storage.reference import Reference
    from storage.state_folder import StateFolder

    given = {"smso": smso, "group": group, "supplier": supplier}
    named = [{"kind": kind, "name": name.strip().upper()} for kind, name in given.items() if name is not None]
    if len(named) > 1:
        raise InputError("Give only one of --smso, --group and --supplier.")
    scope = Scope.model_validate(named[0]) if named else Scope()
    if (known := {"smso": SMSOS, "group": tuple(GroupId)}.get(scope.kind)) and scope.name not in known:
        raise InputError(f"There is no {scope}. Give one of {', '.join(known)}.")
    StateFolder(home).require()
    confirm_known(scope, Reference(StateFolder(home)).lists())
    return scope


def _database(home: Path) -> "Database":
    from storage.parties import open_database
    from storage.state_folder import StateFolder

    return open_database(StateFolder(home), Party.REQUESTING_PARTY)


async def _wake_days(database: "Database", home: Path) -> None:
    from activities.requesting_party.safeguards.activities import days_with_ready_homes, wake

    if days := days_with_ready_homes(database):
        await wake(await temporal(home), days)


def _show(database: "Database", as_json: bool) -> None:
    from activities.requesting_party.safeguards.pauses import in_force

    with database.read() as session:
        pauses = in_force(session)
    if as_json:
        print_json({"pauses": pauses})
        return
    for line in list(map(str, pauses)) or ["nothing is paused"]:
        say(f"{line[0].upper()}{line[1:]}.")
