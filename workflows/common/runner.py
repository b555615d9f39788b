"""The runner of our workflows: Temporal's sandbox, and a check of each workflow's input before the SDK reads it.

If the SDK cannot read an input, it fails the workflow task again and again, and the workflow hangs. No interceptor can
prevent that, as the SDK reads the input and calls `__init__` before it calls one. So the check is here.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.bridge.proto.workflow_activation import WorkflowActivation
from temporalio.bridge.proto.workflow_completion import WorkflowActivationCompletion
from temporalio.worker import (
    ExecuteWorkflowInput,
    WorkflowInboundInterceptor,
    WorkflowInstance,
    WorkflowInstanceDetails,
)
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner, SandboxRestrictions

from schemas.workflow_types import BY_NAME
from workflows.common import compiled
from workflows.common.inputs import InputProblem, input_models, is_started_by_a_person, problems_in, refusal

_PASSED_THROUGH = ("activities", "domain", "old_names", "schemas", "annotated_types", "pydantic_core")
"""The packages that the sandbox neither imports afresh for each run nor watches. `workflows` must not be one."""
_loadable: set[type] = set()


def workflow_runner() -> SandboxedWorkflowRunner:
    """Return the runner that a Worker or a Replayer needs for our workflows."""
    compiled.install()
    return _CheckingRunner(restrictions=SandboxRestrictions.default.with_passthrough_modules(*_PASSED_THROUGH))


class _CheckingRunner(SandboxedWorkflowRunner):
    """Checks the input of each workflow of ours, and runs any other as Temporal's own runner does."""

    def prepare_workflow(self, defn: workflow._Definition) -> None:
        """Confirm that the sandbox can load a workflow, once in a process. A Replayer asks again for each history."""
        if defn.cls not in _loadable:
            super().prepare_workflow(defn)
            _loadable.add(defn.cls)

    def create_instance(self, det: WorkflowInstanceDetails) -> WorkflowInstance:
        if det.info.workflow_type not in BY_NAME:
            return super().create_instance(det)
        check = _InputCheck(det)
        refusing: Any = partial(_Refusing, check)
        instance = super().create_instance(replace(det, interceptor_classes=[refusing, *det.interceptor_classes]))
        return cast(WorkflowInstance, _CheckedInstance(instance, check))


class _InputCheck:
    """Finds what is wrong with one run's input."""

    def __init__(self, details: WorkflowInstanceDetails) -> None:
        self.problem: InputProblem | None = None
        self._details = details
        self._example = BY_NAME[details.info.workflow_type].example

    def apply_to(self, activation: WorkflowActivation) -> None:
        """If this activation starts the workflow, check its input, and leave only what the SDK can read.

        A refused input is replaced by the example, which reaches `__init__` and never `run`. A workflow that could not
        be constructed would answer no query, so its page in the web UI would wait for ever.
        """
        start = next((job.initialize_workflow for job in activation.jobs if job.HasField("initialize_workflow")), None)
        if start is None:
            return
        problems = self._problems_in(start.arguments)
        self.problem = next((each for each in problems if _is_in_force(each, activation)), None)
        if self._example is None:
            del start.arguments[:]
        elif self.problem:
            del start.arguments[:]
            start.arguments.extend(self._details.payload_converter_factory().to_payloads([json.loads(self._example)]))

    def _problems_in(self, arguments: Sequence[Payload]) -> list[InputProblem]:
        try:
            given = self._details.payload_converter_factory().from_payloads(arguments)
        except (KeyError, RuntimeError, ValueError):
            return [InputProblem("it cannot be decoded as JSON")]
        if self._example is None:  # The web UI's form invites an empty object, so that passes.
            return [InputProblem("it takes none")] if any(given) else []
        models = input_models(self._details.defn)
        return list(problems_in(given, models, is_from_a_person=is_started_by_a_person(self._details.info)))


def _is_in_force(problem: InputProblem, activation: WorkflowActivation) -> bool:
    """Return whether this run must obey the rule that its input breaks.

    A new run must. A replay must only if its history has the marker of the rule's patch. That is how `workflow.patched`
    decides, which cannot be called this early.
    """
    if problem.patch is None or not activation.is_replaying:
        return True
    return any(job.notify_has_patch.patch_id == problem.patch for job in activation.jobs)


class _CheckedInstance:
    """Wraps the SDK's instance of one run, so that the check sees each activation first."""

    def __init__(self, instance: WorkflowInstance, check: _InputCheck) -> None:
        self._instance, self._check = instance, check

    def activate(self, act: WorkflowActivation) -> WorkflowActivationCompletion:
        self._check.apply_to(act)
        return self._instance.activate(act)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._instance, name)


class _Refusing(WorkflowInboundInterceptor):
    """Fails the workflow in place of calling `run`, if the check has found a problem."""

    def __init__(self, check: _InputCheck, next: WorkflowInboundInterceptor) -> None:
        super().__init__(next)
        self._check = check

    async def execute_workflow(self, input: ExecuteWorkflowInput) -> Any:
        problem = self._check.problem
        if problem is None:
            return await super().execute_workflow(input)
        if problem.patch:
            workflow.patched(problem.patch)  # Records the marker by which a replay knows to refuse it too.
        raise refusal(problem.description)
