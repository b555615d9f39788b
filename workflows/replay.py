"""Replaying histories, to show that today's workflows still take the steps that they record."""

import re
from typing import Any

from temporalio.api.enums.v1 import EventType
from temporalio.api.history.v1 import HistoryEvent
from temporalio.client import WorkflowHistory
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.worker import Replayer

from domain.model import Value
from workflows.registry import WORKFLOWS, workflow_interceptors, workflow_runner


class Difference(Value):
    """The first event of a history that the workflow does not now bring about, or cannot take."""

    event_id: int
    event_type: str
    cause: str


def replayer(**options: Any) -> Replayer:
    """Return a `Replayer` that runs our workflows as a worker does. Any option of `Replayer`'s replaces ours.

    For example: `await replayer().replay_workflow(read_history(Path("history.json")))`.
    """
    ours: dict[str, Any] = {
        "workflows": WORKFLOWS,
        "data_converter": pydantic_data_converter,
        "workflow_runner": workflow_runner(),
        "interceptors": workflow_interceptors(),
        "build_id": "replay",  # Or the SDK would make one by hashing every module.
    }
    return Replayer(**(ours | options))


async def find_difference(player: Replayer, history: WorkflowHistory) -> Difference | None:
    """Return the first event at which the history does not replay, or None if it replays.

    The SDK does not say which event differs, so this finds the shortest part of the history that fails.
    """
    failure = await _failure(player, history, len(history.events))
    if failure is None:
        return None
    passes, fails = 0, len(history.events)
    while fails - passes > 1:
        middle = (passes + fails) // 2
        if earlier := await _failure(player, history, middle):
            fails, failure = middle, earlier
        else:
            passes = middle
    event = history.events[fails - 1]
    return Difference(event_id=event.event_id, event_type=_type_of(event), cause=_cause_of(failure))


async def _failure(player: Replayer, history: WorkflowHistory, length: int) -> Exception | None:
    events = history.events[:length]
    if not any(event.event_type == EventType.EVENT_TYPE_WORKFLOW_TASK_STARTED for event in events):
        return None  # No workflow code has run, and the SDK would wait for ever for some.
    part = WorkflowHistory(history.workflow_id, events)
    result = await player.replay_workflow(part, raise_on_replay_failure=False)
    return result.replay_failure


def _type_of(event: HistoryEvent) -> str:
    """Return the event's type as the temporal CLI writes it, such as `ActivityTaskScheduled`."""
    if event.event_type not in EventType.values():  # It is from a newer server.
        return str(event.event_type)
    return EventType.Name(event.event_type).removeprefix("EVENT_TYPE_").title().replace("_", "")


def _cause_of(failure: Exception) -> str:
    """Return the messages in the SDK's failure, whose text is a dump of nested structures."""
    quoted = re.findall(r'message: "((?:[^"\\]|\\.)+)"', str(failure))
    messages = [each.replace("\\n", " ").replace("\\", "") for each in quoted] or [str(failure)]
    return ": ".join(messages).removeprefix("[TMPRL1100] Nondeterminism error: ")
