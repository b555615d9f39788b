"""The `smets1 duis` commands, which send and manage DUIS requests, and `smets1 inventory`."""

import sys
from dataclasses import replace
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, print_json, print_table, say, update, warn
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from activities.dsp.client import Client
    from schemas.xml.parsing import Element
    from security.signatures import Signer

app = typer.Typer(name="duis", help="Send DUIS requests as a User, and see to those that wait.")
RequestArgument = Annotated[Path, typer.Argument(help="A DUIS request. Any signature in it is replaced.")]
IdArgument = Annotated[str, typer.Argument(metavar="REQUEST_ID")]
KeyOption = Annotated[
    Path | None,
    typer.Option(
        envvar="SMETS1_DUIS_KEY", metavar="PEM", help="Your key and SMKI certificate. Default: the sandbox User's."
    ),
]
UrlOption = Annotated[str | None, typer.Option(help="The gateway. Default: that of the home's `smets1 up`.")]
TlsKeyOption = Annotated[Path | None, typer.Option(metavar="PEM", help="Your TLS key and client certificate.")]
AuthorityOption = Annotated[Path | None, typer.Option(metavar="PEM", help="Who issued the gateway's TLS certificate.")]


_BOTH_WAYS = ("3", "7")


class DeliveryRoute(StrEnum):
    """The values of `--deliver`: where a Pre-Command's Command goes, or `none` to leave it unsigned."""

    WAN = "wan"
    LOCAL = "local"
    BOTH = "both"
    NONE = "none"


def signer_for(home: Path, user_id: str, key: Path | None) -> "Signer":
    """Return a signer with the key that was given, or else with the sandbox's key for that User."""
    from sandbox.world.packing import duis_key_of
    from security.custody import read_signer
    from storage.state_folder import StateFolder

    if found := key or duis_key_of(StateFolder(home), user_id):
        return read_signer(found)
    raise InputError(f"There is no key for {user_id}. Give --key, or the --home of a sandbox that has this User.")


def client_for(home: Path, url: str | None, signer: "Signer", tls: tuple[Path | None, Path | None]) -> "Client":
    """Return a client of the DUIS gateway: at `url`, or else the announced address, or else the usual port."""
    from activities.dsp.client import Client
    from domain.parties import DUIS, DUIS_PORT
    from storage.state_folder import StateFolder

    return Client(url or StateFolder(home).announced(DUIS) or f"http://127.0.0.1:{DUIS_PORT}", signer, tls)


def _read(file: Path) -> tuple["Element", str]:
    from activities.duis.requests import read_request
    from schemas.duis.requests import parse_request
    from schemas.tabular.tables import read_bytes
    from schemas.xml.parsing import SchemaError, XmlError

    try:
        root = parse_request(read_bytes(file))
        return root, read_request(root).header.id
    except SchemaError as error:
        heading = f"{file}: this is not a valid DUIS request: it is not valid against the schema:"
        raise InputError("\n  ".join([heading, *error.faults.lines()])) from error
    except XmlError as error:
        raise InputError(f"{file}: this is not a valid DUIS request: {error}.") from error


def _show(message: bytes, as_json: bool, home: Path) -> dict[str, object]:
    """Return a response's summary and, unless `as_json`, print the response.

    The XML goes to standard output, and its meaning to standard error.
    """
    from activities.duis.smets2.user import said_in
    from domain.duis_codes import meanings
    from sandbox.smets2.keys import secret_for
    from schemas.duis.responses import Summary
    from schemas.xml.parsing import parse
    from storage.state_folder import StateFolder

    summary, said = Summary.of(root := parse(message)), said_in(root, partial(secret_for, StateFolder(home)))
    if said:
        summary = replace(summary, device_succeeded=said.succeeded)
    codes = [summary.device_alert] if summary.device_alert else [summary.code, summary.alert, summary.s1sp_alert]
    meaning = meanings(*codes) + " The device refused." * (not summary.device_succeeded and not summary.device_alert)
    meaning += f" The device says: {said.words}." if said and said.words else ""
    if not as_json:
        say(message.decode())
        warn(meaning)
    return {**vars(summary), "succeeded": summary.succeeded, "meaning": meaning, "xml": message.decode()}


