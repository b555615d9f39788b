"""The rules for a workflow's input, which a person may have typed. `runner.py` applies them to every workflow."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple, get_args

from pydantic import BaseModel, ValidationError
from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.common.party import bad_input
from domain.model import explain
from schemas.payloads.workflows import DayJob, WeekJob
from schemas.workflow_types import BY_NAME

_YEARS = range(2000, 2200)
_LONGEST = timedelta(days=36_500)  # Temporal has no longer timer.
_MOST_CHARACTERS = 4096  # No path is longer.


class InputProblem(NamedTuple):
    """One reason to refuse a workflow's input."""

    description: str
    patch: str | None = None
    """The patch that brought this rule in, if an earlier release accepted such input."""


def problems_in(
    given: Sequence[object], models: Sequence[type[BaseModel]], *, is_from_a_person: bool
) -> Iterator[InputProblem]:
    """Yield what is wrong with a workflow's arguments, which should be one JSON object that fits one of the models.

    An unknown key from a person is a misspelling, which may widen the work. From a workflow it is a newer worker's
    field, and is ignored.
    """
    if len(given) != 1 or not isinstance(given[0], dict):
        yield InputProblem("it must be one JSON object" if given else "there is none")
        return
    fields = given[0]
    model = _model_meant_by(fields, models)
    try:
        job = model.model_validate(fields, extra="forbid")
    except ValidationError as error:
        if any(each["type"] != "extra_forbidden" for each in error.errors()):
            yield InputProblem(explain(error))
            return
        if is_from_a_person:
            yield InputProblem(explain(error), patch="unknown-keys-are-refused")
        job = model.model_validate(fields)
    if is_from_a_person and (nonsense := list(nonsense_in(job))):
        yield InputProblem("; ".join(nonsense), patch="nonsense-is-refused")


def input_models(definition: workflow._Definition) -> list[type[BaseModel]]:
    """Return the types that a workflow's `run` takes, with a union split into its members."""
    return [model for each in definition.arg_types or [] for model in get_args(each) or [each]]


def is_started_by_a_person(info: workflow.Info) -> bool:
    """Return whether a client gave this run its input, and not a parent or an earlier run."""
    return info.parent is None and info.continued_run_id is None


def refusal(problem: str) -> ApplicationError:
    """Return the error that fails the running workflow for its input. It has an example of a good one."""
    workflow_type = BY_NAME[workflow.info().workflow_type]
    if workflow_type.example is None:
        return bad_input(f"{workflow_type} takes no input. Start it with none.")
    return bad_input(f"The input of {workflow_type} is wrong: {problem}. Give it like {workflow_type.example}")


def _model_meant_by(fields: dict[str, object], models: Sequence[type[BaseModel]]) -> type[BaseModel]:
    """Return the model whose first required field is given, or else the last, which is the one for people."""
    for model in models[:-1]:
        first_required = next(name for name, field in model.model_fields.items() if field.is_required())
        if first_required in fields:
            return model
    return models[-1]


def nonsense_in(job: BaseModel) -> Iterator[str]:
    """Yield each value that has the right type but that nobody can have meant, after the name of its field."""
    yield from _out_of_bounds(job.model_dump(), "")
    if isinstance(job, WeekJob) and job.week.weekday():
        yield "week: a Migration Week is named by its Monday"
    if isinstance(job, DayJob) and job.shift < 1:
        yield "shift: the first is 1"


def _out_of_bounds(value: object, place: str) -> Iterator[str]:
    match value:
        case dict():
            for name, each in value.items():
                yield from _out_of_bounds(each, f"{place}.{name}".removeprefix("."))
        case tuple():
            for each in value:
                yield from _out_of_bounds(each, place)
        case date() if value.year not in _YEARS:
            yield f"{place}: the year must be from {_YEARS[0]} to {_YEARS[-1]}"
        case timedelta() if value > _LONGEST:
            yield f"{place}: it must be {_LONGEST.days} days at most"
        case str() if "\0" in value or len(value) > _MOST_CHARACTERS:
            yield f"{place}: it must have no NUL, and {_MOST_CHARACTERS} characters at most"
