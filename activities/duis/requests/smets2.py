"""The bodies of requests that only a SMETS2+ device takes. `activities.duis.smets2.transform` has their Commands."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field
from pydantic_xml import element

from activities.duis.requests.definition import METERS_AND_GPF, SUPPLIER_OR_NETWORK, Definition
from domain.devices import DeviceType
from domain.identifiers import Eui64
from schemas.duis.parts import Part
from schemas.duis.requests import FutureDated

RemotePartyRole = Literal["ACB", "NetworkOperator", "Recovery", "Root", "Supplier", "TransCoS", "LoadController"]
Floor = Annotated[int, Field(ge=0, lt=2**63)]
_BASE64 = r"^[A-Za-z0-9+/=\s]+$"


class Smets2Request(Definition):
    """The base of the requests that no SMETS1 device takes."""

    for_smets1: ClassVar[bool] = False


class PartyCertificates(Part):
    """A supplier's or network operator's new certificates, in Base64."""

    digital_signing: str | None = element("DigitalSigningCertificate", default=None, pattern=_BASE64)
    key_agreement: str | None = element("KeyAgreementCertificate", default=None, pattern=_BASE64)
    key_agreement_top_up: str | None = element("KeyAgreementTopUpCertificate", default=None, pattern=_BASE64)


class Replacements(Part):
    """The element that holds the new certificates."""

    certificates: PartyCertificates = element("SupplierOrNetworkOperatorCertificates")


class Path(Part):
    """The certificates that link the new ones to the root."""

    certificates: tuple[str, ...] = element("Certificate", min_length=1, max_length=3)


class UpdateCredentials(Smets2Request, FutureDated, tag="UpdateSecurityCredentialsKRP"):
    """The request with which a party replaces its own certificates on a device."""

    variant, senders, targets = "6.15.1", SUPPLIER_OR_NETWORK, METERS_AND_GPF
    takes_turns = True

    role: RemotePartyRole = element("RemotePartyRole")
    floor: Floor | None = element("RemotePartyFloorSeqNumber", default=None)
    top_up_floor: Floor | None = element("RemotePartyPrepaymentTopUpFloorSeqNumber", default=None)
    given: Replacements = element("ReplacementCertificates")
    links: Path = element("CertificationPathCertificates")
    apply_time_checks: bool = element("ApplyTimeBasedCPVChecks")

    @property
    def replacements(self) -> PartyCertificates:
        return self.given.certificates

    @property
    def path(self) -> tuple[str, ...]:
        return self.links.certificates


class UpdateDeviceCertificate(Smets2Request, tag="UpdateSecurityCredentialsDevice"):
    """The request to give a device the certificate for a key of its own."""

    variant, targets, takes_turns = "6.15.2", METERS_AND_GPF, True

    certificate: str = element("DeviceCertificate", pattern=_BASE64)


class IssueCredentials(Smets2Request, tag="IssueSecurityCredentials"):
    """The request to have a device make a new key, and a signing request for it."""

    variant, targets, takes_turns = "6.17", METERS_AND_GPF, True

    credential_type: Literal["Digital Signature", "Key Agreement"] = element("CredentialType")


class RetrieveCredentials(Smets2Request, tag="RetrieveDeviceSecurityCredentialsKRP"):
    """The request to read whose certificates a device holds in some roles."""

    variant, senders, targets = "6.24.1", SUPPLIER_OR_NETWORK, (*METERS_AND_GPF, DeviceType.CHF, DeviceType.PPMID)

    roles: tuple[RemotePartyRole, ...] = element("RemotePartyRole", min_length=1, max_length=7)


class RestoreHanLog(Smets2Request, tag="RestoreHANDeviceLog"):
    """The request to give a new CHF the Device Log of the one that it replaces."""

    variant, targets = "8.12.1", (DeviceType.CHF,)

    device_id: Eui64 = element("OldCHFID")


class RestoreGpfLog(Smets2Request, tag="RestoreGPFDeviceLog"):
    """The request to give a new GPF the Device Log of the one that it replaces."""

    variant, targets = "8.12.2", (DeviceType.GPF,)

    device_id: Eui64 = element("OldGPFID")


class ReturnLocalResponse(Smets2Request, tag="ReturnLocalCommandResponse"):
    """The request with which a User returns a device's message that it has collected by hand."""

    variant, command_variants, senders = "8.13", (8,), SUPPLIER_OR_NETWORK

    original_request: str | None = element("OriginalRequestID", default=None, max_length=68)
    message: str = element("DeviceGBCSResponse", pattern=_BASE64)
