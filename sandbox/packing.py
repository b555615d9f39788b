"""Finding the key with which a sandbox's supplier signs."""

from pathlib import Path

from sandbox import catalogue
from sandbox.founding import IKI_KEY, outside_keys
from storage.home import Home


def officer_of(home: Home, supplier: str) -> tuple[str, Path] | None:
    """Its User ID and its key's file, given its User ID or its Signifier."""
    for each in catalogue.ORGANISATIONS:
        if supplier in (each.user_id, each.signifier):
            key = outside_keys(home, each.signifier).path / IKI_KEY
            return (each.user_id, key) if key.exists() else None
    return None
