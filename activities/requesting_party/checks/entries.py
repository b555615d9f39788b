"""Keeping one home's wrong entry from sinking an MGF or an MEF. A home that is left out is rolled back."""

from base64 import b64decode
from collections import Counter
from collections.abc import Collection, Sequence
from typing import TypeVar

from schemas.migration_files.credentials import EncryptedEntry, GroupEntry

E = TypeVar("E", GroupEntry, EncryptedEntry)

_MOST_DEVICES_TO_A_KEY = 3


def fit_entries(entries: Sequence[E], asked: Collection[str]) -> tuple[E, ...]:
    """Return the entries that were asked for, came once, and are valid against the schema."""
    counts = Counter(each.chf for each in entries)
    wanted = (each for each in entries if each.chf in asked and counts[each.chf] == 1)
    return tuple(each for each in wanted if isinstance(each, GroupEntry) or _is_valid(each))


def _is_valid(entry: EncryptedEntry) -> bool:
    encoded = [text for _, text in entry.for_s1sp or ()]
    encoded += [entry.for_dco.key_identifier] if entry.for_dco else []
    encoded += (each.encrypted_key or "" for each in entry.master_keys)
    encoded += (text for each in entry.sua_keys for text in (each.encrypted_key, each.public_key))
    names_devices = all(1 <= len(each.device_ids) <= _MOST_DEVICES_TO_A_KEY for each in entry.master_keys)
    return names_devices and all(map(_is_base64, encoded))


def _is_base64(text: str) -> bool:
    try:
        b64decode("".join(text.split()), validate=True)
    except ValueError:
        return False
    return True
