"""What the workflows that follow a migration are given, and what their activities return. None holds an image."""

from datetime import datetime
from enum import StrEnum

from domain.identifiers import Eui64
from domain.model import Value

SCHEDULER = "scheduler"
"""The ID of the one Scheduler."""


class ScheduledRequests(Value):
    """How many scheduled requests the DSP has just issued, and when the next is due."""

    issued: int
    next_at: datetime | None
    """When the next is due, or None if there is no schedule left."""


class FirmwareJob(Value):
    """The input of `FirmwareUpdate`: the RequestID of the supplier's request that has the image."""

    request_id: str

    @property
    def workflow_id(self) -> str:
        return f"firmware-update-{self.request_id}"


class TransferState(StrEnum):
    """How the transfer of an image to one device stands."""

    SENDING = "sending"
    VERIFIED = "verified"
    FAILED = "failed"


class TransferTask(Value):
    """The input of `send_firmware`: the request that has the image, and the device to send it to."""

    request_id: str
    device_id: Eui64


class Transfers(Value):
    """How the transfers of one image to its devices stand, and which are due."""

    counts: dict[str, int]
    """How many devices are in each `TransferState`."""
    due: tuple[Eui64, ...] = ()
    next_at: datetime | None = None
    """When the next transfer is due, or None if no device is still being sent the image."""


class FirmwareResult(Value):
    """The result of `FirmwareUpdate`: how many devices verified the image, and how many failed."""

    verified: int = 0
    failed: int = 0


class AlertsJob(Value):
    """The input of `DeviceAlerts`: the device whose alerts are to be fetched."""

    device_id: Eui64


class CollectedAlerts(Value):
    """The result of `DeviceAlerts`: how many alerts were fetched."""

    alerts: int = 0
    silence: str | None = None
    """The Response Code, if the device gave no answer."""
