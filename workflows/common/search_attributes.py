"""Setting search attributes."""

from collections.abc import Mapping, Sequence
from typing import Any

from temporalio import workflow
from temporalio.common import SearchAttributeKey, SearchAttributePair, TypedSearchAttributes

from domain.search_attributes import TYPES

Attributes = Mapping[str, str | Sequence[str] | None]


def _pairs(labels: Attributes) -> list[SearchAttributePair[Any]]:
    return [
        SearchAttributePair(SearchAttributeKey.for_keyword(name), str(value))
        if TYPES[name] == "Keyword"
        else SearchAttributePair(SearchAttributeKey.for_keyword_list(name), list(value))
        for name, value in labels.items()
        if value
    ]


def attributes_for_child(labels: Attributes) -> TypedSearchAttributes:
    """Return these values as the search attributes with which to start a child. Empty ones are left out."""
    return TypedSearchAttributes(_pairs(labels))


def set_search_attributes(labels: Attributes) -> None:
    """Upsert those of the values that have changed, as each upsert is an event and a write to the index."""
    held = workflow.info().typed_search_attributes
    if changed := [each.key.value_set(each.value) for each in _pairs(labels) if held.get(each.key) != each.value]:
        workflow.upsert_search_attributes(changed)
