"""The names under which classes and functions are stored. Each is written out, so that a renaming changes no data."""

from collections.abc import Callable


def stored_name(named: Callable[..., object]) -> str:
    """Return the `stored_as` of a class or a function. An inherited one does not count, or two kinds would be mixed."""
    name = vars(named).get("stored_as")
    if not isinstance(name, str):
        raise TypeError(f"{named.__name__} has no stored name. Give it a `stored_as` of its own.")
    return name
