"""The `smets1 sandbox serve` command, which runs the emulator alone."""

import asyncio

from cli.common import HomeOption, say
from domain.locations import DEFAULT_HOME
from domain.parties import SMSO, WAN


def serve(home: HomeOption = DEFAULT_HOME) -> None:
    """Run the emulated WAN, homes and SMSO alone, until Ctrl-C. Workers then start no emulator of their own.

    Example: smets1 sandbox serve
    """
    from sandbox.processes import emulator
    from storage.state_folder import StateFolder

    place = StateFolder(home)

    def ready() -> None:
        say(f"WAN   {place.announced(WAN)}")
        say(f"SMSO  {place.announced(SMSO)}")
        say("Ready. Ctrl-C stops.")

    asyncio.run(emulator.serve(place, ready))
