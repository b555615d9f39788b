"""The `smets1 keys` commands, which rotate the parties' keys or move them into a hardware module."""

from contextlib import closing
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cli.common import HomeOption, JsonOption, execute, launch, plural, print_json, say, warn
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import Party

if TYPE_CHECKING:
    from operations.key_rotation import SigningKey, StorageKey
    from storage.state_folder import StateFolder

app = typer.Typer(name="keys", help="Rotate the parties' keys, or move them into a hardware module.")

PartyOption = Annotated[
    list[Party] | None, typer.Option("--party", metavar="NAME", help="May be repeated. Default: each with keys here.")
]


class KeyKind(StrEnum):
    """The kinds of key that `smets1 keys rotate` replaces."""

    STORAGE = "storage"
    SIGNING = "signing"


@app.command()
def rotate(
    kind: Annotated[KeyKind | None, typer.Argument(help="Default: both.")] = None,
    prepare: Annotated[bool, typer.Option("--prepare", help="Make the keys, but do not yet use them.")] = False,
    party: PartyOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Replace storage keys and signing certificates. The workers may be running, with homes in flight.

    Example: smets1 keys rotate storage --party s1sp
    """
    from operations.key_rotation import rotate_storage_keys

    names = _names(place := _home(home), party)
    storage = [] if kind is KeyKind.SIGNING else rotate_storage_keys(place, names, use=not prepare)
    workflow_id = _start_resealing(home, storage) if storage and not prepare else None
    if not as_json:
        _say_of_storage(storage, workflow_id)
    signing = [] if kind is KeyKind.STORAGE else _rotate_signing_keys(place, names, use=not prepare)
    if as_json:
        print_json({"storage": storage, "signing": signing, "workflow_id": workflow_id})
    elif storage or signing:
        _say_of_signing(signing)
    else:
        say(f"Nothing has changed, as there is no such key of {', '.join(names)}.")


@app.command()
def reseal(party: PartyOption = None, home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """Have the workers seal every record under the newest storage keys, and wait until they have.

    Example: smets1 keys reseal
    """
    from operations.key_rotation import with_storage_keys
    from schemas import workflow_types

    names = with_storage_keys(_names(place := _home(home), party))
    if not names:
        raise InputError("Only the s1sp and the dco have storage keys. Run this where their keys are.")
    result = execute(
        workflow_types.RESEALING, *_resealing({name: place.keys(name).vault.newest for name in names}), home, as_json
    )
    if not as_json:
        say(f"{plural(result['resealed'], 'record')} resealed. None now needs an earlier key of {', '.join(names)}.")


@app.command("import")
def import_(
    keep_in: Annotated[Path, typer.Argument(metavar="DIR", help="Where the key files go. Take it off the machine.")],
    party: PartyOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Move the parties' keys from their files into the hardware module that the setting pkcs11 names.

    Example: smets1 keys import /media/safe/keys
    """
    from storage.state_folder import StateFolder

    if (place := StateFolder(home)).settings.pkcs11 is None:
        raise InputError("No hardware module is set. Give pkcs11.library and pkcs11.pin, as docs/keys.md says.")
    keys = {name: place.keys(name) for name in _names(place, party)}

    from security.hardware.importing import import_keys

    try:
        moved = {name: import_keys(each, keep_in / name) for name, each in keys.items()}
    except OSError as error:
        raise InputError(f"Not all the keys have moved: {error}. Mend that, and run this again.") from error
    if as_json:
        print_json({"moved": moved, "kept_in": keep_in})
        return
    for name, files in moved.items():
        say(f"{name}: {', '.join(files) or 'no key is left in a file'}")
    say(f"Those keys are in the module, and their files are in {keep_in}. Back the module up, and start the workers.")


def _home(path: Path) -> "StateFolder":
    from storage.state_folder import StateFolder

    (home := StateFolder(path)).require()
    return home


def _names(home: "StateFolder", parties: list[Party] | None) -> list[str]:
    names = [name for name in home.settings.policy.names_of(*parties or Party) if home.keys(name).path.exists()]
    if not names:
        raise InputError(f"{home.path} has no keys of {', '.join(parties or ['any party'])}. Run this where they are.")
    return names


def _rotate_signing_keys(home: "StateFolder", names: list[str], *, use: bool) -> list["SigningKey"]:
    from operations.key_rotation import rotate_signing_keys
    from sandbox.world.certifying import certify
    from storage.reference import Reference

    now = datetime.now(UTC)
    with closing((reference := Reference(home)).database):
        smki = partial(certify, home, now) if home.is_sandbox else None
        return rotate_signing_keys(home, reference, names, now, use=use, certify=smki)


def _resealing(numbers: dict[str, int]) -> tuple[Any, str]:
    """Return the input and the ID of the Resealing workflow for these storage keys."""
    from schemas.payloads.resealing import ResealingJob

    return ResealingJob(storage_keys=numbers), "resealing-" + "-".join(f"{n}-{key}" for n, key in numbers.items())


def _start_resealing(home: Path, keys: list["StorageKey"]) -> str | None:
    from schemas import workflow_types

    job, workflow_id = _resealing({each.party: each.number for each in keys})
    try:
        launch(workflow_types.RESEALING, job, workflow_id, home)
    except InputError as error:
        warn(f"{error} Then run `smets1 keys reseal`.")
        return None
    return workflow_id


def _say_of_storage(keys: list["StorageKey"], workflow_id: str | None) -> None:
    for each in keys:
        say(f"{each.party}: storage key {each.number} is {'in use' if each.in_use else 'prepared'}.")
    if keys:
        say("Back the new keys up now, and give them to any worker that has a copy of its own. Keep the old ones.")
    if workflow_id:
        say(f"The workflow {workflow_id} seals the records again. `smets1 keys reseal` waits for it.")


def _say_of_signing(keys: list["SigningKey"]) -> None:
    for each in keys:
        state = f"signs with certificate {each.serial}" if each.in_use else f"has a new key, and {each.request}"
        say(f"{each.party}: {each.role} {state}.")
    if any(each.serial is None for each in keys):
        say("Have the SMKI certify each request, load the certificates, and run `smets1 keys rotate signing`.")
