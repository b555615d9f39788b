"""The `smets1 up`, `smets1 worker` and `smets1 register` commands, which run the system or prepare for it."""

import asyncio
from typing import Annotated

import typer

from cli.common import FINDING, PARTIES_HELP, HomeOption, say, start_authorisation_command, temporal, warn
from domain.locations import DEFAULT_HOME
from domain.parties import DUIS, TEMPORAL_PORT, UI_PORT, Party


def up(
    port: Annotated[int, typer.Option(min=1, max=65535, help="Temporal's port.")] = TEMPORAL_PORT,
    ui_port: Annotated[int, typer.Option(min=1, max=65535, help="The web UI's port.")] = UI_PORT,
    duis_port: Annotated[int | None, typer.Option(min=0, max=65535, help="The DUIS gateway's. Default: 8079.")] = None,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Run Temporal, its web UI, every party's workers and the sandbox, until Ctrl-C.

    Example: smets1 up --home rehearsal
    """
    from sandbox import live
    from sandbox.world.world import SAMPLE
    from storage.state_folder import StateFolder

    def ready() -> None:
        say(f"Temporal  127.0.0.1:{port}\nWeb UI    http://127.0.0.1:{ui_port}")
        say(f"DUIS      {StateFolder(home).announced(DUIS)}\nHome      {home}\n")
        say("To migrate the sample homes, in another terminal:\n")
        say(f"  {start_authorisation_command(port)} \\")
        say(f"""    --workflow-id authorisation-sample --input '{{"file": "{SAMPLE}"}}'\n""")
        say("Ready. Ctrl-C stops.")

    asyncio.run(live.up(StateFolder(home), port, ui_port, duis_port, ready))


def worker(
    party: Annotated[list[Party] | None, typer.Option(metavar="PARTY", help=PARTIES_HELP)] = None,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Run workers against the Temporal that TEMPORAL_ADDRESS or your Temporal profile names.

    In a sandbox they start the emulator, if none is running.

    Example: smets1 worker --party s1sp
    """
    from storage.state_folder import StateFolder
    from worker import work

    asyncio.run(work(StateFolder(home), party or list(Party), say))


def register(home: HomeOption = DEFAULT_HOME) -> None:
    """Give your own Temporal's namespace our search attributes and Schedules. Doing it again changes nothing.

    It adds all that it may, and exits 1 if something is still missing.

    Example: TEMPORAL_ADDRESS=127.0.0.1:7233 smets1 register
    """
    from activities.common import namespace

    async def prepare() -> None:
        client = await temporal(home)
        problems = await namespace.register(client)
        for problem in problems:
            warn(problem)
        if problems:
            say(f"The namespace {client.namespace} has all else that it needs.")
            raise typer.Exit(FINDING)
        say(f"The namespace {client.namespace} is ready.")

    asyncio.run(prepare())
