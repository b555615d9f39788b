"""Finding the keys with which a sandbox's organisations sign."""

from collections.abc import Iterator
from pathlib import Path

from domain.parties import Role
from sandbox.world import catalogue
from sandbox.world.bootstrap import IKI_KEY, outside_keys
from schemas.tabular.tables import read_table
from schemas.user_files.reference import PartyId
from storage.reference_files import LIST_FILES
from storage.state_folder import StateFolder


def _organisations(home: StateFolder) -> Iterator[PartyId]:
    """Yield the organisations of every sandbox, and then any supplier of a user's own authorisation."""
    yield from catalogue.ORGANISATIONS
    listed = home.path / "reference" / LIST_FILES[PartyId]
    if home.is_sandbox and listed.exists():
        yield from (each for each in read_table(listed, PartyId) if each.signifier == catalogue.OWN_SIGNIFIER)


def officer_of(home: StateFolder, supplier: str) -> tuple[str, Path] | None:
    """Return a supplier's User ID and the path of its IKI key, or None. `supplier` is its User ID or Signifier."""
    for each in _organisations(home):
        if supplier in (each.user_id, each.signifier):
            key = outside_keys(home, each.signifier).path / IKI_KEY
            return (each.user_id, key) if key.exists() else None
    return None


def duis_key_of(home: StateFolder, user_id: str) -> Path | None:
    """Return the path of the key with which a sandbox's User signs DUIS requests, or None."""
    for each in _organisations(home):
        role = Role.SUPPLIER if each.role == "supplier" else Role.NETWORK_OPERATOR
        if each.user_id == user_id and (key := outside_keys(home, each.signifier).path / f"{role}.pem").exists():
            return key
    return None
