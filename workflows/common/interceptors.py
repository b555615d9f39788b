"""The interceptors of our workflows. They check signals and updates, and put headers on activities."""

import inspect
from collections.abc import Sequence, Set
from typing import Any, ClassVar

from temporalio import workflow
from temporalio.api.sdk.v1 import WorkflowMetadata
from temporalio.common import RawValue
from temporalio.converter import PayloadConverter
from temporalio.worker import (
    HandleQueryInput,
    HandleSignalInput,
    HandleUpdateInput,
    Interceptor,
    StartActivityInput,
    WorkflowInboundInterceptor,
    WorkflowInterceptorClassInput,
    WorkflowOutboundInterceptor,
)

from activities.common.party import bad_input
from domain.incidents import no_worker
from schemas.payloads.workflows import Snapshot, Wait
from schemas.workflow_types import BY_NAME

_UPDATE_INPUTS = {
    "incident_id": 'an Incident\'s ID as a JSON string, like "INC-1"',
    "chf": 'a hub\'s ID as a JSON string, like "06-A7-3C-91-00-00-01-01"',
    "scope": '"everything", an SMSO, a group or a supplier\'s Signifier, as a JSON string',
    "file": 'a file\'s path as a JSON string, like "elsewhere/MEF.xml"',
}
"""A description of each string that an update takes, by the name of the handler's parameter."""
_METADATA = "__temporal_workflow_metadata"  # The query with which the web UI gets a workflow's current details.


class WorkflowChecks(Interceptor):
    """Installs our interceptors. They leave alone any workflow of a user's own that shares the worker."""

    def __init__(self, absent: Set[str]) -> None:
        self._inbound: type[_Inbound] = type("Inbound", (_Inbound,), {"absent": absent})

    def workflow_interceptor_class(self, input: WorkflowInterceptorClassInput) -> type[WorkflowInboundInterceptor]:
        return self._inbound


class _Inbound(WorkflowInboundInterceptor):
    absent: ClassVar[Set[str]]
    """The parties that have no worker. It changes outside any history, so only a query may read it."""

    def init(self, outbound: WorkflowOutboundInterceptor) -> None:
        self._is_ours = outbound.info().workflow_type in BY_NAME
        super().init(_Outbound(outbound) if self._is_ours else outbound)

    async def handle_signal(self, input: HandleSignalInput) -> None:
        """Drop a signal that has too few inputs, too many, or a null. The SDK drops only one of the wrong type."""
        if not self._is_ours or _fits(input):
            await super().handle_signal(input)
            return
        wanted = _parameters(input.signal)
        problem = f"The signal {input.signal} takes {' and '.join(wanted) or 'no input'}"
        if not workflow.patched("a-bad-signal-is-dropped"):
            raise bad_input(problem)
        workflow.logger.warning("%s, so it is dropped", problem)

    def handle_update_validator(self, input: HandleUpdateInput) -> None:
        if self._is_ours:
            _confirm_input(input.update, input.args)
        super().handle_update_validator(input)

    async def handle_update_handler(self, input: HandleUpdateInput) -> Any:
        if self._is_ours:  # An update need not have a validator.
            _confirm_input(input.update, input.args)
        return await super().handle_update_handler(input)

    async def handle_query(self, input: HandleQueryInput) -> Any:
        """Add to the answer that a party has no worker. Told this way, an outage costs no event in any history."""
        answer = await super().handle_query(input)
        waits = [Wait(what=no_worker(each)) for each in sorted(self.absent) if self._is_ours and _is_waiting_for(each)]
        if waits and isinstance(answer, Snapshot):
            return answer.model_copy(update={"waiting": (*answer.waiting, *waits)})
        if waits and input.query == _METADATA:
            metadata = PayloadConverter.default.from_payload(answer.payload, WorkflowMetadata)
            metadata.current_details += "".join(f"\n- {each}" for each in waits)
            return RawValue(PayloadConverter.default.to_payload(metadata))
        return answer


class _Outbound(WorkflowOutboundInterceptor):
    def start_activity(self, input: StartActivityInput) -> workflow.ActivityHandle[Any]:
        values = workflow.instance().activity_headers()
        headers = {name: workflow.payload_converter().to_payload(value) for name, value in values.items()}
        input.headers = {**input.headers, **headers}
        return super().start_activity(input)


def _is_waiting_for(party: str) -> bool:
    return bool(workflow.instance().is_waiting_for(party))


def _parameters(handler: str) -> list[str]:
    return list(inspect.signature(getattr(workflow.instance(), handler)).parameters)


def _fits(signal: HandleSignalInput) -> bool:
    """Return whether the signal has a value for each of its handler's parameters, and no more."""
    return len(signal.args) == len(_parameters(signal.signal)) and None not in signal.args


def _confirm_input(update: str, arguments: Sequence[object]) -> None:
    """Refuse an update that has the wrong number of inputs, or anything but a string where it takes one.

    For an update that takes nothing, the SDK drops whatever is given.
    """
    wanted = _parameters(update)
    if len(wanted) == 1 and wanted[0] in _UPDATE_INPUTS:
        is_one_string = len(arguments) == 1 and isinstance(arguments[0], str) and "\0" not in arguments[0]
        if not is_one_string:
            raise bad_input(f"The update {update} takes one input, {wanted[0]}: {_UPDATE_INPUTS[wanted[0]]}.")
    elif wanted and len(arguments) != len(wanted):
        raise bad_input(f"The update {update} takes {' and '.join(wanted)}.")
