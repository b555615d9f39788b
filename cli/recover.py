"""The `smets1 recover` command, which recovers stranded and part-commissioned homes."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, execute, launch, plural, print_json, print_table, say, validated
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from schemas.payloads.recovery import RecoveredHome, RecoveryJob


def recover(
    hubs: Annotated[list[str] | None, typer.Argument(metavar="CHF", help="Hubs' IDs, up to 1,000.")] = None,
    every: Annotated[bool, typer.Option("--all", help="The first 1,000 that need it.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only ask the devices, and show the ways.")] = False,
    forward: Annotated[bool, typer.Option("--forward", help="Go on from where it stopped.")] = False,
    back: Annotated[bool, typer.Option("--back", help="Hand it back, if its SMSO would be in control.")] = False,
    write_off: Annotated[bool, typer.Option("--write-off", help="List it for a site visit. Keys are kept.")] = False,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Start the workflow, and print its ID.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Recover stranded or part-commissioned homes, by default the safest way. Exits 1 if any is left so.

    Example: smets1 recover --all --dry-run
    """
    from schemas import workflow_types
    from schemas.payloads.recovery import RecoveryResult

    ways = [way for way, is_given in (("forward", forward), ("back", back), ("write-off", write_off)) if is_given]
    if len(ways) > 1:
        raise InputError("Give only one of --forward, --back and --write-off.")
    if every == bool(hubs):
        raise InputError("Give some hubs' IDs, or --all. `smets1 status` lists the homes that need recovering.")
    if not (chfs := hubs or _stuck_hubs(home)):
        print_json({"homes": [], "left": 0}) if as_json else say("No home is stranded or part-commissioned.")
        return
    job, workflow_id = _job(chfs, ways, dry_run), f"recovery-{datetime.now(UTC):%Y%m%d-%H%M%S-%f}"
    if no_wait:
        launch(workflow_types.RECOVERY, job, workflow_id, home)
        print_json({"workflow_id": workflow_id}) if as_json else say(f"{workflow_id} has started.")
        return
    result = RecoveryResult.model_validate(execute(workflow_types.RECOVERY, job, workflow_id, home, as_json))
    if not as_json:
        _print_findings(result.homes) if dry_run else _print_outcomes(result.homes, result.left)
    if (result.left and not dry_run) or any(each.was is None and each.outcome is None for each in result.homes):
        raise typer.Exit(FINDING)


def _job(hubs: list[str], ways: list[str], dry_run: bool) -> "RecoveryJob":
    from domain.identifiers import is_eui64
    from schemas.payloads.recovery import RecoveryJob

    if wrong := [each for each in hubs if not is_eui64(each.strip().upper())]:
        raise InputError(f"{wrong[0]} is not a hub's ID, like 06-A7-3C-91-00-00-01-01. `smets1 status MPAN` gives it.")
    return validated(RecoveryJob, homes=hubs, way=next(iter(ways), None), dry_run=dry_run)


def _stuck_hubs(home: Path) -> list[str]:
    from activities.requesting_party.endings import stuck_homes
    from domain.parties import Party
    from schemas.payloads.recovery import MOST_HOMES
    from storage.parties import open_database
    from storage.state_folder import StateFolder

    StateFolder(home).require()
    with open_database(StateFolder(home), Party.REQUESTING_PARTY).read() as session:
        return [each.chf for each in session.scalars(stuck_homes().limit(MOST_HOMES))]


def _print_findings(homes: "tuple[RecoveredHome, ...]") -> None:
    for each in homes:
        say(f"{each.chf}: {each.was if each.found else each.note}")
        if found := each.found:
            answer = "answers" if found.answers else "does not answer"
            say(f"  The hub {answer} on the {found.network.upper()}'s network. Reachable by: {found.reachable_by}.")
            if found.admits:
                say(f"  It trusts the {found.admits.upper()}'s certificate.")
            for line in _key_lines(each):
                say(f"  {line}")
            way = f"It would take: {each.way}." if each.way else each.note
            say(f"  Open: {', '.join(each.open_ways)}. {way}")


def _key_lines(home: "RecoveredHome") -> list[str]:
    """Return lines that say whose keys the devices take: one for each device and each answer that it gave."""
    keys: dict[tuple[str, str], list[str]] = {}
    for each in home.found.keys if home.found else ():
        keys.setdefault((each.device, each.accepted), []).append(each.key)
    return [f"{device} ({', '.join(names)}) takes: {accepted}." for (device, accepted), names in keys.items()]


def _print_outcomes(homes: "tuple[RecoveredHome, ...]", left: int) -> None:
    rows = ((each.chf, each.was or "", each.way or "", each.outcome or "", each.note) for each in homes)
    print_table(("Hub", "Was", "Way", "Is", "Note"), rows)
    if left:
        say(f"{plural(left, 'home')} still to recover. `smets1 status HUB` says why.")
