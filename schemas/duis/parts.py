"""The base class and field types for request bodies that check themselves, and so need no entry in our XSD."""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, time
from typing import Annotated, Any, Self, cast, get_args

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails
from pydantic_xml.fields import extract_field_xml_entity_info

from schemas.duis.requests import Node
from schemas.xml.faults import Fault, SchemaFaults
from schemas.xml.parsing import Element, SchemaError

_FIRST, _LAST = datetime(1, 1, 2, tzinfo=UTC), datetime(9999, 12, 30, tzinfo=UTC)
_NO_STRAYS = "only its own elements, in their order"


def _count(root: Element) -> int:
    return sum(1 for _ in root.iter("*"))


def _in_utc(given: datetime) -> datetime:
    """Return the time in UTC, kept a day from the ends of the calendar so that no sum with it overflows."""
    return max(_FIRST, min(given.replace(tzinfo=given.tzinfo or UTC), _LAST)).astimezone(UTC)


def _without_zone(given: object) -> object:
    return re.sub(r"(Z|[+-]\d\d:\d\d)$", "", given.strip()) if isinstance(given, str) else given


def _stripped(given: object) -> object:
    return given.strip() if isinstance(given, str) else given


Moment = Annotated[datetime, BeforeValidator(_stripped), AfterValidator(_in_utc)]
TimeOfDay = Annotated[time, BeforeValidator(_stripped), AfterValidator(lambda at: at.replace(tzinfo=at.tzinfo or UTC))]
Day = Annotated[date, BeforeValidator(_without_zone)]
Int32 = Annotated[int, Field(ge=-(2**31), lt=2**31)]


class Part(Node, search_mode="strict", skip_empty=False):
    """An element of a request that must have its fields in their order, and nothing else.

    A fault is reported as one against the XSD would be.
    """

    model_config = ConfigDict(extra="forbid")

    @classmethod
    def read(cls, element: Element) -> Self:
        """Read the element into this model, or raise SchemaError."""
        try:
            part = cls.from_xml_tree(element)  # type: ignore[arg-type]  # It is typed for the standard library's trees.
        except ValidationError as error:
            faults = (cls._fault(each, element.sourceline or 1) for each in error.errors())
            raise SchemaError(SchemaFaults(tuple(dict.fromkeys(faults)))) from None
        if _count(element) > _count(part.to_element()):  # pydantic-xml passes over a stray element that is empty.
            path = f"/Request/Body/{cls.__xml_tag__}"
            raise SchemaError(SchemaFaults((Fault(path=path, line=element.sourceline or 1, expected=_NO_STRAYS),)))
        return part

    def to_element(self) -> Element:
        return cast(Element, self.to_xml_tree(exclude_none=True))

    def with_one_of(self, *fields: str) -> Self:
        """Return self if exactly one of these fields is set, or raise ValueError.

        Validators call this where DUIS has a choice of elements.
        """
        if sum(getattr(self, each) is not None for each in fields) != 1:
            raise ValueError(f"just one of {' and '.join(tag for each in fields for tag in self._tags([each]))}")
        return self

    @classmethod
    def _tags(cls, fields: list[Any]) -> Iterator[str]:
        """Yield the XML tags along a path of fields, stopping at the first that is not ours.

        A fault's path therefore quotes nothing of the request.
        """
        if field := cls.model_fields.get(fields[0]) if fields else None:
            entity = extract_field_xml_entity_info(field)
            yield entity.path if entity and entity.path else fields[0]
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, Part):
                    yield from kind._tags(fields[1:])

    @classmethod
    def _fault(cls, error: ErrorDetails, first_line: int) -> Fault:
        path = "/".join(["/Request/Body", cls.__xml_tag__ or "*", *cls._tags(list(error["loc"]))])
        line = max(first_line, error.get("ctx", {}).get("sourceline", 0))
        cause = re.sub(r"^(\[line -?\d+\]: )*(Value error, |Input should be )?", "", error["msg"])
        known = {"missing": "this element, in its place", "extra_forbidden": _NO_STRAYS}
        return Fault(path=path, line=line, expected=known.get(error["type"], cause))


class Empty(Part):
    """An element with no content, whose presence is all that matters."""
