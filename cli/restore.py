"""The `smets1 backup`, `smets1 restore` and `smets1 reconcile` commands."""

import asyncio
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cli.common import HomeOption, JsonOption, plural, print_json, say, temporal
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import Party

if TYPE_CHECKING:
    from temporalio.client import Client

    from storage.state_folder import StateFolder

NoJournalOption = Annotated[
    bool, typer.Option("--without-journal", help="Go on though keys that were changed in the lost time are lost.")
]


def backup(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder. It will hold private keys.")],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Copy an embedded home's databases, histories and keys. It may be running.

    Example: smets1 backup backups/monday
    """
    from storage.backups import back_up
    from storage.state_folder import StateFolder

    made = back_up(place := StateFolder(home), folder, datetime.now(UTC))
    if as_json:
        print_json(made)
    else:
        say(f"{folder} has {plural(len(made.databases), 'database')}, and the keys.")
        say(f"A restore also needs the journal, {place.settings.journal or place.settings.store or place.journal}.")


def restore(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What `smets1 backup` made.")],
    without_journal: NoJournalOption = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Put a backup into an embedded home that is stopped, and reconcile it.

    Example: smets1 restore backups/monday
    """
    from sandbox.world.world import exclusive
    from storage import backups
    from storage.journal import confirm_kinds_are_known
    from storage.state_folder import StateFolder

    place, now = StateFolder(home), datetime.now(UTC)
    made_at = backups.read_backup(folder).made_at
    if not (place.path / "settings.toml").exists():
        place.settings = StateFolder(folder).settings
    if not (without_journal or place.has_journal):
        raise InputError(f"{place.journal} is not there. Put it back, or give --without-journal.")
    if now - made_at > place.settings.journal_keeps and not without_journal:
        raise InputError("The backup is older than journal_keeps. Give a later one, or --without-journal.")
    confirm_kinds_are_known(place)
    with exclusive(place):
        replaced = backups.restore(place, folder, now)
        _confirm_storage_keys(StateFolder(home))
        found = asyncio.run(_reconcile_embedded(StateFolder(home)))
    _show(found | {"replaced": replaced}, as_json)
    if not as_json:
        say(f"The databases that were there are in {replaced}.")


def reconcile(
    without_journal: NoJournalOption = False, home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False
) -> None:
    """After a restore, and before any worker starts: recover the keys, and start again what was lost.

    Example: smets1 reconcile
    """
    from storage.state_folder import StateFolder

    (place := StateFolder(home)).require()
    if not (place.has_journal or without_journal):
        advice = "Set store or journal as the workers do, or give --without-journal."
        raise InputError(f"There is no journal in {place.journal}. {advice}")

    async def run() -> dict[str, Any]:
        return await _reconcile(place, await temporal(home))

    _show(asyncio.run(run()), as_json)


def _confirm_storage_keys(home: "StateFolder") -> None:
    """Raise InputError if an S1SP's journal needs a storage key that is not here.

    A key that was made after the backup is not in it.
    """
    from operations.reconciliation.journals import storage_keys_needed
    from storage.journal import Journal

    for name in home.settings.policy.s1sps:
        keys = home.keys(name)
        held = keys.vault.keys.in_use.keys() | keys.vault.keys.prepared.keys()
        if lacking := storage_keys_needed(Journal(home, name)) - held:
            problem = f"The journal has meters' keys that are sealed with storage key {min(lacking)} of the {name}"
            raise InputError(f"{problem}. Start no worker. Put that key back in {keys.path}, and restore again.")


async def _reconcile_embedded(home: "StateFolder") -> dict[str, Any]:
    """Reconcile, on a dev server that is started over the state folder's histories if it has any.

    One whose workers use somebody else's Temporal has none, and that Temporal is used.
    """
    from sandbox.processes import servers

    if not any((home.path / "temporal").glob("*.db")):
        return await _reconcile(home, await temporal(home.path))
    async with servers.start(servers.ServerKind.DEV, home, skips_time=False) as server:
        return await _reconcile(home, server.client)


async def _reconcile(home: "StateFolder", client: "Client") -> dict[str, Any]:
    from sqlalchemy.exc import DBAPIError
    from temporalio.service import RPCError

    advice = "Start no worker. Mend that, and run `smets1 reconcile` again."
    try:
        return await _take_each_step(home, client)
    except (RPCError, OSError, DBAPIError) as error:
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        raise InputError(f"Reconciling has not finished: {cause}. {advice}") from None


async def _take_each_step(home: "StateFolder", client: "Client") -> dict[str, Any]:
    from activities.common.presence import FRESH, workers_of
    from activities.common.starting import start_workflow
    from operations.reconciliation.records import end_workflows, reconcile_records
    from schemas.workflow_types import RECONCILIATION

    for name in (name for party in Party for name in home.settings.policy.names_of(party)):
        if workers := await workers_of(client, name):
            advice = f"Stop every worker, wait {FRESH.seconds} seconds, and run this again."
            raise InputError(f"{workers[0]} is working as {name}. {advice}")
    now = datetime.now(UTC)
    ended = await end_workflows(client)
    found = await asyncio.to_thread(reconcile_records, home, now)
    handle = await start_workflow(client, RECONCILIATION, None, f"reconciliation-{now:%Y%m%d-%H%M%S-%f}")
    return {"workflow_id": handle.id, "workflows_ended": ended, **dict(found)}


def _show(found: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(found)
        return
    keyrings, requests = found["keyrings_from_the_journal"], found["requests_from_the_journal"]
    say(f"The journal gave back the keys of {plural(keyrings, 'home')}, and {plural(requests, 'request')}.")
    homes = found["homes_under_way"] + found["homes_not_whole"]
    say(f"{plural(found['workflows_ended'], 'workflow')} ended, and {plural(homes, 'home')} will be taken up again.")
    say(f"Start the workers. The workflow {found['workflow_id']} does the rest.")