@app.command()
def send(
    file: RequestArgument,
    key: KeyOption = None,
    url: UrlOption = None,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", help="For the device's response. 0 does not collect it.")
    ] = 20,
    deliver: Annotated[
        DeliveryRoute,
        typer.Option(help="A Pre-Command's Command: to the device, back to you, both, or do not sign it."),
    ] = DeliveryRoute.WAN,
    signing_key: Annotated[
        Path | None,
        typer.Option(metavar="PEM", help="For a Pre-Command: your key in the device's cell. Default: --key."),
    ] = None,
    certificates: Annotated[
        Path | None, typer.Option(metavar="DIR", help="To check a Pre-Command with. Default: the home's.")
    ] = None,
    tls_key: TlsKeyOption = None,
    tls_authority: AuthorityOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Sign a request, post it, and print the response. Exits 1 if it is refused.

    A Pre-Command that comes back is checked against the request, signed, and posted in its turn.

    Example: smets1 duis send examples/read-inventory.xml
    """
    from activities.duis.smets2.user import is_pre_command

    root, request_id = _read(file)
    if deliver is not DeliveryRoute.WAN:
        _confirm_it_has_a_pre_command(file, root)
    user_id = request_id.split(":")[0]
    client = client_for(home, url, signer_for(home, user_id, key), (tls_key, tls_authority))
    messages = [client.send(root)]
    if deliver is not DeliveryRoute.WAN and b">I99<" in messages[0]:
        warn("A SMETS1 device has no Pre-Commands, so the request has gone to it in spite of --deliver.")
    if is_pre_command(messages[0]) and deliver is not DeliveryRoute.NONE:
        root = _sign_pre_command(
            root, messages[0], signer_for(home, user_id, signing_key or key), certificates, home, deliver
        )
        messages = [client.send(root)]
    is_dated = root.find(".//{*}ExecutionDateTime") is not None and root.find(".//{*}SignedPreCommand") is None
    if b">I99<" in messages[0] and wait and not is_dated:
        client.collect(user_id, messages.append, request_id, wait)
    local = messages[-1] if b"LocalCommand>" in messages[-1] else None
    if local and root.findtext(".//{*}CommandVariant", "").strip() in _BOTH_WAYS:
        client.collect(user_id, messages.append, request_id, wait)
    if local and local is not messages[-1] and not as_json:
        say(local.decode())
    shown = _show(messages[-1], as_json, home)
    if as_json:
        print_json(shown | ({"local_command": local.decode()} if local else {}))
    if not shown["succeeded"] and shown["code"] != "I99":
        raise typer.Exit(FINDING)


def _confirm_it_has_a_pre_command(file: Path, root: "Element") -> None:
    """Refuse `--deliver` for a request that gets no Pre-Command.

    Such a request would go as its own header says, which may be to the device.
    """
    from activities.duis.requests import read_request
    from activities.duis.smets2.transform import CRITICAL_REQUESTS, TO_BE_TRANSFORMED

    header = read_request(root).header
    if header.variant not in CRITICAL_REQUESTS or header.command_variant != TO_BE_TRANSFORMED:
        advice = "For a Non-Critical request to a SMETS2+ device, make the CommandVariant 2 (local) or 3 (both)."
        raise InputError(f"{file}: this request gets no Pre-Command, so --deliver does not apply. {advice}")


def _sign_pre_command(
    root: "Element", response: bytes, signer: "Signer", certificates: Path | None, home: Path, way: DeliveryRoute
) -> "Element":
    from activities.duis.requests import read_request
    from activities.duis.smets2 import user
    from cli.verify import repository_from

    variant = {
        DeliveryRoute.WAN: user.SENT,
        DeliveryRoute.LOCAL: user.RETURNED,
        DeliveryRoute.BOTH: user.SENT_AND_RETURNED,
    }[way]
    repository = repository_from(certificates, home)
    try:
        return user.sign_pre_command(read_request(root), response, repository, datetime.now(UTC), signer.key, variant)
    except user.NotSigned as error:
        warn(f"The Pre-Command has not been signed, as {error}.")
        raise typer.Exit(FINDING) from None


@app.command()
def sign(file: RequestArgument, key: KeyOption = None, home: HomeOption = DEFAULT_HOME) -> None:
    """Print a request with its signature, for curl or any other client to post.

    Example: smets1 duis sign examples/read-inventory.xml > signed.xml
    """
    from activities.dsp.client import sign_request

    root, request_id = _read(file)
    sys.stdout.buffer.write(sign_request(root, signer_for(home, request_id.split(":")[0], key)))


@app.command()
def collect(
    user_id: Annotated[str, typer.Argument(metavar="USER_ID")],
    key: KeyOption = None,
    url: UrlOption = None,
    tls_key: TlsKeyOption = None,
    tls_authority: AuthorityOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Print the responses and alerts that wait for a User. The DSP then discards them.

    Example: smets1 duis collect 70-B3-D5-1F-30-00-A0-01
    """
    user_id, shown = user_id.strip().upper(), list[dict[str, object]]()
    client = client_for(home, url, signer_for(home, user_id, key), (tls_key, tls_authority))
    try:
        while client.collect(user_id, lambda message: shown.append(_show(message, as_json, home))):
            pass
    finally:
        if as_json:
            print_json({"messages": shown})
    if not shown:
        warn("Nothing is waiting.")


