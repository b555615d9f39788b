"""The DUIS requests with which a User works a migrated meter. Each is one class, and importing this offers them all.

A new module here is found by itself. `definition.py` says what its class must have. The prepayment top-up and the
Commissioning Requests are not here: their steps are in `activities/s1sp/duis/`.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping

from activities.duis.requests.definition import Definition
from schemas.duis import requests as duis
from schemas.xml.parsing import Element


def offer(kind: type[Definition]) -> None:
    """Add a kind of request to those that are offered.

    Raise TypeError if it is incomplete or its variant is taken, so that no worker starts with a request that it could
    not carry out.
    """
    if inspect.isabstract(kind):
        raise TypeError(f"{kind.__name__} ({kind.variant}) lacks {', '.join(sorted(kind.__abstractmethods__))}.")
    if (other := duis.OFFERED.setdefault(kind.variant, kind)) is not kind:
        raise TypeError(f"{kind.__name__} and {other.__name__} are both {kind.variant}.")


def offered() -> Mapping[str, type[duis.Body]]:
    """Return every kind of request by its variant: those of this package, and those of `schemas.duis.requests`."""
    return duis.OFFERED


def read_request(root: Element) -> duis.Request:
    """Read a request of any offered kind, and check its body. Raises XmlError."""
    return duis.Request.read(root)


def offer_all() -> None:
    """Import each module of this package, and offer every definition in it that has a variant."""
    for found in pkgutil.iter_modules(__path__, f"{__name__}."):
        for _, each in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if issubclass(each, Definition) and "variant" in vars(each):
                offer(each)


offer_all()
