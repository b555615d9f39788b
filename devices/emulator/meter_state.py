"""What an emulated device remembers of its working life. Money is in millipence, and times are Unix seconds."""

from pydantic import Field

from devices.protocols.objects import ImageStatus, SupplyState
from domain.model import Record, Value


class Opening(Value):
    """A meter as it was made. All that it has measured since follows from this and the time."""

    at: int
    energy: int
    prepayment: bool
    paid_until: int = 0
    """Its customer has paid ahead to this time, so that a migration weeks away finds it in credit."""


class Metering(Record):
    """A meter has none until it is first asked."""

    settled: int
    """The time up to which it has been brought."""
    credit: int
    """Its opening credit and its supplier's adjustments, less its charges. Its UTRNs are apart."""
    disablement_threshold: int = 0
    suspends_debt: tuple[bool, bool] = (False, False)
    """While its supply is disabled, and while it is on emergency credit."""
    has_emergency_credit: bool = False
    is_low: bool = False

    supply: SupplyState = SupplyState.ENABLED
    supply_since: int = 0
    is_locked: bool = False
    """Whether its supplier has disabled the supply."""
    off_since: int | None = None
    gaps: list[tuple[int, int]] = Field(default_factory=list)
    """The earlier times when nothing was supplied."""

    clock_error: float
    clock_set_at: int
    clock_moved: int = 0
    """In seconds, on the day of `clock_set_at`."""
    displayed_mpxns: list[str] = Field(default_factory=list)


class LoggedEvent(Value):
    number: int
    at: int
    code: int
    detail: bytes = b""


class HeldImage(Record):
    """Its blocks are in a file."""

    identifier: bytes
    size: int
    status: ImageStatus = ImageStatus.INITIATED
    version: str = ""
    """Known once it is verified."""
