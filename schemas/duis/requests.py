"""A DUIS request, and the bodies of those that enrol a home. Each class says who may send it, how, and to what.

The requests that work a meter afterwards are defined in `activities.duis.requests`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import ClassVar, Literal, Self

from lxml import etree
from pydantic_xml import element, wrapped

from domain.devices import DeviceModel, DeviceType
from domain.identifiers import Eui64, eui64
from domain.inventory import METERS
from schemas.tabular.limits import LARGEST_DUIS_REQUEST
from schemas.xml.parsing import Element, XmlError, XmlModel, parse, validate

NAMESPACE = "http://www.dccinterface.co.uk/ServiceUserGateway"
XSD = "duis.xsd"
VERSION = "5.4"
NEVER = datetime(3000, 12, 31, tzinfo=UTC)
"""The ExecutionDateTime that only cancels a stored request."""
_LAST_COUNTER = 2**64 - 1
_WITH_CREDENTIALS = (*METERS, DeviceType.GPF)


class Node(XmlModel, ns="sr", nsmap={"sr": NAMESPACE}):
    """An element of DUIS."""


class Body(Node):
    variant: ClassVar[str]
    """The Service Reference Variant."""
    command_variants: ClassVar[tuple[int, ...]] = (1,)
    """8 is for the DCC alone, 1 for a non-critical request to a device, and 4 for a critical one."""
    senders: ClassVar[tuple[str, ...]] = ("supplier",)
    targets: ClassVar[tuple[DeviceType, ...]] = ()
    """None, for a non-device request."""
    guards_against_replay: ClassVar[bool] = False
    """SRPD 6.1(m)."""
    takes_turns: ClassVar[bool] = False
    """If so, it goes to its device only when the earlier ones that take turns have ended."""
    may_end_a_suspension: ClassVar[bool] = False
    """SRPD 2.1(a)."""
    can_be_scheduled: ClassVar[bool] = False
    reads_the_meter: ClassVar[bool] = False
    """If so, a GPF gives its gas meter's data, and only that meter's parties may ask."""
    for_smets1: ClassVar[bool] = True
    """If not, it is offered for SMETS2+ devices alone."""
    largest: ClassVar[int] = LARGEST_DUIS_REQUEST
    """In bytes, for the whole request."""

    @property
    def due(self) -> datetime | None:
        given: datetime | None = getattr(self, "execution_time", None)
        return given and given.replace(tzinfo=given.tzinfo or UTC)

    @property
    def only_cancels(self) -> bool:
        return self.due == NEVER

    @property
    def pence(self) -> int:
        """The money that it moves, for the S1SP's thresholds."""
        return 0

    def days(self, now: datetime) -> tuple[date, date] | None:
        """The first and last on which its sender must be eligible, if that is not the day that it is carried out."""
        return None

    @property
    def other_device(self) -> str | None:
        return getattr(self, "device_id", None)


class FutureDated(Body):
    execution_time: datetime | None = element("ExecutionDateTime", default=None)


# Non-device requests


class DevicePrenotification(Body, tag="DevicePrenotification"):
    variant, command_variants, senders = "12.2", (8,), ("supplier", "network")

    device_id: Eui64 = element("DeviceID")
    manufacturer: str = element("DeviceManufacturer")
    model: str = element("DeviceModel")
    device_type: DeviceType = element("DeviceType")
    smets_version: str | None = element("SMETSCHTSVersion", default=None)
    firmware: str | None = element("FirmwareVersion", default=None)
    esme_variant: str | None = element("ESMEVariant", default=None)

    @property
    def certified_model(self) -> DeviceModel:
        """As the Central Products List would spell it."""
        manufacturer, model, firmware = self.manufacturer.upper(), self.model.upper(), (self.firmware or "").upper()
        return DeviceModel(device_type=self.device_type, manufacturer=manufacturer, model=model, firmware=firmware)


class ReadInventory(Body, tag="ReadInventory"):
    variant, command_variants, senders = "8.2", (8,), ("supplier", "network")

    device_id: Eui64 | None = element("DeviceID", default=None)
    mpxn: str | None = element("MPxN", default=None)


class DecommissionDevice(Body, tag="DecommissionDevice"):
    variant, command_variants = "8.3", (8,)

    device_id: Eui64 = element("DeviceID")


class DeviceDetails(Node):
    manufacturer: str | None = element("DeviceManufacturer", default=None)
    model: str | None = element("DeviceModel", default=None)
    smets_version: str | None = element("SMETSCHTSVersion", default=None)
    firmware: str | None = element("FirmwareVersion", default=None)


