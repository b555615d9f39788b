"""Cutting something long into pieces."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, cast

Whole = TypeVar("Whole", bound=Sequence[Any])


def pieces(whole: Whole, size: int) -> Iterator[Whole]:
    """Yield consecutive slices of `size` items, each of the whole's own type. Only the last may be shorter."""
    for start in range(0, len(whole), size):
        yield cast(Whole, whole[start : start + size])
