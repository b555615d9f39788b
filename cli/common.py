"""The helpers that the commands share: options, printing, and connecting to Temporal."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from domain.errors import InputError
from domain.parties import TEMPORAL_PORT, WORKFLOW_TASK_QUEUE, Party

if TYPE_CHECKING:
    from pydantic import BaseModel
    from temporalio.client import Client, WorkflowHandle

    from schemas.workflow_types import WorkflowType

M = TypeVar("M", bound="BaseModel")
Job = TypeVar("Job")

HomeOption = Annotated[Path, typer.Option("--home", envvar="SMETS1_HOME", metavar="DIR", help="Where the state is.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

PARTIES_HELP = f"One of {', '.join(Party)}. May be repeated. Default: all."

FINDING, WRONG_USE = 1, 2

_WIDTH_WHEN_PIPED = 200


def say(line: str = "") -> None:
    """Print a line to standard output at once."""
    print(line, flush=True)


def warn(line: str) -> None:
    """Print a line to standard error."""
    typer.echo(line, err=True)


def print_json(document: object) -> None:
    from pydantic_core import to_json

    say(to_json(document, indent=2, ensure_ascii=True).decode())


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold")
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else Text("" if cell is None else str(cell)) for cell in row))
    Console(width=None if Console().is_terminal else _WIDTH_WHEN_PIPED).print(table)


@contextmanager
def busy(what: str) -> Iterator[None]:
    """Show a moving bar while the block runs, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    with Progress(what, BarColumn(), TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bar:
        bar.add_task(what, total=None)
        yield


def command_for(program: str) -> str:
    """Return what to type for a program that was installed with us. After `make` it is not on the PATH."""
    ours = Path(sys.executable).parent / program
    if shutil.which(program) or not ours.exists():
        return program
    is_below_here = ours.is_relative_to(Path.cwd())
    return shlex.quote(os.path.relpath(ours) if is_below_here else str(ours))


def start_authorisation_command(port: int) -> str:
    """Return the temporal CLI's command that starts an Authorisation on our server, without its ID and input."""
    address = "" if port == TEMPORAL_PORT else f" --address 127.0.0.1:{port}"
    return f"{command_for('temporal')} workflow start{address} --task-queue {WORKFLOW_TASK_QUEUE} --type Authorisation"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def date_option(text: str, *names: str) -> Any:
    """Return a Typer option that reads a date, with `text` as its help."""

    def read(given: str) -> object:
        from schemas.tabular.cells import read_date

        try:
            return read_date(given)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from error

    return typer.Option(*names, parser=read, metavar="DATE", help=text)


def validated(model: type[M], **values: object) -> M:
    """Return the model made from these values, or raise InputError to say what is wrong with them."""
    from pydantic import ValidationError

    from domain.model import explain

    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError(f"{explain(error)}.") from error


async def temporal(home: Path) -> "Client":
    """Connect to the Temporal of a running `smets1 up`, or else the one that Temporal's own settings name."""
    from domain.parties import TEMPORAL
    from storage.state_folder import StateFolder
    from worker import connect

    return await connect(StateFolder(home).announced(TEMPORAL))


async def _start(kind: "WorkflowType[Job]", job: Job, workflow_id: str, home: Path) -> "WorkflowHandle[Any, Any]":
    from temporalio.common import WorkflowIDConflictPolicy

    from activities.common.starting import start_workflow

    client = await temporal(home)
    return await start_workflow(
        client, kind, job, workflow_id, id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING
    )


def launch(kind: "WorkflowType[Job]", job: Job, workflow_id: str, home: Path) -> None:
    """Start a workflow, unless one with that ID is running, and do not wait for it."""
    import asyncio

    asyncio.run(_start(kind, job, workflow_id, home))


def execute(kind: "WorkflowType[Job]", job: Job, workflow_id: str, home: Path, as_json: bool) -> Any:
    """Run a workflow and return its result, having printed it if JSON is wanted. If it fails, say why and exit."""
    import asyncio

    from temporalio.client import WorkflowFailureError

    from schemas.workflow_types import BY_NAME

    async def run() -> Any:
        result = asyncio.ensure_future((await _start(kind, job, workflow_id, home)).result())
        if not (await asyncio.wait([result], timeout=10))[0]:
            warn(f"Waiting for {workflow_id}, which needs the workers to be running. Ctrl-C leaves it to go on.")
        return await result

    try:
        with busy(BY_NAME[str(kind)].summary):
            result = asyncio.run(run())
    except WorkflowFailureError as error:
        problem = getattr(error.cause, "message", str(error))
        print_json({"workflow_id": workflow_id, "refused": problem}) if as_json else warn(problem)
        raise typer.Exit(FINDING) from None
    if as_json:
        print_json({"workflow_id": workflow_id, **result})
    return result


def update(workflow_id: str, name: str, home: Path, *arguments: object) -> Any:
    """Send an Update to a workflow, and return its result. If the workflow refuses, say why and exit."""
    import asyncio

    from temporalio.client import WorkflowUpdateFailedError
    from temporalio.service import RPCError

    async def run() -> Any:
        return await (await temporal(home)).get_workflow_handle(workflow_id).execute_update(name, args=arguments)

    try:
        return asyncio.run(run())
    except (WorkflowUpdateFailedError, RPCError) as error:
        warn(f"{workflow_id}: {getattr(error.__cause__, 'message', error)}")
        raise typer.Exit(FINDING) from None