class Deletion(Node):
    pass


class SupplyPointChange(Node):
    import_mpxn: str | None = element("ImportMPxN", default=None)


class UpdateInventory(Body, tag="UpdateInventory"):
    variant, command_variants, senders = "8.4", (8,), ("supplier", "network")

    device_id: Eui64 = element("DeviceID")
    status: str | None = element("UpdateDeviceStatusExceptCH", default=None)
    hub_status: str | None = element("UpdateDeviceStatusCH", default=None)
    details: DeviceDetails | None = element("UpdateDeviceDetails", default=None)
    delete: Deletion | None = element("DeleteDevice", default=None)
    supply_point: SupplyPointChange | None = element("UpdateMPxN", default=None)


# Requests to a device


class Whitelisting(Node):
    join_time_period: int = element("JoinTimePeriod")
    install_code: str = element("InstallCode")
    import_mpxn: str | None = element("ImportMPxN", default=None)


class UpdateHanDeviceLog(FutureDated, tag="UpdateHANDeviceLog"):
    variant, targets, takes_turns = "8.11", (DeviceType.CHF,), True

    device_id: Eui64 = element("DeviceID")
    request_type: Literal["Add", "Remove"] = element("RequestType")
    add: Whitelisting | None = element("AddDeviceToCHFWhitelist", default=None)


class ReplacementCertificates(Node):
    """In Base64 DER."""

    digital_signing: str = element("DigitalSigningCertificate")
    key_agreement: str | None = element("KeyAgreementCertificate", default=None)
    key_agreement_top_up: str | None = element("KeyAgreementTopUpCertificate", default=None)


class Handover(FutureDated, tag="RequestHandoverOfDCCControlledDevice"):
    variant, targets, guards_against_replay = "6.21", _WITH_CREDENTIALS, True

    role: str = element("RemotePartyRole")
    floor: int | None = element("RemotePartyFloorSeqNumber", default=None)
    top_up_floor: int | None = element("RemotePartyPrepaymentTopUpFloorSeqNumber", default=None)
    replacements: ReplacementCertificates = element("ReplacementCertificates")
    path: tuple[str, ...] = wrapped("CertificationPathCertificates", element("Certificate"))
    apply_time_checks: bool = element("ApplyTimeBasedCPVChecks")


class ChangeOfSupplier(FutureDated, tag="UpdateSecurityCredentialsCoS"):
    variant, targets, guards_against_replay = "6.23", _WITH_CREDENTIALS, True
    role: ClassVar[str] = "Supplier"

    floor: int = element("SupplierFloorSeqNumber")
    top_up_floor: int | None = element("SupplierPrepaymentTopUpFloorSeqNumber", default=None)
    replacements: ReplacementCertificates = element("SupplierReplacementCertificates")
    path: tuple[str, ...] = wrapped("CertificationPathCertificates", element("Certificate"))
    apply_time_checks: bool = element("ApplyTimeBasedCPVChecks")
    import_mpxn: str = element("ImportMPxN")


class CommissionDevice(Body, tag="CommissionDeviceSynchroniseClock"):
    variant, command_variants, targets, guards_against_replay = "8.1.1", (4,), METERS, True
    takes_turns = True

    current_time: datetime = element("CurrentDateTime")
    tolerance: int = element("TolerancePeriod")


class Join(Body):
    takes_turns = True
    targets: ClassVar[tuple[DeviceType, ...]] = (*_WITH_CREDENTIALS, DeviceType.PPMID)

    device_id: Eui64 = element("OtherDeviceID")


class JoinCritical(Join, tag="JoinServiceCritical"):
    variant, command_variants, targets, guards_against_replay = "8.7.1", (4,), METERS, True


class JoinNonCritical(Join, tag="JoinServiceNonCritical"):
    variant = "8.7.2"


class Unjoin(Body):
    takes_turns = True
    targets: ClassVar[tuple[DeviceType, ...]] = Join.targets

    device_id: Eui64 = element("OtherDeviceID")


class UnjoinCritical(Unjoin, tag="UnjoinServiceCritical"):
    variant, command_variants, targets, guards_against_replay = "8.8.1", (4,), METERS, True


class UnjoinNonCritical(Unjoin, tag="UnjoinServiceNonCritical"):
    variant = "8.8.2"


