"""The DUIS requests with which a User works a migrated meter. Each is one class, and importing this offers them all.

A new module here is found by itself. `definition.py` says what its class must have.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping

from activities.duis.requests.definition import Definition
from schemas.duis import requests as duis
from schemas.xml.parsing import Element


def offer(kind: type[Definition]) -> None:
    """Raises TypeError, so that no worker starts with a request that it could not carry out."""
    if inspect.isabstract(kind):
        raise TypeError(f"{kind.__name__} ({kind.variant}) lacks {', '.join(sorted(kind.__abstractmethods__))}.")
    if (other := duis.OFFERED.setdefault(kind.variant, kind)) is not kind:
        raise TypeError(f"{kind.__name__} and {other.__name__} are both {kind.variant}.")


def offered() -> Mapping[str, type[duis.Body]]:
    """These and those of `schemas.duis.requests`, by variant."""
    return duis.OFFERED


def read_request(root: Element) -> duis.Request:
    """With its body checked, whichever it is. Raises XmlError."""
    return duis.Request.read(root)


def offer_all() -> None:
    for found in pkgutil.iter_modules(__path__, f"{__name__}."):
        for _, each in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if issubclass(each, Definition) and "variant" in vars(each):
                offer(each)


offer_all()
