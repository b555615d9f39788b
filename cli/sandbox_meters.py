"""The `smets1 sandbox firmware` and `smets1 sandbox event` commands, for emulated meters in service."""

import re
import time
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, execute, plural, print_json, say, warn
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

_LARGEST = 10_000_000


class Happening(StrEnum):
    """The events that `smets1 sandbox event` can cause at a meter."""

    TAMPER = "tamper"
    POWER_RESTORED = "power-restored"


def firmware(
    device: Annotated[str, typer.Argument(help="A hub's or a meter's ID.")],
    version: Annotated[str, typer.Option(metavar="HEX", help="Eight hex digits.")] = "00020000",
    size: Annotated[int, typer.Option(metavar="BYTES", min=1, max=_LARGEST)] = 200_000,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the requests.")] = Path("firmware"),
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Make an image for a device's model, put it on the Central Products List, and write its supplier's 11.1 and 11.3.

    Example: smets1 sandbox firmware 06-A7-3C-91-00-00-01-03
    """
    from sandbox.world.firmware import release
    from sandbox.world.world import World
    from schemas.duis.requests import write_request
    from schemas.xml.parsing import serialise
    from storage.state_folder import StateFolder

    if not re.fullmatch("[0-9A-Fa-f]{8}", version):
        raise InputError("--version must be eight hex digits, like 00020000.")
    world, device, counter = World(StateFolder(home)), device.strip().upper(), time.time_ns() // 1000
    made = release(world, device, version.upper(), size, datetime.now(UTC))
    requests = {
        out / "update.xml": write_request(made.user_id, world.reference.lists().dsp_id, counter, made.update),
        out / "activate.xml": write_request(made.user_id, device, counter, made.activate),
    }
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path, root in requests.items():
            path.write_bytes(serialise(root))
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Give another --out.") from error
    if as_json:
        print_json({"files": list(requests), "user_id": made.user_id, "hash": made.activate.image_hash})
    else:
        say("\n".join(map(str, requests)))
        warn(f"`smets1 duis send` the first, and the second when `smets1 duis collect {made.user_id}` has 8F72.")


def event(
    meter: Annotated[str, typer.Argument(help="A meter's ID.")],
    what: Annotated[Happening, typer.Argument()],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Have something happen to a migrated meter, and have its alert fetched and posted to its Users.

    Example: smets1 sandbox event 06-A7-3C-91-00-00-01-03 tamper
    """
    from domain.device_events import DeviceEvent
    from domain.duis_codes import meanings
    from sandbox.actors.meter_events import befall
    from sandbox.world.world import World
    from schemas import workflow_types
    from schemas.payloads.services import AlertsJob
    from storage.state_folder import StateFolder

    meter = meter.strip().upper()
    number = befall(World(StateFolder(home)), meter, DeviceEvent[what.name], datetime.now(UTC))
    result = execute(
        workflow_types.DEVICE_ALERTS, AlertsJob(device_id=meter), f"device-alerts-{meter}-{number}", home, as_json
    )
    if result["silence"]:
        warn(f"{meanings(result['silence'])} The alert will come with the meter's next answer.")
        raise typer.Exit(FINDING)
    if not as_json:
        say(f"{plural(result['alerts'], 'alert')} posted. `smets1 duis collect USER_ID` prints a User's.")