@app.command()
def waiting(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """List the requests that are future dated, in a sequence or in quarantine.

    Example: smets1 duis waiting
    """
    from activities.dsp.views import waiting_requests
    from storage.state_folder import StateFolder

    found = waiting_requests(StateFolder(home))
    if as_json:
        print_json({"requests": found})
    elif found:
        rows = ((r.request_id, r.variant, r.state, r.due and f"{r.due:%Y-%m-%d %H:%M}", r.preceding) for r in found)
        print_table(("RequestID", "Variant", "State", "Due (UTC)", "After"), rows)
    else:
        say("No request is waiting.")


def _decide(name: str, request_id: str, home: Path) -> None:
    from activities.dsp.views import waiting_request
    from schemas.payloads.workflows import RequestJob
    from storage.state_folder import StateFolder

    job = RequestJob(request_id=waiting_request(StateFolder(home), request_id).request_id)
    update(job.workflow_id, name, home)
    say(f"{job.request_id} is {name}d.")


@app.command()
def release(request_id: IdArgument, home: HomeOption = DEFAULT_HOME) -> None:
    """Let a quarantined request go on, as its User has instructed.

    Example: smets1 duis release 70-B3-D5-1F-30-00-A0-01:06-A7-3C-91-00-00-01-03:42
    """
    _decide("release", request_id, home)


@app.command()
def delete(request_id: IdArgument, home: HomeOption = DEFAULT_HOME) -> None:
    """Delete a request that is waiting.

    Example: smets1 duis delete 70-B3-D5-1F-30-00-A0-01:06-A7-3C-91-00-00-01-03:42
    """
    _decide("delete", request_id, home)


def inventory(
    given: Annotated[str, typer.Argument(metavar="ID", help="Any device's ID, an MPAN or an MPRN.")],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Show a home as the Smart Metering Inventory has it. Exits 1 if it has no such home.

    Example: smets1 inventory 1200012345679
    """
    from activities.dsp.views import home_of
    from storage.state_folder import StateFolder

    devices = home_of(StateFolder(home), given)
    kinds = {each.id: each.device_type for each in devices}
    if as_json:
        print_json({"devices": devices})
    elif devices:
        print_table(
            ("Type", "Device", "Status", "Since (UTC)", "MPxN", "Firmware", "Joined to", "Credentials"),
            (
                (
                    *(each.device_type, each.id, each.status, f"{each.status_since:%Y-%m-%d %H:%M}", each.mpxn),
                    each.model.firmware,
                    ", ".join(kinds.get(other, other) for other in each.joined_to),
                    ", ".join(each.credentials),
                )
                for each in devices
            ),
        )
    if not devices:
        warn(f"The inventory has no {given}. A home enters it when its hub is commissioned.")
        raise typer.Exit(FINDING)
