"""What the SMSO hands over for each Installation, in the Migration Group File and its encrypted twin (TMAD 10, 11)."""

import re

from pydantic_xml import element

from domain.devices import Association, DeviceType
from domain.identifiers import Eui64
from schemas.migration_files.installation import ENTRY, Node


class SerialNumbers(Node):
    """The serial numbers of a home's hub and meters, in an MGF."""

    chf: str | None = element("CHF", default=None)
    esme: str | None = element("ESME", default=None)
    gsme: str | None = element("GSME", default=None)


class HubDetails(Node):
    """A hub's network details and its home's serial numbers, in an MGF."""

    imsi: str | None = element("IMSI", default=None)
    ip_address: str | None = element("IPAddr", default=None)
    port: str | None = element("Port", default=None)
    dns_server: str | None = element("DNSServer", default=None)
    ping_server: str | None = element("PingServer", default=None)
    previous_apn: str | None = element("PreviousAPN", default=None)
    serial_numbers: SerialNumbers = element("SerialNumbers", default=SerialNumbers())


class GroupEntry(Node, tag=ENTRY):
    """One home's entry in a Migration Group File (MGF)."""

    chf: Eui64 = element("CHFIdentifier")
    hub: HubDetails = element("CHFDetails", default=HubDetails())


class EncryptedGroupInformation(Node):
    """A home's keys, encrypted for the S1SP (Tables 11.2.1 and 11.2.2). Every part is in Base64."""

    key_identifier: str = element("X509SKI")
    wrapped_transport_key: str = element("WrappedTransportKey")
    protected_data: str = element("ProtectedData")
    authentication_tag: str = element("AuthenticationTag")


class EncryptedMasterKey(Node):
    """A master key that is encrypted for the DCO, and the devices that hold it (Table 11.3)."""

    encrypted_key: str | None = element("EncryptedKey", default=None)
    device_ids: tuple[Eui64, ...] = element("DeviceID")


class SuaKeyDetails(Node):
    """A device's Single Use Authorisation key, encrypted for the DCO, with its public details (Table 11.3B)."""

    encrypted_key: str = element("EncryptedSUAKey", default="")
    device_type: str = element("DeviceType", default="")
    public_key: str = element("PublicKey", default="")
    serial_number: str = element("SerialNumber", default="")


class MasterKeyInformation(Node):
    """The part of a home's MEF entry that is for the DCO: its master keys or its SUA keys."""

    key_identifier: str = element("X509SKI")
    master_keys: tuple[EncryptedMasterKey, ...] = element("EncryptedMasterKey", default=())
    sua_keys: tuple[SuaKeyDetails, ...] = element("SUAKeyDetails", default=())


class EncryptedEntry(Node, tag=ENTRY):
    """One home's entry in an MEF, with a part for the S1SP and a part for the DCO."""

    chf: Eui64 = element("CHFIdentifier")
    for_s1sp: EncryptedGroupInformation | None = element("EncryptedS1SPGroupInformation", default=None)
    for_dco: MasterKeyInformation | None = element("MasterKeyInformation", default=None)

    @property
    def master_keys(self) -> tuple[EncryptedMasterKey, ...]:
        return self.for_dco.master_keys if self.for_dco else ()

    @property
    def sua_keys(self) -> tuple[SuaKeyDetails, ...]:
        return self.for_dco.sua_keys if self.for_dco else ()


class AssociationKeys(Node):
    """The keys of one DLMS association. They are in hex, except the wrapped one, which Table 11.4 puts in Base64."""

    authentication_key: str | None = element("AuthenticationKey", default=None, repr=False)
    encryption_key: str | None = element("EncryptionKey", default=None, repr=False)
    prepayment_key: str | None = element("PrepaymentKey", default=None, repr=False)
    wrapped_prepayment_key: str | None = element("WrappedPrepaymentKey", default=None, repr=False)
    prepayment_wrapper_key: str | None = element("PrepaymentWrapperKey", default=None, repr=False)

    def has(self, *names: str) -> bool:
        """Return whether all the keys of these names are "present and populated validly"."""
        patterns = {"wrapped_prepayment_key": "[A-Za-z0-9+/]{32}"}
        return all(re.fullmatch(patterns.get(name, "[0-9A-Fa-f]{32}"), getattr(self, name) or "") for name in names)


NO_KEYS = AssociationKeys()


class DeviceKeys(Node):
    """One device's keys, for each of its associations."""

    data_collection: AssociationKeys = element("DataCollectionAssociation", default=NO_KEYS)
    extended_data_collection: AssociationKeys = element("ExtendedDataCollectionAssociation", default=NO_KEYS)
    management: AssociationKeys = element("ManagementAssociation", default=NO_KEYS)
    firmware: AssociationKeys = element("FirmwareAssociation", default=NO_KEYS)

    def of(self, association: Association) -> AssociationKeys:
        keys: AssociationKeys = getattr(self, association.name.lower())
        return keys


class GroupInformation(Node, tag="DecryptedS1SPGroupInformation"):
    """The S1SP's part of an MEF entry once it has been decrypted: the keys of each device."""

    chf: DeviceKeys = element("CHFDetails", default=DeviceKeys())
    gpf: DeviceKeys = element("GPFDetails", default=DeviceKeys())
    esme: DeviceKeys = element("ESMEDetails", default=DeviceKeys())
    gsme: DeviceKeys = element("GSMEDetails", default=DeviceKeys())

    def of(self, device: DeviceType) -> DeviceKeys:
        keys: DeviceKeys = getattr(self, device.lower())
        return keys


class HubCertificate(Node):
    """The certificate with which a hub identifies itself in TLS."""

    device_certificate: str | None = element("DeviceCertificate", default=None)


class TlsGroupInformation(Node, tag="DecryptedS1SPDPGroupInformation"):
    """The S1SP's decrypted part of an MEF entry, where the hub uses TLS: its certificate and the meters' keys."""

    chf: HubCertificate = element("CHFDetails", default=HubCertificate())
    esme: AssociationKeys = element("ESMEDetails", default=NO_KEYS)
    gsme: AssociationKeys = element("GSMEDetails", default=NO_KEYS)
