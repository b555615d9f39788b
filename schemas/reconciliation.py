"""What a `Reconciliation` works from, and what it returns."""

from domain.model import Value
from schemas.installation import Installation
from schemas.jobs import FileJob


class Intake(Value):
    """An authorisation, as the Requesting Party's journal has it."""

    job: FileJob
    digest: str = ""
    """Once it has been opened."""
    rows: int = 1


class Described(Value):
    """The homes of an MCF, as the Requesting Party's journal has them."""

    sites: tuple[Installation, ...]


class ReconciliationResult(Value):
    authorisations_taken_again: int
    homes_recovered: int
    homes_left: int
    """Those that the restore cut short, and that still need a person."""
    migration_days: tuple[str, ...]
    key_renewals: int
