"""What a `Resealing` is given, and what it returns."""

import hashlib
from typing import ClassVar

from pydantic import PositiveInt

from domain.model import Value


class Resealed(Value):
    """An entry in the S1SP's journal that has a keyring again, sealed under later storage keys."""

    stored_as: ClassVar[str] = "Resealed"

    was: str
    """The digest of the keyring as it was sealed before."""
    sealed: bytes

    @staticmethod
    def digest_of(sealed: bytes) -> str:
        return hashlib.sha256(sealed).hexdigest()


class Page(Value):
    """A request to reseal the next page of a table's records: those whose IDs come after `after`."""

    storage_keys: dict[str, int]
    after: str = ""


class PageDone(Value):
    """The result of resealing one page of records."""

    last: str | None
    """The ID of the page's last record, or None if there are no more pages."""
    stale: int
    """How many of the page's records needed resealing."""


class ResealingJob(Value):
    """The input of `Resealing`."""

    storage_keys: dict[str, PositiveInt]
    """The number of the newest storage key of `dco`, or of an S1SP. No worker that lacks it does any of the work."""
    table: int = 0
    after: str = ""
    stale: int = 0
    resealed: int = 0
    """How many records have been resealed. Like the three fields above, it is for a run that continues another."""


class ResealingResult(Value):
    """The result of `Resealing`: how many records it resealed."""

    resealed: int
