"""Reading workflow histories, from files or from a server."""

import gzip
import json
import re
import zlib
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from textwrap import shorten
from typing import Any

from google.protobuf.json_format import ParseError
from temporalio.api.enums.v1 import EventType
from temporalio.client import Client, WorkflowHistory
from temporalio.service import RPCError, RPCStatusCode

from domain.errors import InputError
from domain.parties import WORKFLOW_TASK_QUEUE
from schemas.tabular.tables import read_bytes

_ENDINGS = (".json", ".json.gz")
_GZIP = b"\x1f\x8b"
_ADVICE = "Save one with `temporal workflow show --workflow-id ID -o json`, or by the web UI's Download, as Encoded."


def history_files(paths: Iterable[Path]) -> list[Path]:
    """Return the files that these paths name. A folder stands for every `.json` and `.json.gz` file under it."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        inside = sorted(each for each in path.rglob("*") if each.name.endswith(_ENDINGS) and each.is_file())
        if not inside:
            raise InputError(f"{path}: this folder has no history, in a .json or .json.gz file. {_ADVICE}")
        files += inside
    return files


def read_history(path: Path) -> WorkflowHistory:
    """Read a history that the temporal CLI, the web UI, `rehearse --evidence` or `make histories` saved.

    Raise InputError if the file is no history. A workflow can act on its own ID, which is taken from the file, or from
    the file's name if the server left it out.
    """
    document = _read_json(path)
    if not isinstance(document, dict):
        raise _no_history(path, "it is not a JSON object")
    try:
        events = WorkflowHistory.from_json("", document.get("history", document)).events
    except ParseError as error:
        cause = shorten(str(error), 200, placeholder="…").rstrip(".")
        raise _no_history(path, f"an event is not in Temporal's own form ({cause})") from error
    except (ValueError, TypeError, AttributeError) as error:
        raise _no_history(path, "it has no events in Temporal's own form") from error
    if not events or events[0].event_type != EventType.EVENT_TYPE_WORKFLOW_EXECUTION_STARTED:
        raise _no_history(path, "it does not begin with the start of a workflow")
    for number, event in enumerate(events, start=1):
        if event.event_id != number:
            raise _no_history(path, f"event {number} is missing")
    start = events[0].workflow_execution_started_event_attributes
    if not start.workflow_type.name or not start.original_execution_run_id:
        raise _no_history(path, "its first event has no workflow type or no run ID")
    workflow_id = document.get("workflowId") or start.workflow_id or _id_in_name(path)
    return WorkflowHistory(str(workflow_id), events)


async def histories_on_server(client: Client, query: str) -> AsyncIterator[WorkflowHistory]:
    """Yield the history of each workflow of ours that the query finds. Raise InputError if there is none."""
    found = False
    try:
        async for execution in client.list_workflows(query):
            if execution.task_queue != WORKFLOW_TASK_QUEUE:
                continue
            try:
                history = await client.get_workflow_handle(execution.id, run_id=execution.run_id).fetch_history()
            except RPCError as error:
                if error.status is RPCStatusCode.NOT_FOUND:  # Its retention has ended since it was listed.
                    continue
                raise
            found = True
            yield history
    except RPCError as error:
        advice = "Try it with `temporal workflow list --query`."
        raise InputError(f"Temporal refused the query: {error.message}. {advice}") from error
    if not found:
        raise InputError(f"The query finds no workflow of ours in the namespace {client.namespace}. Widen it.")


def _read_json(path: Path) -> Any:
    content = read_bytes(path)
    try:
        return json.loads(gzip.decompress(content) if content.startswith(_GZIP) else content)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise _no_history(path, f"it is not JSON, or it is cut short, at {place}") from error
    except (ValueError, OSError, EOFError, zlib.error, RecursionError) as error:
        raise _no_history(path, "it is not JSON, or it is cut short") from error


def _id_in_name(path: Path) -> str:
    """Return the workflow ID in a file's name. In a rehearsal's evidence, a workflow's second run is `ID.2.json`."""
    return re.sub(r"(\.\d+)?\.json(\.gz)?$", "", path.name)


def _no_history(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: this is not a workflow history, as {cause}. {_ADVICE}")
