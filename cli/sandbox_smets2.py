"""The `smets1 sandbox replace` and `smets1 sandbox deliver` commands, for emulated SMETS2 devices."""

import time
from base64 import b64decode, b64encode
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, execute, print_json, print_table, say, validated, warn
from domain.devices import DeviceType
from domain.errors import InputError
from domain.locations import DEFAULT_HOME


def replace(
    chf: Annotated[str, typer.Argument(help="The hub of a written-off home, or a SMETS2 hub.")],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Fit SMETS2 devices in a written-off home, and send its suppliers' requests. Exits 1 if that is not finished.

    Given a SMETS2 hub, it replaces that alone. It needs the workers, and can be run again.

    Example: smets1 sandbox replace 06-A7-3C-91-00-00-01-01
    """
    from sandbox.world.world import World
    from schemas import workflow_types
    from schemas.payloads.smets2 import ReplacementJob, ReplacementResult
    from storage.state_folder import StateFolder

    job = validated(ReplacementJob, chf=chf)
    World(StateFolder(home)).close()
    result = ReplacementResult.model_validate(execute(workflow_types.REPLACEMENT, job, job.workflow_id, home, as_json))
    if not as_json:
        kinds = dict.fromkeys((*result.devices, *result.removed))
        print_table(("Type", "Taken out", "Now"), ((k, result.removed.get(k), result.devices.get(k)) for k in kinds))
    if result.stopped_at:
        warn(f"It has stopped at “{result.stopped_at}”. See `smets1 incident list`, and then run this again.")
        raise typer.Exit(FINDING)
    if not as_json:
        say(f"\nThe old devices are decommissioned. `smets1 inventory {result.devices[DeviceType.CHF]}` shows the new.")


def deliver(
    file: Annotated[Path, typer.Argument(help="A DUIS response that has a LocalCommand.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the requests.")] = Path("returned"),
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Give a Command to a SMETS2 device by hand, and write an 8.13 for each answer. Exits 1 unless it obeys.

    Example: smets1 sandbox deliver command.xml
    """
    from activities.duis.requests.smets2 import ReturnLocalResponse
    from devices.protocols.gbcs.messages import Message
    from devices.protocols.octets import ProtocolError
    from sandbox.world.world import World
    from schemas.duis.requests import write_request
    from schemas.tabular.tables import read_bytes
    from schemas.xml.parsing import XmlError, parse, serialise
    from storage.state_folder import StateFolder, write_whole

    try:
        root = parse(read_bytes(file))
        command = b64decode(root.findtext(".//{*}LocalCommand/{*}GBCSPayload", ""))
        device_id, request_id = Message.decode(command).heading.recipient, root.findtext(".//{*}RequestID", "")
    except (XmlError, ProtocolError, ValueError) as error:
        advice = "Save what `smets1 duis send` prints for Command Variant 2, or with --deliver local."
        raise InputError(f"{file}: this has no LocalCommand that can be read. {advice}") from error
    with closing(World(StateFolder(home))) as world:
        answers, dsp = world.sm_wan.by_hand(device_id, command, datetime.now(UTC)), world.reference.lists().dsp_id
    paths = [out / f"return-{number}.xml" for number in range(1, len(answers) + 1)]
    for counter, (path, answer) in enumerate(zip(paths, answers, strict=True), start=time.time_ns() // 1000):
        body = ReturnLocalResponse(original_request=request_id, message=b64encode(answer).decode())
        write_whole(path, serialise(write_request(request_id.partition(":")[0], dsp, counter, body)))
    print_json({"requests": paths}) if as_json else say("\n".join(map(str, paths)))
    if not answers:
        warn(f"Nothing has answered. The sandbox has no {device_id} on a HAN.")
        raise typer.Exit(FINDING)
    if not _say_what_it_answered(answers[0], home):
        raise typer.Exit(FINDING)


def _say_what_it_answered(answer: bytes, home: Path) -> bool:
    """Print what the device answered, and return whether it obeyed.

    The DSP does not send back what a User has returned to it.
    """
    from activities.duis.smets2.user import said_by
    from domain.duis_codes import meanings
    from sandbox.smets2.keys import secret_for
    from storage.state_folder import StateFolder

    said = said_by(b64encode(answer).decode(), partial(secret_for, StateFolder(home)))
    assert said, "No device sends a Command."
    warn(meanings(said.alert_code) or f"The device says: {said.words}.")
    return said.succeeded
