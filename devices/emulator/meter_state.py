"""The stored state of an emulated device's working life. Money is in millipence, and times are Unix seconds."""

from pydantic import Field

from devices.protocols.objects import ImageStatus, SupplyState
from domain.model import Record, Value


class Opening(Value):
    """A meter as it was made. All that it has measured since follows from this and the time."""

    at: int
    energy: int
    prepayment: bool
    paid_until: int = 0
    """The time to which the customer has paid ahead, so that a migration weeks away finds the meter in credit."""


class Metering(Record):
    """A meter's credit, supply switch and clock. A meter has no such record until it is first asked."""

    settled: int
    """The time up to which this state has been calculated."""
    credit: int
    """The opening credit and the supplier's adjustments, less the charges.

    UTRNs are counted separately, in `Device.balance`.
    """
    disablement_threshold: int = 0
    suspends_debt: tuple[bool, bool] = (False, False)
    """Whether debt recovery is suspended while the supply is disabled, and while on emergency credit."""
    has_emergency_credit: bool = False
    is_low: bool = False

    supply: SupplyState = SupplyState.ENABLED
    supply_since: int = 0
    is_locked: bool = False
    """Whether its supplier has disabled the supply."""
    off_since: int | None = None
    gaps: list[tuple[int, int]] = Field(default_factory=list)
    """The start and end of each earlier period when nothing was supplied."""

    clock_error: float
    clock_set_at: int
    clock_moved: int = 0
    """The seconds by which the clock was moved on the day of `clock_set_at`."""
    displayed_mpxns: list[str] = Field(default_factory=list)


class LoggedEvent(Value):
    """One entry in a device's event log."""

    number: int
    at: int
    code: int
    detail: bytes = b""


class HeldImage(Record):
    """A firmware image that a device is being sent, or has been. Its blocks are in a file."""

    identifier: bytes
    size: int
    status: ImageStatus = ImageStatus.INITIATED
    version: str = ""
    """The image's firmware version, which is known once it is verified."""
