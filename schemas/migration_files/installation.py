"""A SMETS1 Installation as the Migration Common File describes it (TMAD Table 10.1)."""

from typing import Self

from pydantic_xml import element

from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType
from domain.identifiers import CertificateId, Eui64
from schemas.xml.parsing import XmlModel

NAMESPACE = "urn:smets1-migration:schema:1"
XSD = "smets1-migration.xsd"
ENTRY = "SMETS1Installation"
"""The element that each file has for a home."""


class Node(XmlModel, nsmap={"": NAMESPACE}):
    """An element of the SMETS1 Migration Schema."""


class CertificateIdElement(Node):
    """The XML form of a `CertificateId`."""

    issuer: str = element("X509IssuerName")
    serial: str = element("X509SerialNumber")

    @classmethod
    def of(cls, certificate: CertificateId) -> Self:
        return cls(issuer=certificate.issuer, serial=certificate.serial)

    @property
    def id(self) -> CertificateId:
        return CertificateId(serial=self.serial, issuer=self.issuer)


class DeviceDetail(Node):
    """The XML form of a `DeviceModel`."""

    firmware: str | None = element("FirmwareVersion", default=None)
    model: str = element("DeviceModel")
    manufacturer: str = element("DeviceManufacturer")
    device_type: DeviceType = element("DeviceType")

    @classmethod
    def of(cls, model: DeviceModel) -> Self:
        return cls(**{**dict(model), "firmware": model.firmware or None})


CertificatePair = tuple[CertificateId, CertificateId]
"""A party's two certificates on a device: the critical one, then the non-critical one."""


class Device(Node):
    """One device in an MCF, as any of the seven Detail elements. The XSD says which optional parts each must have."""

    id: Eui64 = element("DeviceID")
    detail: DeviceDetail = element("DeviceDetail")
    esme_variant: str | None = element("ESMEVariant", default=None)
    mpan: str | None = element("ImportMPAN", default=None)
    mprn: str | None = element("MPRN", default=None)
    critical_supplier: CertificateIdElement | None = element("CriticalSupplierCertificateID", default=None)
    non_critical_supplier: CertificateIdElement | None = element("NonCriticalSupplierCertificateID", default=None)
    critical_network: CertificateIdElement | None = element("CriticalNetworkOperatorCertificateID", default=None)
    non_critical_network: CertificateIdElement | None = element("NonCriticalNetworkOperatorCertificateID", default=None)

    @property
    def model(self) -> DeviceModel:
        detail = self.detail
        return DeviceModel(
            device_type=detail.device_type,
            manufacturer=detail.manufacturer,
            model=detail.model,
            firmware=detail.firmware or "",
        )

    @property
    def mpxn(self) -> str | None:
        return self.mpan or self.mprn

    @property
    def certificates(self) -> list[CertificateId]:
        given = (self.critical_supplier, self.non_critical_supplier, self.critical_network, self.non_critical_network)
        return [each.id for each in given if each]

    @property
    def supplier_certificates(self) -> CertificatePair | None:
        """Return the supplier's pair of certificates, if both are given.

        Return None where the critical one is the Null Certificate ID, as then no supplier is identified.
        """
        return _pair(self.critical_supplier, self.non_critical_supplier)

    @property
    def network_certificates(self) -> CertificatePair | None:
        return _pair(self.critical_network, self.non_critical_network)


def _pair(critical: CertificateIdElement | None, other: CertificateIdElement | None) -> CertificatePair | None:
    return (critical.id, other.id) if critical and other and not critical.id.is_null else None


class Smets1Installation(Node, tag=ENTRY):
    """One home's entry in an MCF, with each of its devices."""

    chf: Device = element("CHFDetail")
    gpf: Device = element("GPFDetail")
    esme: Device = element("ESMEDetail")
    gsme: Device | None = element("GSMEDetail", default=None)
    ppmid: Device | None = element("PPMIDDetail", default=None)
    ihd: Device | None = element("IHDDetail", default=None)
    cad: Device | None = element("CADDetail", default=None)

    @property
    def devices(self) -> dict[DeviceType, Device]:
        """Return each device that is present, under the type that its element requires it to be."""
        slots = (self.chf, self.gpf, self.esme, self.gsme, self.ppmid, self.ihd, self.cad)
        return {kind: device for kind, device in zip(DeviceType, slots, strict=True) if device}

    @property
    def certified_devices(self) -> dict[DeviceType, Device]:
        """Return the devices whose models must be on the Central Products List."""
        return {kind: device for kind, device in self.devices.items() if kind in CERTIFIED_TYPES}
