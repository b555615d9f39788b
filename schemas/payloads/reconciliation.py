"""What a `Reconciliation` works from, and what it returns."""

from datetime import datetime
from typing import ClassVar

from domain.model import Value
from schemas.migration_files.installation import Smets1Installation
from schemas.payloads.workflows import FileJob


class Taken(Value):
    """What the Requesting Party recorded when it first opened an authorisation."""

    name: str
    supplier: str
    smso: str
    received_at: datetime


class Intake(Value):
    """An authorisation, as the Requesting Party's journal has it."""

    stored_as: ClassVar[str] = "Intake"

    job: FileJob
    digest: str = ""
    """The file's digest, which is empty until the file has been opened."""
    rows: int = 1
    taken: Taken | None = None


class Described(Value):
    """The homes of an MCF, as the Requesting Party's journal has them."""

    stored_as: ClassVar[str] = "Described"

    sites: tuple[Smets1Installation, ...]


class CertificateInUse(Value):
    """A certificate that a SMETS2+ device has taken for a new key of its own, as the DSP's journal has it."""

    stored_as: ClassVar[str] = "CertificateInUse"

    device_id: str
    is_for_signing: bool
    der: bytes


class ReconciliationResult(Value):
    """The result of `Reconciliation`: what it started again after a restore, and what it could not."""

    authorisations_taken_again: int
    homes_recovered: int
    homes_left: int
    """How many of the homes that the restore cut short still need a person."""
    migration_days: tuple[str, ...]
    key_renewals: int
    authorisations_refused: tuple[str, ...] = ()
    """The files that could not be taken again. Some may have been refused the first time too."""
