"""The calls for SMETS2+ devices: with the SM WAN, the SMKI, the CoS Party and a supplier's own systems."""

from domain.identifiers import CertificateId, Eui64
from domain.inventory import Status
from domain.model import Value
from domain.parties import MESSAGE_SIGNERS, SM_WAN, SMKI, SUPPLIERS, Party, Role
from schemas.payloads.smets2 import Errand, ErrandResult, Fitted, Label, SiteVisit
from schemas.rpc.calls import DeviceIds, Nothing, Operation

_DSP, _S1SP, _RP = ((MESSAGE_SIGNERS[each],) for each in (Party.DSP, Party.S1SP, Party.REQUESTING_PARTY))
_CSP = (Role.WAN_PROVIDER,)


# The SM WAN


class ToHub(Value):
    """The DSP's call to a hub over the SM WAN, which may carry a Command, and asks for the hub's new messages."""

    chf: Eui64
    taken: int
    """The number of the last message that the DSP has. The hub keeps every later one."""
    command: bytes = b""


class FromHub(Value):
    """A hub's messages for the DSP, by number, and whether the hub could be reached."""

    chf: Eui64
    reached: bool = True
    messages: dict[int, bytes]


class Supplied(Value):
    """A device as it leaves the DCC."""

    label: Label
    cells: dict[str, bytes]
    """The certificate in each Trust Anchor Cell."""


class SuppliedHub(Value):
    """The CHF and the GPF of a new hub, of which the CSP tells the DSP."""

    chf: Supplied
    gpf: Supplied


EXCHANGE = Operation(SM_WAN, "exchange", ToHub, FromHub, _DSP)
SUPPLY_HUB = Operation(Party.DSP, "supply-hub", SuppliedHub, Nothing, _CSP)
HUB_CALLS = Operation(Party.DSP, "hub-calls", FromHub, Nothing, _CSP)


# The SMKI


class OneDevice(Value):
    """A question about one device."""

    device_id: Eui64


class Der(Value):
    """A certificate, or a request for one, in DER."""

    octets: bytes


class DeviceCertificates(Value):
    """A device's digital signing and key agreement certificates."""

    signing: bytes
    agreement: bytes


FIND_CERTIFICATES = Operation(SMKI, "find-certificates", OneDevice, DeviceCertificates, _DSP)
CERTIFY = Operation(SMKI, "certify", Der, Der, _DSP)


# The CoS Party


class SignedRequest(Value):
    """A supplier's signed request for a change of supplier, which the DSP passes to the CoS Party."""

    xml: bytes


class SignedChange(Value):
    """The Pre-Command that the CoS Party has signed for a change of supplier, and the ID of its certificate."""

    pre_command: bytes
    signer: CertificateId


class RejectedChange(Value):
    """The DSP's notice to the CoS Party that a change of supplier was rejected, and why."""

    request_id: str
    reason: str


CHANGE_SUPPLIER = Operation(Party.COS_PARTY, "change-supplier", SignedRequest, SignedChange, _DSP)
CHANGE_REJECTED = Operation(Party.COS_PARTY, "change-rejected", RejectedChange, Nothing, _DSP)


# Replacing a home's devices


class Statuses(Value):
    """The inventory's status of each device that was asked about, or None where it has none."""

    of: dict[Eui64, Status | None]


VISIT = Operation(SUPPLIERS, "visit", SiteVisit, Fitted, _RP)
RUN_ERRAND = Operation(SUPPLIERS, "run-errand", Errand, ErrandResult, _RP)
STATUSES = Operation(Party.DSP, "statuses", DeviceIds, Statuses, _S1SP)
