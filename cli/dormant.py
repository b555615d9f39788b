"""The `smets1 dormant` commands, which schedule Dormant homes and handle suppliers' replies."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, date_option, launch, plural, print_json, say, validated
from cli.supplier_files import (
    KeyOption,
    OutOption,
    PasswordOption,
    hand_over,
    print_problems,
    signing_key,
    write_packed,
)
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from schemas.user_files.dormant import DormantReplyFile

app = typer.Typer(name="dormant", help="Schedule Dormant homes, and reply to their schedule.")
ReplyArgument = Annotated[Path, typer.Argument(help="The schedule, with its yellow cells filled in.")]


def _read(file: Path) -> tuple[bytes, "DormantReplyFile"]:
    from schemas.tabular.tables import read_bytes
    from schemas.user_files.dormant import parse_reply

    content = read_bytes(file)
    return content, parse_reply(content, file.name)


@app.command()
def schedule(
    smso: Annotated[str, typer.Argument(help="Its three letters, like CGI.")],
    hub: Annotated[list[str] | None, typer.Option(help="May be repeated. Default: every Dormant home.")] = None,
    not_before: Annotated[date | None, date_option("Default: as soon as the notice allows.")] = None,
    tries: Annotated[int, typer.Option(help="How often a home is scheduled, at most.")] = 3,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Start DormantHomes, which gives suppliers notice, has devices upgraded, and tries failed homes again.

    Example: smets1 dormant schedule CGI
    """
    from uuid import uuid4

    from schemas import workflow_types
    from schemas.payloads.workflows import DormantJob

    job = validated(DormantJob, smso=smso, homes=hub or (), not_before=not_before, tries=tries)
    launch(workflow_types.DORMANT_HOMES, job, workflow_id := f"dormant-homes-{job.smso}-{uuid4().hex[:8]}", home)
    print_json({"workflow_id": workflow_id}) if as_json else say(f"Started {workflow_id}.")


@app.command()
def check(file: ReplyArgument, as_json: JsonOption = False) -> None:
    """List every problem in a reply. Needs no server. Exits 1 if there is one.

    Example: smets1 dormant check reply.xlsx
    """
    _, reply = _read(file)
    if as_json:
        rows = [row.model_dump(mode="json", exclude={"line"}) for row in reply.rows]
        print_json({"signifier": reply.signifier, "rows": rows, "problems": reply.problems})
    else:
        print_problems(file, reply.problems)
        say(f"{plural(len(reply.rows), 'row')}, {plural(len(reply.problems), 'problem')}.")
    if reply.problems:
        raise typer.Exit(FINDING)


@app.command()
def pack(
    file: ReplyArgument,
    user_id: Annotated[str | None, typer.Option(help="One of your User IDs. Default: the sandbox supplier's.")] = None,
    key: KeyOption = None,
    out: OutOption = Path(),
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Write a reply's AES-256 zip and its signed password file. Exits 1 if `check` would.

    Example: smets1 dormant pack reply.xlsx --out .smets1/suppliers/SUPP01/Notification/Outbox
    """
    from domain.identifiers import eui64

    content, reply = _read(file)
    if reply.problems:
        print_json({"problems": reply.problems}) if as_json else print_problems(file, reply.problems)
        raise typer.Exit(FINDING)
    known, key = signing_key(home, reply.signifier, key)
    try:
        signer = eui64(user_id or known or "")
    except ValueError as error:
        raise InputError(f"--user-id: {error}.") from error
    write_packed(content, out / file.name, signer, key, plain_too=False, as_json=as_json)


@app.command()
def submit(
    file: Annotated[Path, typer.Argument(help="A packed zip or, in a sandbox, a plain file.")],
    password_file: PasswordOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Hand a reply to the DormantReply workflow. Exits 1 if a row could not be used.

    Example: smets1 dormant submit reply.zip
    """
    from schemas import workflow_types

    result = hand_over(workflow_types.DORMANT_REPLY, "dormant-reply", file, password_file, home, as_json)
    if not as_json and result.get("already_taken"):
        say(f"{file.name} was taken before, so nothing is changed. To send its rows again, pack the file again.")
    elif not as_json:
        for line in result["unused_lines"]:
            say(f"Line {line}: not used. The supplier's Notification/Inbox says why.")
        say(f"Used {result['used']} of {plural(result['rows'], 'row')}.")
    if result["used"] < result["rows"]:
        raise typer.Exit(FINDING)