class TopUp(Body, tag="TopUpDevice"):
    """Command Variant 1 applies the UTRN. In 2 and 3 it is an amount in pence: both make a UTRN, and 3 applies it."""

    variant, command_variants, targets, guards_against_replay = "2.2", (1, 2, 3), METERS, True

    utrn: str = element("UTRN")


class ReadImportRegisters(FutureDated, tag="ReadInstantaneousImportRegisters"):
    variant, senders, targets = "4.1.1", ("supplier", "network"), _WITH_CREDENTIALS
    reads_the_meter = True


class SignedPreCommand(FutureDated, tag="SignedPreCommand"):
    """It takes the place of any Critical request's body, and so has no variant of its own (SRPD 7)."""

    command_variants, targets, for_smets1 = (5, 6, 7), tuple(DeviceType), False

    payload: str = element("GBCSPayload")


def _kinds_of(base: type[Body]) -> Iterator[type[Body]]:
    for kind in base.__subclasses__():
        if "variant" in vars(kind):
            yield kind
        yield from _kinds_of(kind)


OFFERED: dict[str, type[Body]] = {kind.variant: kind for kind in _kinds_of(Body)}
"""Each class above that names a variant. Importing `activities.duis.requests` adds the rest."""
DEVICE_REQUESTS = tuple(kind for kind in OFFERED.values() if kind.targets)
NON_DEVICE_REQUESTS = tuple(kind for kind in OFFERED.values() if not kind.targets)
_COMMISSIONING = (DevicePrenotification, UpdateHanDeviceLog, Handover, CommissionDevice, JoinCritical, JoinNonCritical)
COMMISSIONING_REQUESTS = frozenset(kind.variant for kind in _COMMISSIONING)
"""TMAD Table 8.7.2."""


def reference_of(variant: str) -> str:
    return ".".join(variant.split(".")[:2])


class RequestHeader(Node, tag="Header"):
    request_id: str = element("RequestID")
    first_in_sequence: bool | None = element("FirstInSequence", default=None)
    preceding: str | None = element("PrecedingServiceRequestID", default=None)
    command_variant: int = element("CommandVariant")
    reference: str = element("ServiceReference")
    variant: str = element("ServiceReferenceVariant")

    @property
    def id(self) -> str:
        """The RequestID in upper case, so that no other spelling of it passes for a new one."""
        return self.request_id.upper()

    @property
    def originator(self) -> str:
        return eui64(self.request_id.split(":")[0])

    @property
    def target(self) -> str:
        return eui64(self.request_id.split(":")[1])

    @property
    def counter(self) -> int:
        return int(self.request_id.split(":")[2])


@dataclass(frozen=True)
class Request:
    header: RequestHeader
    body: Body | None
    """None if the DSP does not offer the variant, or if the body is another variant's."""

    @classmethod
    def read(cls, root: Element) -> Self:
        header, content = RequestHeader.read(root[0]), root[1][0]
        if header.counter > _LAST_COUNTER:
            raise XmlError("the RequestID's counter does not fit in 64 bits")
        name = etree.QName(content).localname
        kind = SignedPreCommand if name == SignedPreCommand.__xml_tag__ else OFFERED.get(header.variant)
        return cls(header, kind.read(content) if kind and name == kind.__xml_tag__ else None)


def size_limit(beginning: bytes) -> int:
    """For a request that begins so. It is judged again when its header has been read."""
    named = re.search(rb"ServiceReferenceVariant\s*>\s*([0-9.]+)\s*<", beginning[:LARGEST_DUIS_REQUEST])
    return OFFERED.get(named[1].decode() if named else "", Body).largest


def parse_request(content: bytes) -> Element:
    """Raises XmlError."""
    root = parse(content)
    if root.tag != f"{{{NAMESPACE}}}Request":
        raise XmlError("it is not a DUIS Request")
    validate(root, XSD)
    return root


def write_request(
    originator: str, target: str, counter: int, body: Body, command_variant: int | None = None, after: str | None = None
) -> Element:
    header = RequestHeader(
        request_id=f"{originator}:{target}:{counter}",
        preceding=after,
        command_variant=command_variant or body.command_variants[0],
        reference=reference_of(body.variant),
        variant=body.variant,
    )
    return write_message(header, body)


def write_message(header: RequestHeader, body: Body) -> Element:
    root = etree.Element(f"{{{NAMESPACE}}}Request", schemaVersion=VERSION, nsmap={"sr": NAMESPACE})
    root.append(header.to_element())
    etree.SubElement(root, f"{{{NAMESPACE}}}Body").append(body.to_element())
    return root
