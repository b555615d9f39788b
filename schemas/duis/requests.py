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
    """The body of a DUIS request. Its class variables are the rules for that kind of request."""

    variant: ClassVar[str]
    """The Service Reference Variant."""
    command_variants: ClassVar[tuple[int, ...]] = (1,)
    """The Command Variants that it allows.

    8 is for the DCC alone, 1 for a non-critical request to a device, and 4 for a critical one.
    """
    senders: ClassVar[tuple[str, ...]] = ("supplier",)
    targets: ClassVar[tuple[DeviceType, ...]] = ()
    """The types of device that it may be sent to. A non-device request has none."""
    guards_against_replay: ClassVar[bool] = False
    """Whether its counter must exceed those of its sender's earlier requests of the kind (SRPD 6.1(m))."""
    takes_turns: ClassVar[bool] = False
    """Whether it goes to its device only when the earlier requests that also take turns have ended."""
    may_end_a_suspension: ClassVar[bool] = False
    """Whether it may be sent to a suspended device, as it could end the suspension (SRPD 2.1(a))."""
    can_be_scheduled: ClassVar[bool] = False
    reads_the_meter: ClassVar[bool] = False
    """Whether it reads a meter's data. A GPF then gives its gas meter's, and only that meter's parties may ask."""
    for_smets1: ClassVar[bool] = True
    """Whether it is offered for SMETS1 devices. If not, it is for SMETS2+ devices alone."""
    largest: ClassVar[int] = LARGEST_DUIS_REQUEST
    """The size limit of the whole request, in bytes."""

    @property
    def due(self) -> datetime | None:
        """Return the ExecutionDateTime, if the request has one. A time with no zone is taken as UTC."""
        given: datetime | None = getattr(self, "execution_time", None)
        return given and given.replace(tzinfo=given.tzinfo or UTC)

    @property
    def only_cancels(self) -> bool:
        """Return whether the request's date is `NEVER`, so that it only cancels a stored request."""
        return self.due == NEVER

    @property
    def pence(self) -> int:
        """Return the amount of money that the request moves, for the S1SP's thresholds."""
        return 0

    def days(self, now: datetime) -> tuple[date, date] | None:
        """Return the first and last day on which the sender must be eligible.

        None means the day on which the request is carried out.
        """
        return None

    @property
    def other_device(self) -> str | None:
        """Return the ID of the device that the body names, if it names one."""
        return getattr(self, "device_id", None)


class FutureDated(Body):
    """A body that may have an ExecutionDateTime, to be carried out later."""

    execution_time: datetime | None = element("ExecutionDateTime", default=None)


# Non-device requests


class DevicePrenotification(Body, tag="DevicePrenotification"):
    """Request 12.2, which adds a device to the inventory before it is installed."""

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
        """Return the device's model as the Central Products List spells it, in upper case."""
        manufacturer, model, firmware = self.manufacturer.upper(), self.model.upper(), (self.firmware or "").upper()
        return DeviceModel(device_type=self.device_type, manufacturer=manufacturer, model=model, firmware=firmware)


class ReadInventory(Body, tag="ReadInventory"):
    """Request 8.2, which reads the inventory by device ID or by supply point."""

    variant, command_variants, senders = "8.2", (8,), ("supplier", "network")

    device_id: Eui64 | None = element("DeviceID", default=None)
    mpxn: str | None = element("MPxN", default=None)


class DecommissionDevice(Body, tag="DecommissionDevice"):
    """Request 8.3, which marks a device as decommissioned in the inventory."""

    variant, command_variants = "8.3", (8,)

    device_id: Eui64 = element("DeviceID")


class DeviceDetails(Node):
    """The new details that an 8.4 gives a device."""

    manufacturer: str | None = element("DeviceManufacturer", default=None)
    model: str | None = element("DeviceModel", default=None)
    smets_version: str | None = element("SMETSCHTSVersion", default=None)
    firmware: str | None = element("FirmwareVersion", default=None)


class Deletion(Node):
    """The empty element with which an 8.4 asks for a device to be deleted."""

    pass


class SupplyPointChange(Node):
    """The new supply point that an 8.4 gives a device."""

    import_mpxn: str | None = element("ImportMPxN", default=None)


class UpdateInventory(Body, tag="UpdateInventory"):
    """Request 8.4, which changes a device's status, details or supply point in the inventory, or deletes it."""

    variant, command_variants, senders = "8.4", (8,), ("supplier", "network")

    device_id: Eui64 = element("DeviceID")
    status: str | None = element("UpdateDeviceStatusExceptCH", default=None)
    hub_status: str | None = element("UpdateDeviceStatusCH", default=None)
    details: DeviceDetails | None = element("UpdateDeviceDetails", default=None)
    delete: Deletion | None = element("DeleteDevice", default=None)
    supply_point: SupplyPointChange | None = element("UpdateMPxN", default=None)


