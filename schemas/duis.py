"""The DUIS requests of TMAD Table 8.7.2, and the DSP's responses to them."""

from datetime import datetime
from typing import ClassVar, Literal, Self, get_args

from lxml import etree
from pydantic_xml import attr, element, wrapped

from domain.devices import DeviceType
from domain.identifiers import Eui64, eui64
from schemas.xml import Element, XmlError, XmlModel

NAMESPACE = "http://www.dccinterface.co.uk/ServiceUserGateway"
XSD = "duis-envelope.xsd"
SUCCESS = "I0"


class Node(XmlModel, ns="sr", nsmap={"sr": NAMESPACE}):
    """An element of DUIS."""


class Body(Node):
    variant: ClassVar[str]
    """The Service Reference Variant."""
    command_variant: ClassVar[int]
    """8 for the DCC alone; 1 for a non-critical request to a device; 4 for a critical one."""

    @classmethod
    def reference(cls) -> str:
        return ".".join(cls.variant.split(".")[:2])


class DevicePrenotification(Body, tag="DevicePrenotification"):
    variant, command_variant = "12.2", 8
    device_id: Eui64 = element("DeviceID")
    manufacturer: str = element("DeviceManufacturer")
    model: str = element("DeviceModel")
    device_type: DeviceType = element("DeviceType")
    smets_version: str | None = element("SMETSCHTSVersion", default=None)
    firmware: str | None = element("FirmwareVersion", default=None)
    esme_variant: str | None = element("ESMEVariant", default=None)


class Whitelisting(Node):
    join_time_period: int = element("JoinTimePeriod")
    install_code: str = element("InstallCode")
    import_mpxn: str | None = element("ImportMPxN", default=None)


class UpdateHanDeviceLog(Body, tag="UpdateHANDeviceLog"):
    variant, command_variant = "8.11", 1
    device_id: Eui64 = element("DeviceID")
    request_type: Literal["Add", "Remove"] = element("RequestType")
    add: Whitelisting | None = element("AddDeviceToCHFWhitelist", default=None)


class ReplacementCertificates(Node):
    """In Base64 DER."""

    digital_signing: str = element("DigitalSigningCertificate")
    key_agreement: str | None = element("KeyAgreementCertificate", default=None)
    key_agreement_top_up: str | None = element("KeyAgreementTopUpCertificate", default=None)


class Handover(Body, tag="RequestHandoverOfDCCControlledDevice"):
    variant, command_variant = "6.21", 1
    role: str = element("RemotePartyRole")
    floor: int | None = element("RemotePartyFloorSeqNumber", default=None)
    top_up_floor: int | None = element("RemotePartyPrepaymentTopUpFloorSeqNumber", default=None)
    replacements: ReplacementCertificates = element("ReplacementCertificates")
    path: tuple[str, ...] = wrapped("CertificationPathCertificates", element("Certificate"))
    apply_time_checks: bool = element("ApplyTimeBasedCPVChecks")


class CommissionDevice(Body, tag="CommissionDeviceSynchroniseClock"):
    variant, command_variant = "8.1.1", 4
    current_time: datetime = element("CurrentDateTime")
    tolerance: int = element("TolerancePeriod")


class JoinCritical(Body, tag="JoinServiceCritical"):
    variant, command_variant = "8.7.1", 4
    device_id: Eui64 = element("OtherDeviceID")


class JoinNonCritical(Body, tag="JoinServiceNonCritical"):
    variant, command_variant = "8.7.2", 1
    device_id: Eui64 = element("OtherDeviceID")


CommissioningBody = (
    DevicePrenotification | UpdateHanDeviceLog | Handover | CommissionDevice | JoinCritical | JoinNonCritical
)

COMMISSIONING_REQUESTS: dict[tuple[str, str], type[CommissioningBody]] = {
    (kind.reference(), kind.variant): kind for kind in get_args(CommissioningBody)
}
"""TMAD Table 8.7.2, by Service Reference and Service Reference Variant."""


class RequestHeader(Node, tag="Header"):
    request_id: str = element("RequestID")
    command_variant: int = element("CommandVariant")
    reference: str = element("ServiceReference")
    variant: str = element("ServiceReferenceVariant")

    @property
    def originator(self) -> str:
        return eui64(self.request_id.split(":")[0])

    @property
    def target(self) -> str:
        return eui64(self.request_id.split(":")[1])

    @classmethod
    def of(cls, request: Element) -> Self:
        return cls.read(request[0])


def write_request(originator: str, target: str, counter: int, body: CommissioningBody) -> Element:
    header = RequestHeader(
        request_id=f"{originator}:{target}:{counter}",
        command_variant=body.command_variant,
        reference=body.reference(),
        variant=body.variant,
    )
    root = etree.Element(f"{{{NAMESPACE}}}Request", schemaVersion="5.4", nsmap={"sr": NAMESPACE})
    root.append(etree.fromstring(header.to_xml()))
    etree.SubElement(root, f"{{{NAMESPACE}}}Body").append(etree.fromstring(body.to_xml()))
    return root


def read_body(request: Element, kind: type[CommissioningBody]) -> CommissioningBody:
    content = request[1][0]
    if etree.QName(content).localname != kind.__xml_tag__:
        raise XmlError(f"the body of a {kind.variant} request is {kind.__xml_tag__}")
    return kind.read(content)


class ResponseHeader(Node):
    request_id: str | None = element("RequestID", default=None)
    code: str = element("ResponseCode")
    time: datetime = element("ResponseDateTime")


class ResponseMessage(Node):
    reference: str = element("ServiceReference")
    variant: str = element("ServiceReferenceVariant")


class Response(Node, tag="Response"):
    schema_version: str = attr("schemaVersion", default="5.4")
    header: ResponseHeader = element("Header")
    message: ResponseMessage = wrapped("Body", element("ResponseMessage"))


def write_response(request: RequestHeader, code: str, now: datetime) -> Element:
    response = Response(
        header=ResponseHeader(request_id=request.request_id, code=code, time=now),
        message=ResponseMessage(reference=request.reference, variant=request.variant),
    )
    return etree.fromstring(response.to_xml())
