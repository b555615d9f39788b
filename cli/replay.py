"""The `smets1 replay` command, which replays workflow histories with this version's code."""

import asyncio
import logging
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cli.common import FINDING, HomeOption, JsonOption, busy, print_json, say, temporal
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from temporalio.client import WorkflowHistory


def replay(
    paths: Annotated[list[Path] | None, typer.Argument(metavar="PATH", help="Files, or folders of them.")] = None,
    query: Annotated[str | None, typer.Option(help="Replay the workflows that this list filter finds.")] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Replay workflow histories with this version's code. Exits 1 if any would now take other steps.

    Example: smets1 replay --query "ExecutionStatus = 'Running'"
    """
    if not paths and query is None:
        raise InputError("There is nothing to replay. Give a history's file, a folder of them, or --query.")
    with busy("Replaying"):
        replayed, differences = asyncio.run(_replay(paths or [], query, home))
    if as_json:
        print_json({"replayed": replayed, "differences": differences})
    else:
        for each in differences:
            source = each["file"] or f"run {each['run_id']}"
            say(f"{each['workflow_type']} {each['workflow_id']} ({source})")
            say(f"  differs at event {each['event_id']}, {each['event_type']}: {each['cause']}")
        say(f"Replayed {replayed:,}, of which {len(differences):,} differed.")
    if differences:
        raise typer.Exit(FINDING)


async def _replay(paths: list[Path], query: str | None, home: Path) -> tuple[int, list[dict[str, Any]]]:
    from worker import runtime
    from workflows.replay import find_difference, replayer

    logging.getLogger("temporalio").setLevel(logging.CRITICAL)  # It would log a traceback for each failed try.
    player = replayer(runtime=runtime(None))
    replayed, differences = 0, []
    async for file, history in _histories(paths, query, home):
        replayed += 1
        if difference := await find_difference(player, history):
            start = history.events[0].workflow_execution_started_event_attributes
            workflow = {"workflow_id": history.workflow_id, "workflow_type": start.workflow_type.name}
            differences.append({**workflow, "run_id": _run_id(history), "file": file, **difference.model_dump()})
    return replayed, differences


def _run_id(history: "WorkflowHistory") -> str:
    """Return the ID of the run that a history belongs to.

    After a reset, the first event still names the run that was reset.
    """
    resets = (event.workflow_task_failed_event_attributes.new_run_id for event in reversed(history.events))
    return next(filter(None, resets), history.run_id)


async def _histories(
    paths: list[Path], query: str | None, home: Path
) -> AsyncIterator[tuple[Path | None, "WorkflowHistory"]]:
    from workflows.histories import histories_on_server, history_files, read_history

    for file in history_files(paths):
        yield file, read_history(file)
    if query is not None:
        async for history in histories_on_server(await temporal(home), query):
            yield None, history