# Requests to a device


class Whitelisting(Node):
    """The details with which an 8.11 adds a device to a hub's whitelist."""

    join_time_period: int = element("JoinTimePeriod")
    install_code: str = element("InstallCode")
    import_mpxn: str | None = element("ImportMPxN", default=None)


class UpdateHanDeviceLog(FutureDated, tag="UpdateHANDeviceLog"):
    """Request 8.11, which adds a device to a hub's HAN, or removes one."""

    variant, targets, takes_turns = "8.11", (DeviceType.CHF,), True

    device_id: Eui64 = element("DeviceID")
    request_type: Literal["Add", "Remove"] = element("RequestType")
    add: Whitelisting | None = element("AddDeviceToCHFWhitelist", default=None)


class ReplacementCertificates(Node):
    """The new certificates in a 6.21 or a 6.23, each in Base64 DER."""

    digital_signing: str = element("DigitalSigningCertificate")
    key_agreement: str | None = element("KeyAgreementCertificate", default=None)
    key_agreement_top_up: str | None = element("KeyAgreementTopUpCertificate", default=None)


class Handover(FutureDated, tag="RequestHandoverOfDCCControlledDevice"):
    """Request 6.21, which replaces the DCC's credentials on a device with a supplier's or a network operator's."""

    variant, targets, guards_against_replay = "6.21", _WITH_CREDENTIALS, True

    role: str = element("RemotePartyRole")
    floor: int | None = element("RemotePartyFloorSeqNumber", default=None)
    top_up_floor: int | None = element("RemotePartyPrepaymentTopUpFloorSeqNumber", default=None)
    replacements: ReplacementCertificates = element("ReplacementCertificates")
    path: tuple[str, ...] = wrapped("CertificationPathCertificates", element("Certificate"))
    apply_time_checks: bool = element("ApplyTimeBasedCPVChecks")


class ChangeOfSupplier(FutureDated, tag="UpdateSecurityCredentialsCoS"):
    """Request 6.23, which gives a device its new supplier's credentials."""

    variant, targets, guards_against_replay = "6.23", _WITH_CREDENTIALS, True
    role: ClassVar[str] = "Supplier"

    floor: int = element("SupplierFloorSeqNumber")
    top_up_floor: int | None = element("SupplierPrepaymentTopUpFloorSeqNumber", default=None)
    replacements: ReplacementCertificates = element("SupplierReplacementCertificates")
    path: tuple[str, ...] = wrapped("CertificationPathCertificates", element("Certificate"))
    apply_time_checks: bool = element("ApplyTimeBasedCPVChecks")
    import_mpxn: str = element("ImportMPxN")


class CommissionDevice(Body, tag="CommissionDeviceSynchroniseClock"):
    """Request 8.1.1, which commissions a meter and synchronises its clock."""

    variant, command_variants, targets, guards_against_replay = "8.1.1", (4,), METERS, True
    takes_turns = True

    current_time: datetime = element("CurrentDateTime")
    tolerance: int = element("TolerancePeriod")


class Join(Body):
    """The base of the two requests that join the target to another device on its HAN."""

    takes_turns = True
    targets: ClassVar[tuple[DeviceType, ...]] = (*_WITH_CREDENTIALS, DeviceType.PPMID)

    device_id: Eui64 = element("OtherDeviceID")


class JoinCritical(Join, tag="JoinServiceCritical"):
    """Request 8.7.1, the critical form of a join."""

    variant, command_variants, targets, guards_against_replay = "8.7.1", (4,), METERS, True


class JoinNonCritical(Join, tag="JoinServiceNonCritical"):
    """Request 8.7.2, the non-critical form of a join."""

    variant = "8.7.2"


class Unjoin(Body):
    """The base of the two requests that undo a join."""

    takes_turns = True
    targets: ClassVar[tuple[DeviceType, ...]] = Join.targets

    device_id: Eui64 = element("OtherDeviceID")


class UnjoinCritical(Unjoin, tag="UnjoinServiceCritical"):
    """Request 8.8.1, the critical form of an unjoin."""

    variant, command_variants, targets, guards_against_replay = "8.8.1", (4,), METERS, True


class UnjoinNonCritical(Unjoin, tag="UnjoinServiceNonCritical"):
    """Request 8.8.2, the non-critical form of an unjoin."""

    variant = "8.8.2"


class TopUp(Body, tag="TopUpDevice"):
    """Request 2.2, which tops up a prepayment meter.

    Command Variant 1 applies the UTRN. In 2 and 3 that field is an amount in pence: both make a UTRN, and 3 applies it.
    """

    variant, command_variants, targets, guards_against_replay = "2.2", (1, 2, 3), METERS, True

    utrn: str = element("UTRN")


