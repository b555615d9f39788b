"""A table of a party's handlers, one for each kind of DUIS request. An incomplete table cannot be made."""

from collections.abc import Iterable, Mapping
from typing import Generic, TypeVar

from schemas.duis.requests import Body

H = TypeVar("H")


class MissingHandler(TypeError):
    """A table lacks the handler for a kind of request. This is raised on import, so that no worker starts."""


class Handlers(Generic[H]):
    """A party's handlers, by the class of the request's body."""

    def __init__(self, name: str, kinds: Iterable[type[Body]], handlers: Mapping[type[Body], H]) -> None:
        if missing := [f"{kind.variant} ({kind.__name__})" for kind in kinds if kind not in handlers]:
            raise MissingHandler(f"{name} has no handler for {', '.join(missing)}. docs/recipes.md says how to add it.")
        self._handlers = dict(handlers)

    def find(self, body: Body) -> H | None:
        """Return the handler for the body's own class, or None. A base class's handler is not inherited."""
        return self._handlers.get(type(body))
