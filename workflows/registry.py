"""What a worker, or a Replayer, needs in order to run our workflows."""

import inspect
import pkgutil
from collections.abc import Set
from importlib import import_module

from temporalio.worker import Interceptor

import workflows
from activities.common.attempts import Attempts
from activities.common.heartbeat import Heartbeats
from activities.common.run_ids import RunIds
from schemas.workflow_types import BY_NAME
from workflows.common.base import BaseWorkflow
from workflows.common.interceptors import WorkflowChecks
from workflows.common.runner import workflow_runner

__all__ = ["ACTIVITY_INTERCEPTORS", "WORKFLOWS", "workflow_interceptors", "workflow_runner"]


def _find_workflows() -> tuple[type[BaseWorkflow], ...]:
    """Return the class of each workflow in `schemas/workflow_types.py`. Raise TypeError if either lacks the other."""
    found: dict[str, type[BaseWorkflow]] = {}
    for module in pkgutil.walk_packages(workflows.__path__, "workflows."):
        if module.name in (__name__, "workflows.replay"):  # That one imports this.
            continue
        for name, each in inspect.getmembers(import_module(module.name), inspect.isclass):
            if issubclass(each, BaseWorkflow) and "run" in vars(each):
                found[name] = each
    if unmatched := ", ".join(sorted(found.keys() ^ BY_NAME.keys())):
        raise TypeError(
            f"{unmatched}: a workflow needs a class in workflows/, and an entry in schemas/workflow_types.py."
        )
    return tuple(found[name] for name in BY_NAME)


WORKFLOWS = _find_workflows()
ACTIVITY_INTERCEPTORS: tuple[Interceptor, ...] = (Heartbeats(), RunIds(), Attempts())


def workflow_interceptors(absent: Set[str] = frozenset()) -> list[Interceptor]:
    """Return the workflow worker's interceptors. `absent` is kept up to date with the parties that have no worker."""
    return [WorkflowChecks(absent)]
