"""What the commands for suppliers' files share: printing problems, packing, and submitting."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cli.common import execute, print_json, say
from domain.errors import InputError

if TYPE_CHECKING:
    from schemas.payloads.workflows import FileJob
    from schemas.user_files.row_reader import Problem
    from schemas.workflow_types import WorkflowType

KeyOption = Annotated[
    Path | None,
    typer.Option(
        envvar="SMETS1_IKI_KEY",
        metavar="PEM",
        help="Your IKI key and its certificate. Default: the sandbox supplier's.",
    ),
]
OutOption = Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")]
PasswordOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the one beside the zip.")]


def print_problems(source: Path, problems: Iterable["Problem"], prefix: str = "") -> None:
    if lines := [prefix + each.describe(source.name) for each in problems]:
        say("\n".join(lines))


def signing_key(home: Path, supplier: str, key: Path | None) -> tuple[str | None, Path]:
    """Return the supplier's User ID, if the sandbox knows it, and the path of the key to sign with."""
    from sandbox.world.packing import officer_of
    from storage.state_folder import StateFolder

    user_id, ours = officer_of(StateFolder(home), supplier) or (None, None)
    if found := key or ours:
        return user_id, found
    raise InputError(f"There is no IKI key for {supplier}. Give --key, or the --home of a sandbox that has it.")


def write_packed(content: bytes, path: Path, user_id: str, key: Path, *, plain_too: bool, as_json: bool) -> None:
    """Write the content's zip and signed password file, and the plain file if asked, and print their paths."""
    from security.envelope import Officer, password_path, seal, sign_password
    from storage.state_folder import write_whole

    packed = path.with_suffix(".zip")
    files = {"csv": (path, content)} if plain_too else {}
    files["password_file"] = password_path(packed), sign_password(content, path.name, user_id, Officer.read(key))
    files["zip"] = packed, seal(content, path.name)
    try:
        for each, octets in files.values():
            write_whole(each, octets)
    except OSError as error:
        raise InputError(f"{path.parent}: {error.strerror}. Give another --out.") from error
    if as_json:
        print_json({kind: each for kind, (each, _) in files.items()})
    else:
        say("\n".join(f"Wrote {each}" for each, _ in files.values()))


def hand_over(
    kind: "WorkflowType[FileJob]", prefix: str, file: Path, password_file: Path | None, home: Path, as_json: bool
) -> Any:
    """Store a supplier's file, run the workflow of type `kind` on it, and return the result."""
    from activities.requesting_party.intake.folders import take_in
    from security.envelope import find_password_file
    from storage.state_folder import StateFolder

    StateFolder(home).require()
    if file.suffix.lower() == ".zip":
        password_file = password_file or find_password_file(file)
    name, job = take_in(StateFolder(home), file, password_file)
    return execute(kind, job, f"{prefix}-{name}", home, as_json)
