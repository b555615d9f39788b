"""What the workflows that follow a migration are given, and what their activities return. None holds an image."""

from datetime import datetime
from enum import StrEnum

from domain.identifiers import Eui64
from domain.model import Value

SCHEDULER = "scheduler"
"""The ID of the one Scheduler."""


class ScheduledRequests(Value):
    issued: int
    next_at: datetime | None
    """None if there is no schedule left."""


class FirmwareJob(Value):
    request_id: str

    @property
    def workflow_id(self) -> str:
        return f"firmware-update-{self.request_id}"


class TransferState(StrEnum):
    SENDING = "sending"
    VERIFIED = "verified"
    FAILED = "failed"


class TransferTask(Value):
    request_id: str
    device_id: Eui64


class Transfers(Value):
    """How one image's devices stand."""

    counts: dict[str, int]
    """By TransferState."""
    due: tuple[Eui64, ...] = ()
    next_at: datetime | None = None
    """None if no device is still being sent it."""


class FirmwareResult(Value):
    verified: int = 0
    failed: int = 0


class AlertsJob(Value):
    device_id: Eui64


class CollectedAlerts(Value):
    alerts: int = 0
    silence: str | None = None
    """The Response Code, if the device gave no answer."""
