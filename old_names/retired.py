"""Released names that our own code no longer needs. Only `table.py` leads here."""

import json
from collections.abc import Callable
from typing import TypeVar

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from domain.model import Value
from schemas.workflow_types import BY_NAME
from workflows.common.inputs import is_started_by_a_person, problems_in, refusal

V = TypeVar("V", bound=Value)

SUMMARIES = {name: each.summary for name, each in BY_NAME.items()}
EXAMPLES = {name: each.example for name, each in BY_NAME.items() if each.example}
UNDECODABLE = [RuntimeError]


def read_input(model: type[V], given: tuple[object, ...]) -> V:
    """Return the running workflow's arguments as this model, or fail the workflow."""
    for problem in problems_in(given, [model], is_from_a_person=is_started_by_a_person(workflow.info())):
        if problem.patch is None or workflow.patched(problem.patch):
            raise refusal(problem.description)
    return model.model_validate(given[0])


def read_in_init(read: Callable[[tuple[object, ...]], V], given: tuple[object, ...]) -> tuple[V, Exception | None]:
    """Return the input, or else the workflow's example and a refusal for `run` to raise."""
    try:
        return read(given), None
    except ApplicationError as error:
        example = json.loads(EXAMPLES[workflow.info().workflow_type])
        return read((example,)), error


def has_field(given: tuple[object, ...], name: str) -> bool:
    """Return whether any of the arguments is a JSON object with this key."""
    return any(isinstance(each, dict) and name in each for each in given)


def take_no_input(given: tuple[object, ...]) -> None:
    """Fail the running workflow if it was given anything but an empty object."""
    if any(given):
        raise refusal("it takes none")
