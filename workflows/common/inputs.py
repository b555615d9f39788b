"""Reading a workflow's input, which a person may have typed.

If the SDK is left to do it, input that is missing or malformed fails the workflow task again and again, and the
workflow hangs. So each takes `*given`, and `read_input` fails it at once, with the field and an example.
"""

import json
from collections.abc import Callable
from typing import TypeVar

from pydantic import ValidationError
from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.common.party import bad_input
from domain.model import Value, explain
from workflows.common.sense import nonsense_in

V = TypeVar("V", bound=Value)

UNDECODABLE = [RuntimeError]
"""For `failure_exception_types`: what the SDK raises for a payload in an encoding that it cannot read."""

_HUB = "06-A7-3C-91-00-00-01-01"
_USER = "70-B3-D5-1F-30-00-A0-01"
_HEADER = '{"requesting_party": "02-00-00-00-00-00-00-01", "mcf_counter": 7}'
_TIMER = f'{{"party": "dco", "header": {_HEADER}, "since": "2027-01-11T09:00:00Z"}}'
EXAMPLES = {
    "Authorisation": '{"file": "authorisations/sample.csv"}',
    "EarlyValidation": '{"file": "authorisations/sample.csv"}',
    "Withdrawal": f'{{"homes": ["{_HUB}"]}}',
    "Demand": '{"file": "demand.csv"}',
    "MigrationWeek": '{"week": "2027-01-11"}',
    "DormantHomes": '{"smso": "CGI"}',
    "DormantReply": '{"file": "reply.zip"}',
    "MigrationDay": '{"smso": "CGI", "day": "2027-01-11"}',
    "FileSet": '{"files": ["MCF.xml", "MGF.xml", "MEF.xml"]}',
    "Installation": f'{{"chf": "{_HUB}"}}',
    "FileSetWindow": _TIMER,
    "DcoCustody": _TIMER,
    "Recovery": f'{{"homes": ["{_HUB}"], "way": "forward"}}',
    "Resealing": '{"storage_keys": {"s1sp": 2, "dco": 2}}',
    "Breaker": '{"combination": "AA-0123456789", "trip": 1}',
    "IncidentNotice": '{"incident": "INC-1", "event": "raised"}',
    "KeyRenewal": f'{{"homes": ["{_HUB}"], "migrated_at": "2027-01-11T09:00:00Z"}}',
    "UtrnPeriod": '{"device_id": "06-A7-3C-91-00-00-01-03", "ends": "2027-01-25T09:00:00Z"}',
    "ServiceRequest": f'{{"request_id": "{_USER}:06-A7-3C-91-00-00-01-03:1000"}}',
    "FirmwareUpdate": f'{{"request_id": "{_USER}:02-00-00-00-00-00-00-06:1000"}}',
    "DeviceAlerts": '{"device_id": "06-A7-3C-91-00-00-01-03"}',
    "Replacement": f'{{"chf": "{_HUB}"}}',
    "PostCommissioning": '{"device_id": "0A-A7-3C-91-00-00-01-03"}',
    "AwaitedAlert": f'{{"request_id": "{_USER}:0A-A7-3C-91-00-00-01-03:1000", "due": "2027-01-11T09:00:00Z"}}',
    "Delivery": f'{{"user_id": "{_USER}"}}',
    "SupplierReports": '{"reports": ["2", "6"]}',
}


def read_input(model: type[V], given: tuple[object, ...]) -> V:
    if len(given) != 1 or not isinstance(given[0], dict):
        raise refusal("it must be one JSON object" if given else "there is none")
    job = _validate(model, given[0])
    problems = [] if _is_from_a_workflow() else list(nonsense_in(job))
    if problems and workflow.patched("nonsense-is-refused"):
        raise refusal("; ".join(problems))
    return job


def read_in_init(read: Callable[[tuple[object, ...]], V], given: tuple[object, ...]) -> tuple[V, Exception | None]:
    """The input, or else the example and a refusal for `run` to raise.

    A workflow whose `__init__` raises can answer no query, so its page in the web UI would wait for ever.
    """
    try:
        return read(given), None
    except ApplicationError as error:
        example = json.loads(EXAMPLES[workflow.info().workflow_type])
        return read((example,)), error


def _validate(model: type[V], fields: dict[str, object]) -> V:
    try:
        return model.model_validate(fields, extra="forbid")
    except ValidationError as error:
        if all(each["type"] == "extra_forbidden" for each in error.errors()) and not _refuses_unknown_keys():
            return model.model_validate(fields)
        raise refusal(explain(error)) from None


def has_field(given: tuple[object, ...], name: str) -> bool:
    """For a workflow that takes two kinds of input."""
    return any(isinstance(each, dict) and name in each for each in given)


def take_no_input(given: tuple[object, ...]) -> None:
    """The web UI's form invites an empty object, so that passes."""
    if any(given):
        raise bad_input(f"{workflow.info().workflow_type} takes no input. Start it with none.")


def refusal(problem: str) -> ApplicationError:
    kind = workflow.info().workflow_type
    return bad_input(f"The input of {kind} is wrong: {problem}. Give it like {EXAMPLES[kind]}")


def _refuses_unknown_keys() -> bool:
    """From a person it is a misspelling, which may widen the work. From a workflow it is a newer worker's field."""
    return not _is_from_a_workflow() and workflow.patched("unknown-keys-are-refused")


def _is_from_a_workflow() -> bool:
    return workflow.info().parent is not None or workflow.info().continued_run_id is not None
