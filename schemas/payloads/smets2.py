"""What the workflows for SMETS2+ devices are given and return, and what passes between them and their activities."""

from pydantic import AwareDatetime

from domain.devices import DeviceModel, DeviceType
from domain.identifiers import Eui64
from domain.model import Value
from domain.replacement import ReplacementStep
from domain.smets2 import Obligation


class ReplacementJob(Value):
    chf: Eui64

    @property
    def workflow_id(self) -> str:
        return f"replacement-{self.chf}"


class SiteVisit(Value):
    chf: Eui64
    hub_only: bool = False
    """Whether the home is SMETS2+ already, and keeps its other devices."""
    ordered_at: AwareDatetime | None = None
    """When its Replacement began."""


class Label(Value):
    """What an installer reads off a device."""

    id: Eui64
    model: DeviceModel


class Fitted(Value):
    removed: dict[DeviceType, Label]
    devices: dict[DeviceType, Eui64]
    """All that the home now has."""


class Errand(Value):
    chf: Eui64
    """The old hub."""
    step: ReplacementStep
    attempt: str
    """A step that has not succeeded is sent again when this changes, and only then."""


class ErrandResult(Value):
    is_done: bool = False
    problem: str | None = None
    """With neither, its response has not come yet."""


class ReplacementResult(Value):
    chf: str
    outcome: str
    """`replaced`, or `unfinished`."""
    removed: dict[DeviceType, str]
    devices: dict[DeviceType, str]
    stopped_at: str | None = None


class PostCommissioningJob(Value):
    device_id: Eui64

    @property
    def workflow_id(self) -> str:
        return f"post-commissioning-{self.device_id}"


class Outstanding(Value):
    """The obligations on one device that have not been met."""

    due: AwareDatetime | None = None
    """None if the device is not commissioned."""
    of_the_dcc: tuple[Obligation, ...] = ()
    of_the_supplier: tuple[Obligation, ...] = ()
    must_be_replaced: bool = False
    """Whether its recovery cell has been found to be wrong (Inventory Procedures 5.14)."""


class AwaitedAlertJob(Value):
    request_id: str
    due: AwareDatetime

    @property
    def workflow_id(self) -> str:
        return f"awaited-alert-{self.request_id}"


class AlertTask(Value):
    request_id: str
    is_last: bool = False
