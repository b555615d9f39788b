"""What a worker, or a Replayer, needs in order to run our workflows."""

import inspect
import json
import pkgutil
from collections.abc import Iterator, Set
from importlib import import_module

from pydantic import BaseModel
from temporalio.worker import Interceptor
from temporalio.workflow import _Definition

import workflows
from activities.common.attempts import Attempts
from activities.common.heartbeat import Heartbeats
from activities.common.run_ids import RunIds
from schemas.workflow_types import BY_NAME
from workflows.common.base import BaseWorkflow
from workflows.common.inputs import input_models, problems_in
from workflows.common.interceptors import WorkflowChecks
from workflows.common.runner import workflow_runner

__all__ = ["ACTIVITY_INTERCEPTORS", "WORKFLOWS", "workflow_interceptors", "workflow_runner"]

_ENTRIES = "schemas/workflow_types.py"


def _find_workflows() -> tuple[type[BaseWorkflow], ...]:
    """Return the class of each workflow in `schemas/workflow_types.py`, by the name in its `@workflow.defn`.

    Raise TypeError if a class or an entry lacks the other, so that no worker starts with a workflow that would hang.
    """
    found = {str(each.name): each for each in _definitions()}
    if unmatched := ", ".join(sorted(found.keys() ^ BY_NAME.keys())):
        raise TypeError(
            f"{unmatched}: a workflow needs a class in workflows/, and an entry in {_ENTRIES}, of one name."
        )
    for definition in found.values():
        _confirm_fits_its_entry(definition)
    return tuple(found[name].cls for name in BY_NAME)


def _definitions() -> Iterator[_Definition]:
    """Yield the SDK's definition of each workflow under `workflows/`."""
    for module in pkgutil.walk_packages(workflows.__path__, "workflows."):
        if module.name in (__name__, "workflows.replay"):  # That one imports this.
            continue
        for _, each in inspect.getmembers(import_module(module.name), inspect.isclass):
            if definition := _Definition.from_class(each):
                yield definition


def _confirm_fits_its_entry(definition: _Definition) -> None:
    """Raise TypeError unless the runner can check this workflow's input, and can refuse it with a good example."""
    name, parameters = definition.name, definition.arg_types or []
    example = BY_NAME[str(name)].example
    models = input_models(definition)
    if not issubclass(definition.cls, BaseWorkflow):
        raise TypeError(f"{name} must be a subclass of BaseWorkflow.")
    if len(parameters) > 1 or not all(inspect.isclass(each) and issubclass(each, BaseModel) for each in models):
        raise TypeError(f"{name}.run must take nothing, or one pydantic model, or one of a union of them.")
    if bool(parameters) != bool(example):
        raise TypeError(f"{name} must have an example in {_ENTRIES} if its run takes an input, and none otherwise.")
    if example and (problem := next(problems_in([json.loads(example)], models, is_from_a_person=True), None)):
        raise TypeError(f"The example of {name} in {_ENTRIES} is wrong: {problem.description}.")


WORKFLOWS = _find_workflows()
ACTIVITY_INTERCEPTORS: tuple[Interceptor, ...] = (Heartbeats(), RunIds(), Attempts())


def workflow_interceptors(absent: Set[str] = frozenset()) -> list[Interceptor]:
    """Return the workflow worker's interceptors. `absent` is kept up to date with the parties that have no worker."""
    return [WorkflowChecks(absent)]
