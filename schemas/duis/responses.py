"""What the DSP and the S1SP send back in DUIS: responses and alerts. Each is made here and signed by its sender."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Self

from lxml import etree

from domain.device_events import ALERTS
from domain.duis_codes import ACKNOWLEDGED, SUCCESS
from schemas.duis.requests import NAMESPACE, VERSION, Join, Request, RequestHeader, Unjoin, reference_of
from schemas.xml.parsing import Element

_MMC = "http://www.dccinterface.co.uk/ResponseAndAlert"
Part = Element | str | int | None


def _make(prefix: str, namespace: str, name: str, parts: Iterable[Part], attributes: dict[str, str]) -> Element:
    made = etree.Element(f"{{{namespace}}}{name}", attributes, nsmap={prefix: namespace})
    for part in parts:
        if isinstance(part, Element):
            made.append(part)
        elif part is not None:
            made.text = str(part)
    return made


def sr(name: str, *parts: Part, **attributes: str) -> Element:
    """Make an element in the DUIS namespace. Each part is a child element or the text, and None is skipped."""
    return _make("sr", NAMESPACE, name, parts, attributes)


def ra(name: str, *parts: Part, **attributes: str) -> Element:
    """Make an element in the MMC's ResponseAndAlert namespace, in the same way as `sr`."""
    return _make("ra", _MMC, name, parts, attributes)


def optional(name: str, value: object) -> Element | None:
    """Make a DUIS element that holds the value, or return None if the value is empty or zero."""
    return sr(name, str(value)) if value else None


def xml_time(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%S}Z"


def response(request_id: str | None, response_id: str | None, code: str, now: datetime, body: Element) -> Element:
    """Make a DUIS Response, with its header, around this body."""
    identifiers = optional("RequestID", request_id), optional("ResponseID", response_id)
    header = sr("Header", *identifiers, sr("ResponseCode", code), sr("ResponseDateTime", xml_time(now)))
    return sr("Response", header, sr("Body", body), schemaVersion=VERSION)


def _references(header: RequestHeader) -> tuple[Element, Element]:
    return sr("ServiceReference", header.reference), sr("ServiceReferenceVariant", header.variant)


def answer(header: RequestHeader, code: str, now: datetime, content: Element | None = None) -> Element:
    """Make the immediate Response to a request: an acknowledgement, a refusal, or a non-device request's result."""
    return response(header.request_id, None, code, now, sr("ResponseMessage", *_references(header), content))


def about(variant: str, content: Element) -> Element:
    """Make the body of a later message about a request to a SMETS2+ device."""
    references = sr("ServiceReference", reference_of(variant)), sr("ServiceReferenceVariant", variant)
    return sr("ResponseMessage", *references, content)


def dcc_alert(code: str, content: Element) -> Element:
    """Make the body of a DCC Alert."""
    return sr("DCCAlertMessage", sr("DCCAlertCode", code), sr("DCCAlert", content))


def around_smets1_response(header: RequestHeader, signed: Element, schedule_id: int | None = None) -> Element:
    """Make the body in which the DSP passes on a SMETS1 Response that the S1SP has signed."""
    return sr("SMETS1ResponseMessage", *_references(header), optional("DSPScheduleID", schedule_id), signed)


def smets1_response(request: Request, success: bool, now: datetime, *content: Element) -> Element:
    """Make the SMETS1 Response that says whether a device carried out a request, for the S1SP to sign."""
    header, body = request.header, request.body
    assert body
    if isinstance(body, Join | Unjoin):
        outcome = "joinResponseCode" if isinstance(body, Join) else "unjoinResponseCode"
        content = (ra(outcome, ra("ASN1Status", "success"), ResponseCode="0"),)
    data = ra(f"{body.__xml_tag__}Rsp", *content, MessageSuccess=str(success).lower())
    identity = (
        ra("BusinessOriginatorID", header.target),
        ra("BusinessTargetID", header.originator),
        ra("OriginatorCounter", header.counter),
        ra("ServiceReference", header.reference),
        ra("ServiceReferenceVariant", header.variant),
        ra("Timestamp", xml_time(now)),
    )
    inner = sr("SMETS1Response", sr("Header", *identity), sr("Body", sr("ResponseMessage", ra("SMETSData", data))))
    return sr("SMETS1SignedResponse", inner, schemaVersion=VERSION)


def device_alert(device_id: str, user_id: str, number: int, code: int, at: datetime, image_hash: bytes) -> Element:
    """Make a SMETS1 Alert. Its counter is the event's number in the device's log."""
    identity = ra("BusinessOriginatorID", device_id), ra("BusinessTargetID", user_id), ra("OriginatorCounter", number)
    verified = ra("FirmwareVerificationDeviceAlert", ra("ManufacturerImageHash", image_hash.hex().upper()))
    content = ra(
        "DeviceAlertContent",
        ra("GBCSHexAlertCode", f"{code:04X}"),
        ra("AlertDescription", ALERTS[code].description),
        ra("Timestamp", xml_time(at)),
        ra("Payload", verified) if image_hash else None,
    )
    inner = sr("SMETS1Response", sr("Header", *identity), sr("Body", sr("DeviceAlertMessage", content)))
    return sr("SMETS1SignedResponse", inner, schemaVersion=VERSION)


def cubic_metres(litres: int) -> str:
    return str(Decimal(litres).scaleb(-3))


def import_register(value: int, *, gas: bool) -> Element:
    """Make the element for an import register's reading, from watt-hours or, for gas, from litres."""
    if gas:
        return ra("Gas", ra("ConsumptionRegister", ra("Value", cubic_metres(value)), ra("Unit", "m3")))
    return ra("Electricity", ra("ActiveImportRegister", ra("Value", value), ra("ActiveEnergyUnit", "Wh")))


def s1sp_alert(
    request_id: str, device_id: str, code: str, now: datetime, information: str | None = None, utrn: str | None = None
) -> Element:
    """Make an S1SP Alert about a request, for the S1SP to sign."""
    return sr(
        "S1SPAlert",
        sr("RequestID", request_id),
        sr("DeviceID", device_id),
        sr("S1SPAlertCode", code),
        optional("AdditionalInformation", information),
        optional("UTRN", utrn),
        sr("DateTime", xml_time(now)),
        schemaVersion=VERSION,
    )


@dataclass(frozen=True)
class Summary:
    """The codes and the outcome that are read from any response or alert."""

    request_id: str | None
    code: str
    alert: str | None
    s1sp_alert: str | None
    device_succeeded: bool
    device_alert: str | None = None

    @classmethod
    def of(cls, root: Element) -> Self:
        return cls(
            request_id=root.findtext(".//{*}RequestID"),
            code=root.findtext("{*}Header/{*}ResponseCode", SUCCESS),
            alert=root.findtext(".//{*}DCCAlertCode"),
            s1sp_alert=root.findtext(".//{*}S1SPAlertCode"),
            device_succeeded=all(each.get("MessageSuccess") == "true" for each in root.iterfind(".//{*}SMETSData/*")),
            device_alert=root.findtext(".//{*}GBCSHexAlertCode") or root.findtext(".//{*}AlertCode"),
        )

    @property
    def succeeded(self) -> bool:
        return self.code == SUCCESS and self.device_succeeded

    @property
    def more_follows(self) -> bool:
        """Return whether this is only an acknowledgement, so that the result is still to come."""
        return self.code == ACKNOWLEDGED
