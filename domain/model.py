"""The base of every value that is passed between parties or stored."""

from pydantic import BaseModel, ConfigDict, ValidationError


class Value(BaseModel):
    """The base of immutable, hashable models.

    Unknown fields are ignored, so that an older worker can read a newer payload.
    """

    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Record(BaseModel):
    """A document that its owner changes in place and stores whole."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


def explain(error: ValidationError) -> str:
    """Return a validation error as one line: each problem after its field's name, without pydantic's links."""
    problems = []
    for problem in error.errors():
        place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
        cause = "unknown key" if problem["type"] == "extra_forbidden" else problem["msg"].removeprefix("Value error, ")
        problems.append(f"{place}: {cause}" if place else cause)
    return "; ".join(problems)
