"""What a request's definition is made of, and what the DSP and the S1SP lend it.

A definition names its `variant`, its `senders` and its `targets`, and its fields are its body. Its base says whether
it is critical. It imports no party: each gives it only what is described here.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Protocol

from sqlalchemy.orm import Session as Transaction

from activities.duis.request_checks import RequestCase, SelfChecking
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import DeviceRefusal
from devices.protocols.axdr import Data
from domain.device_events import DeviceEvent
from domain.devices import Association, DeviceType
from domain.duis_codes import SUCCESS
from domain.inventory import InventoryEvent
from domain.model import Value
from schemas.duis.parts import Part
from schemas.workflow_types import SignalType, WorkflowType
from schemas.xml.parsing import Element
from storage.tables.dsp import InventoryDevice

SUPPLIER_OR_NETWORK = ("supplier", "network")
METERS_AND_GPF = (DeviceType.ESME, DeviceType.GSME, DeviceType.GPF)
Content = Iterable[Element]
"""The elements that go inside a response's `…Rsp` element."""


class DeviceCall(Protocol):
    """The S1SP's dealings with the target. Nothing is dialled until it is needed."""

    case: RequestCase

    @property
    def is_gas(self) -> bool: ...

    @property
    def can_make_utrns(self) -> bool: ...

    def time(self) -> datetime:
        """Return the S1SP's time at this moment."""

    def open(self, association: Association = ..., kind: DeviceType | None = None) -> DlmsSession:
        """Open an association with the target, or with another device of its home. The default one only reads."""

    def once(
        self, proof: DeviceEvent, command: Callable[[DlmsSession], object], association: Association = ...
    ) -> None:
        """Have a command take effect exactly once. `proof` is what the device logs when it does."""

    def keep_to_time(self) -> None:
        """Raise Silence if the DSP will not wait much longer."""

    def authority_to_activate(self) -> Data:
        """Return the DCO's authority to activate firmware, for a device that needs it."""

    def note_firmware(self, version: str) -> None:
        """Store the firmware version of the device that has been opened, as its profile may depend on that."""


class AlertSender(Protocol):
    """The means of sending a User a DCC Alert."""

    def alert(self, user_id: str, alert: str, content: Element) -> None: ...


class DspRecords(Protocol):
    """The DSP's records, in one transaction. `devices` has those that the request names, and the others at
    their hubs.
    """

    session: Transaction
    devices: dict[str, InventoryDevice]

    @property
    def post(self) -> AlertSender: ...

    def at_hub(self, chf: str | None, *kinds: DeviceType) -> list[InventoryDevice]: ...

    def change(self, device: InventoryDevice, event: InventoryEvent) -> None: ...


class Definition(Part, SelfChecking):
    """A request that says for itself what is to be done."""


class Unsuccessful(DeviceRefusal):
    """A refusal whose response is to say that the request failed, and is to have this content."""

    def __init__(self, *content: Element) -> None:
        super().__init__("the device cannot do it")
        self.content = content


class DeviceRequest(Definition):
    """A Non-Critical request to a device."""

    @abstractmethod
    def carry_out(self, call: DeviceCall) -> Content | None:
        """Work on the device, at the S1SP, and return the response's content.

        A refusal gives a response that says so, and after silence this is run again.
        """

    def record(self, case: RequestCase, response: Element, records: DspRecords) -> None:
        """Change the DSP's records, once the request has succeeded."""


class CriticalRequest(DeviceRequest):
    """A request that only the device's own supplier may send, under a counter that rises (SRPD 6.1(m))."""

    command_variants: ClassVar[tuple[int, ...]] = (4,)
    guards_against_replay: ClassVar[bool] = True
    takes_turns: ClassVar[bool] = True


class Start(NamedTuple):
    """A workflow that is to be running, and a signal for it."""

    name: WorkflowType[Any]
    job: Value | None
    workflow_id: str
    signal: SignalType[None] | None = None


@dataclass(frozen=True)
class Answer:
    """The DSP's answer to a request: the response's content and code, and any workflow to start."""

    content: Element | None = None
    code: str = SUCCESS
    start: Start | None = None


class NonDeviceRequest(Definition):
    """A request that the DSP answers at once (SRPD 18)."""

    command_variants: ClassVar[tuple[int, ...]] = (8,)

    @abstractmethod
    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        """Carry the request out on the DSP's records, and return the answer. Raises Rejected."""
