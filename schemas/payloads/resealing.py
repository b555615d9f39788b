"""What a `Resealing` is given, and what it returns."""

import hashlib
from typing import ClassVar

from pydantic import PositiveInt

from domain.model import Value


class Resealed(Value):
    """In the S1SP's journal: the same keyring, under later storage keys."""

    stored_as: ClassVar[str] = "Resealed"

    was: str
    """The digest of it as it was sealed before."""
    sealed: bytes

    @staticmethod
    def digest_of(sealed: bytes) -> str:
        return hashlib.sha256(sealed).hexdigest()


class Page(Value):
    storage_keys: dict[str, int]
    after: str = ""


class PageDone(Value):
    last: str | None
    """None if there are no more."""
    stale: int


class ResealingJob(Value):
    storage_keys: dict[str, PositiveInt]
    """The number of the newest key of `dco`, or of an S1SP. No worker that lacks it does any of the work."""
    table: int = 0
    after: str = ""
    stale: int = 0
    resealed: int = 0
    """These four are for a run that continues another."""


class ResealingResult(Value):
    resealed: int
