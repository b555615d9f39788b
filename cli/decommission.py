"""The `smets1 decommission` command, which destroys the migration's keys and data once it is over."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from cli.common import HomeOption, JsonOption, plural, print_json, say
from domain.locations import DEFAULT_HOME


def decommission(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would go, and change nothing.")] = False,
    keep_authorisations: Annotated[bool, typer.Option("--keep-authorisations", help="As TMAD 7.9 allows.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """After the RP Decommissioning Date, revoke and destroy the migration's keys and delete its data.

    Example: smets1 decommission --dry-run
    """
    from operations import decommissioning
    from storage.state_folder import StateFolder

    place = StateFolder(home)
    record = decommissioning.decommission(
        place, datetime.now(UTC), dry_run=dry_run, keep_authorisations=keep_authorisations
    )
    if as_json:
        print_json(record)
        return
    say("It would revoke and destroy:" if dry_run else "Revoked and destroyed:")
    for name in (*(f"certificate {each}" for each in record.revoked), *record.destroyed_keys):
        say(f"  {name}")
    say("It would delete:" if dry_run else "Deleted:")
    for each in (
        *(f"{name}, {plural(count, 'row')}" for name, count in record.deleted_rows.items()),
        *record.deleted_folders,
    ):
        say(f"  {each}")
    if record.stranded:
        say(f"The keys of {plural(len(record.stranded), 'stranded home')} are kept.")
    if not dry_run:
        say(f"The auditor's record is in {place.decommissioning}.")
