"""The calls that SMETS2+ devices bring: with the SM WAN, the SMKI, the CoS Party and a supplier's own systems."""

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
    chf: Eui64
    taken: int
    """The number of the last message that the DSP has. The hub keeps every later one."""
    command: bytes = b""


class FromHub(Value):
    chf: Eui64
    reached: bool = True
    messages: dict[int, bytes]


class Supplied(Value):
    """A device as it leaves the DCC."""

    label: Label
    cells: dict[str, bytes]
    """The certificate in each Trust Anchor Cell."""


class SuppliedHub(Value):
    chf: Supplied
    gpf: Supplied


EXCHANGE = Operation(SM_WAN, "exchange", ToHub, FromHub, _DSP)
SUPPLY_HUB = Operation(Party.DSP, "supply-hub", SuppliedHub, Nothing, _CSP)
HUB_CALLS = Operation(Party.DSP, "hub-calls", FromHub, Nothing, _CSP)


# The SMKI


class OneDevice(Value):
    device_id: Eui64


class Der(Value):
    octets: bytes


class DeviceCertificates(Value):
    signing: bytes
    agreement: bytes


FIND_CERTIFICATES = Operation(SMKI, "find-certificates", OneDevice, DeviceCertificates, _DSP)
CERTIFY = Operation(SMKI, "certify", Der, Der, _DSP)


# The CoS Party


class SignedRequest(Value):
    xml: bytes


class SignedChange(Value):
    pre_command: bytes
    signer: CertificateId


class RejectedChange(Value):
    request_id: str
    reason: str


CHANGE_SUPPLIER = Operation(Party.COS_PARTY, "change-supplier", SignedRequest, SignedChange, _DSP)
CHANGE_REJECTED = Operation(Party.COS_PARTY, "change-rejected", RejectedChange, Nothing, _DSP)


# Replacing a home's devices


class Statuses(Value):
    of: dict[Eui64, Status | None]


VISIT = Operation(SUPPLIERS, "visit", SiteVisit, Fitted, _RP)
RUN_ERRAND = Operation(SUPPLIERS, "run-errand", Errand, ErrandResult, _RP)
STATUSES = Operation(Party.DSP, "statuses", DeviceIds, Statuses, _S1SP)