class ReadImportRegisters(FutureDated, tag="ReadInstantaneousImportRegisters"):
    """Request 4.1.1, which reads how much energy a meter has imported."""

    variant, senders, targets = "4.1.1", ("supplier", "network"), _WITH_CREDENTIALS
    reads_the_meter = True


class SignedPreCommand(FutureDated, tag="SignedPreCommand"):
    """The GBCS payload that a User has signed for a Critical request to a SMETS2+ device.

    It takes the place of any Critical request's body, and so has no variant of its own (SRPD 7).
    """

    command_variants, targets, for_smets1 = (5, 6, 7), tuple(DeviceType), False

    payload: str = element("GBCSPayload")


def _kinds_of(base: type[Body]) -> Iterator[type[Body]]:
    for kind in base.__subclasses__():
        if "variant" in vars(kind):
            yield kind
        yield from _kinds_of(kind)


OFFERED: dict[str, type[Body]] = {kind.variant: kind for kind in _kinds_of(Body)}
"""The body class of each variant that the DSP offers.

It starts with the classes above. Importing `activities.duis.requests` adds the rest.
"""
DEVICE_REQUESTS = tuple(kind for kind in OFFERED.values() if kind.targets)
NON_DEVICE_REQUESTS = tuple(kind for kind in OFFERED.values() if not kind.targets)
_COMMISSIONING = (DevicePrenotification, UpdateHanDeviceLog, Handover, CommissionDevice, JoinCritical, JoinNonCritical)
COMMISSIONING_REQUESTS = frozenset(kind.variant for kind in _COMMISSIONING)
"""The variants of the Commissioning Requests (TMAD Table 8.7.2)."""


def reference_of(variant: str) -> str:
    """Return a variant's Service Reference, such as 8.7 for 8.7.1."""
    return ".".join(variant.split(".")[:2])


class RequestHeader(Node, tag="Header"):
    """The header of a DUIS request. Its RequestID has the form `originator:target:counter`."""

    request_id: str = element("RequestID")
    first_in_sequence: bool | None = element("FirstInSequence", default=None)
    preceding: str | None = element("PrecedingServiceRequestID", default=None)
    command_variant: int = element("CommandVariant")
    reference: str = element("ServiceReference")
    variant: str = element("ServiceReferenceVariant")

    @property
    def id(self) -> str:
        """Return the RequestID in upper case, so that no other spelling of it passes for a new one."""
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
    """A DUIS request that has been read: its header and its body."""

    header: RequestHeader
    body: Body | None
    """The body, or None if the DSP does not offer the variant or the body is another variant's."""

    @classmethod
    def read(cls, root: Element) -> Self:
        header, content = RequestHeader.read(root[0]), root[1][0]
        if header.counter > _LAST_COUNTER:
            raise XmlError("the RequestID's counter does not fit in 64 bits")
        name = etree.QName(content).localname
        kind = SignedPreCommand if name == SignedPreCommand.__xml_tag__ else OFFERED.get(header.variant)
        return cls(header, kind.read(content) if kind and name == kind.__xml_tag__ else None)


def size_limit(beginning: bytes) -> int:
    """Return the size limit of a request that begins with these bytes, going by the variant named in them.

    The size is checked again when the header has been read.
    """
    named = re.search(rb"ServiceReferenceVariant\s*>\s*([0-9.]+)\s*<", beginning[:LARGEST_DUIS_REQUEST])
    return OFFERED.get(named[1].decode() if named else "", Body).largest


def parse_request(content: bytes) -> Element:
    """Parse a DUIS request and validate it against the XSD, or raise XmlError."""
    root = parse(content)
    if root.tag != f"{{{NAMESPACE}}}Request":
        raise XmlError("it is not a DUIS Request")
    validate(root, XSD)
    return root


def write_request(
    originator: str, target: str, counter: int, body: Body, command_variant: int | None = None, after: str | None = None
) -> Element:
    """Return an unsigned request with this body. `after` is the RequestID that precedes it in a sequence."""
    header = RequestHeader(
        request_id=f"{originator}:{target}:{counter}",
        preceding=after,
        command_variant=command_variant or body.command_variants[0],
        reference=reference_of(body.variant),
        variant=body.variant,
    )
    return write_message(header, body)


def write_message(header: RequestHeader, body: Body) -> Element:
    """Return an unsigned request with this header and body."""
    root = etree.Element(f"{{{NAMESPACE}}}Request", schemaVersion=VERSION, nsmap={"sr": NAMESPACE})
    root.append(header.to_element())
    etree.SubElement(root, f"{{{NAMESPACE}}}Body").append(body.to_element())
    return root
