"""Finding the keys with which a sandbox's organisations sign."""

from pathlib import Path

from domain.parties import Role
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


def duis_key_of(home: Home, user_id: str) -> Path | None:
    for each in catalogue.ORGANISATIONS:
        role = Role.SUPPLIER if each.role == "supplier" else Role.NETWORK_OPERATOR
        if each.user_id == user_id and (key := outside_keys(home, each.signifier).path / f"{role}.pem").exists():
            return key
    return None
