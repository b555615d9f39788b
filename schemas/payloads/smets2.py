"""What the workflows for SMETS2+ devices are given and return, and what passes between them and their activities."""

from pydantic import AwareDatetime

from domain.devices import DeviceModel, DeviceType
from domain.identifiers import Eui64
from domain.model import Value
from domain.replacement import ReplacementStep
from domain.smets2 import Obligation


class ReplacementJob(Value):
    """The input of `Replacement`: the old hub of the home whose devices are to be replaced."""

    chf: Eui64

    @property
    def workflow_id(self) -> str:
        return f"replacement-{self.chf}"


class SiteVisit(Value):
    """A request that a supplier visit a home and fit SMETS2+ devices."""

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
    """The result of a site visit: the devices that were removed, and those that the home now has."""

    removed: dict[DeviceType, Label]
    devices: dict[DeviceType, Eui64]
    """All the devices that the home now has, including any that it kept."""


class Errand(Value):
    """A request that the supplier send the DUIS request for one step of a replacement."""

    chf: Eui64
    """The ID of the home's old hub."""
    step: ReplacementStep
    attempt: str
    """A name for this attempt. A step that has not succeeded is sent again when it changes, and only then."""


class ErrandResult(Value):
    """How one step of a replacement stands at the supplier."""

    is_done: bool = False
    problem: str | None = None
    """Why the step failed. If there is no problem and the step is not done, its response has not come yet."""


class ReplacementResult(Value):
    """The result of `Replacement`."""

    chf: str
    outcome: str
    """Either `replaced` or `unfinished`."""
    removed: dict[DeviceType, str]
    devices: dict[DeviceType, str]
    stopped_at: str | None = None


class PostCommissioningJob(Value):
    """The input of `PostCommissioning`: the SMETS2+ device that has been commissioned."""

    device_id: Eui64

    @property
    def workflow_id(self) -> str:
        return f"post-commissioning-{self.device_id}"


class Outstanding(Value):
    """The obligations on one device that have not been met."""

    due: AwareDatetime | None = None
    """The deadline for the obligations, or None if the device is not commissioned."""
    of_the_dcc: tuple[Obligation, ...] = ()
    of_the_supplier: tuple[Obligation, ...] = ()
    must_be_replaced: bool = False
    """Whether its recovery cell has been found to be wrong (Inventory Procedures 5.14)."""


class AwaitedAlertJob(Value):
    """The input of `AwaitedAlert`: the request for which a device owes an alert, and when that is due."""

    request_id: str
    due: AwareDatetime

    @property
    def workflow_id(self) -> str:
        return f"awaited-alert-{self.request_id}"


class AlertTask(Value):
    """The input of one attempt to look for an awaited alert."""

    request_id: str
    is_last: bool = False
