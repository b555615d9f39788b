"""Cutting something long into pieces."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, cast

Whole = TypeVar("Whole", bound=Sequence[Any])


def pieces(whole: Whole, size: int) -> Iterator[Whole]:
    """In order, and each of the whole's own type. Only the last may be shorter than `size`."""
    for start in range(0, len(whole), size):
        yield cast(Whole, whole[start : start + size])
