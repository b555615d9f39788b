"""A table of what a party does for each kind of DUIS request. One that lacks a kind cannot be made."""

from collections.abc import Iterable, Mapping
from typing import Generic, TypeVar

from schemas.duis.requests import Body

H = TypeVar("H")


class MissingHandler(TypeError):
    """Raised on import, so that no worker starts."""


class Handlers(Generic[H]):
    """A request is found by its own class. It gets no handler from a class that it is derived from."""

    def __init__(self, name: str, kinds: Iterable[type[Body]], handlers: Mapping[type[Body], H]) -> None:
        if missing := [f"{kind.variant} ({kind.__name__})" for kind in kinds if kind not in handlers]:
            raise MissingHandler(f"{name} has no handler for {', '.join(missing)}. docs/recipes.md says how to add it.")
        self._handlers = dict(handlers)

    def find(self, body: Body) -> H | None:
        return self._handlers.get(type(body))
