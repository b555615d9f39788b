"""The `smets1 smso` commands, which connect your own SMSO."""

import asyncio
import pkgutil
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import HomeOption, say
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import SMSO, SMSO_SERVICES, is_smso

if TYPE_CHECKING:
    from devices.smso import SmsoService, Surroundings

app = typer.Typer(name="smso", help="Connect your own SMSO.")


@app.command()
def serve(
    factory: Annotated[str, typer.Argument(metavar="MODULE:FACTORY", help="It returns a devices.smso.SmsoService.")],
    only: Annotated[str | None, typer.Option("--smso", metavar="NAME", help="Answer for this SMSO alone.")] = None,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Answer the parties' calls to the SMSO with your own implementation, until Ctrl-C.

    Example: smets1 smso serve our_head_end:make --smso CGI
    """
    from devices.smso import Surroundings
    from storage.reference import Reference
    from storage.state_folder import StateFolder

    place, service = StateFolder(home), f"{SMSO}_{only.lower()}" if only else SMSO
    if not is_smso(service):
        names = ", ".join(each.partition("_")[2].upper() for each in SMSO_SERVICES)
        raise typer.BadParameter(f"an SMSO is one of {names}.", param_hint="--smso")
    place.require()
    if service not in place.settings.endpoints:
        raise InputError(f"Set endpoints.{service} to a host:port, so that the workers call it and emulate no other.")
    with closing((reference := Reference(place)).database):
        surroundings = Surroundings(place, reference, service)
        asyncio.run(_answer(_made_by(factory, surroundings), surroundings))


def _made_by(name: str, surroundings: "Surroundings") -> "SmsoService":
    from devices.smso import SmsoService

    sys.path.append(str(Path.cwd()))
    try:
        factory = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{name} cannot be imported: {error}. Write module:factory.") from error
    try:
        made = factory(surroundings)
    except TypeError as error:  # As when an operation is missing.
        raise InputError(f"{name} makes no SMSO: {error}. See docs/smso.md.") from error
    if not isinstance(made, SmsoService):
        raise InputError(f"{name} returned {type(made).__name__}. It must return a devices.smso.SmsoService.")
    return made


async def _answer(smso: "SmsoService", surroundings: "Surroundings") -> None:
    from worker import answering, until_stopped

    home, service = surroundings.home, surroundings.service
    stopped = asyncio.create_task(until_stopped())
    async with answering(home, surroundings.reference, service, smso.handlers):
        say(f"Answering as {service} at {home.announced(service)}. Ctrl-C stops.")
        await stopped
