"""Which homes of a file set the S1SP will act for (TMAD 5.23, Table 5.25), and the keyring that each then gets."""

import ipaddress
import re
from base64 import b64decode
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cryptography import x509

from activities.s1sp.session.keyring import Credential, DeviceRecord, Keyring
from devices.protocols.ciphering import Keys
from domain.checks import FailedCheck, StepFailed
from domain.devices import APPENDIX_A_ASSOCIATIONS, Association, DeviceType
from domain.groups import GROUPS, Family, Group, GroupId
from domain.identifiers import MigrationHeader
from schemas.migration_files.credentials import (
    AssociationKeys,
    EncryptedEntry,
    GroupInformation,
    HubDetails,
    TlsGroupInformation,
)
from schemas.migration_files.installation import NAMESPACE, XSD, Smets1Installation
from schemas.rpc.calls import HanMember
from schemas.xml.parsing import XmlError, parse, validate
from security.encryption import Decrypter, DecryptionError

ESME, GSME = DeviceType.ESME, DeviceType.GSME

Information = GroupInformation | TlsGroupInformation


def decrypt(entry: EncryptedEntry, group: Group, decrypter: Decrypter) -> Information:
    """Decrypt the keys that an MEF has for the S1SP for one home (TMAD 5.23). Raises StepFailed.

    A home with nothing encrypted for the S1SP has no keys, and fails its own check later.
    """
    kind: type[Information] = TlsGroupInformation if group.family is Family.TLS else GroupInformation
    if entry.for_s1sp is None:
        return kind()
    try:
        root = parse(decrypter.group_information(entry.for_s1sp))
        validate(root, XSD)
        if root.tag != f"{{{NAMESPACE}}}{kind.__xml_tag__}":
            raise XmlError
        return kind.read(root)
    except DecryptionError as error:
        raise StepFailed("5.23(a)", f"the EncryptedS1SPGroupInformation of {entry.chf}: {error}") from error
    except XmlError:
        # The parser's own message could quote a key.
        raise StepFailed("5.23(b)", f"what is encrypted for {entry.chf} is not a valid {kind.__xml_tag__}") from None


@dataclass(frozen=True, kw_only=True)
class Entries:
    """One home's entries in the files of a set."""

    header: MigrationHeader
    group: GroupId
    site: Smets1Installation | None
    validated: bool
    hub: HubDetails
    encrypted: EncryptedEntry

    def failure_in_common_files(self) -> FailedCheck | None:
        """Return the failed check, if the home is not in the MCF or the MVF does not pass it."""
        if self.site is None:
            return FailedCheck(step="5.25.1.1", detail="the home is not in the MCF")
        if not self.validated:
            return FailedCheck(step="5.25.1.2", detail="the MVF does not pass the home")
        return None

    def keyring(self, decrypter: Decrypter) -> Keyring:
        """Make the home's keyring, or raise StepFailed at the first check of Table 5.25 that fails."""
        site, group = self.site, GROUPS[self.group]
        if failed := self.failure_in_common_files():
            raise StepFailed(failed.step, failed.detail)
        assert site
        _check_hub_details(self.hub, site, group)
        serials = self.hub.serial_numbers
        ring = Keyring(
            chf=site.chf.id,
            group=self.group,
            header=self.header,
            address=self.hub.ip_address or self.hub.imsi or "",
            port=_port(self.hub.port),
            hub=(site.chf, site.gpf),
            members=tuple(
                HanMember(id=each.id, device_type=kind, mpxn=each.mpxn) for kind, each in site.devices.items()
            ),
            encrypted_master_keys=self.encrypted.master_keys,
            devices={
                kind: DeviceRecord(id=device.id, model=device.model, serial=getattr(serials, kind.lower(), None))
                for kind, device in site.devices.items()
            },
        )
        if group.credentials_step:
            information = decrypt(self.encrypted, group, decrypter)
            if isinstance(information, GroupInformation):
                _add_dlms_keys(ring, information, group)
            else:
                _add_tls_keys(ring, information, group)
        return ring


def _port(text: str | None) -> int | None:
    return int(text) if text and re.fullmatch("[0-9]{1,5}", text) and 0 < int(text) < 2**16 else None


def _is_ip_address(text: str | None) -> bool:
    try:
        ipaddress.ip_address(text or "")
    except ValueError:
        return False
    return True


def _has_serial_numbers(hub: HubDetails, site: Smets1Installation, group: Group) -> bool:
    serials = hub.serial_numbers
    needs_gsme = site.gsme and group.checks_gsme_serial
    return bool(serials.chf and serials.esme and (serials.gsme or not needs_gsme))


HUB_DETAIL_CHECKS: Mapping[str, Callable[[HubDetails, Smets1Installation, Group], object]] = {
    "imsi": lambda hub, site, group: re.fullmatch("[0-9]{14,15}", hub.imsi or ""),
    "ip_address": lambda hub, site, group: _is_ip_address(hub.ip_address),
    "previous_apn": lambda hub, site, group: hub.previous_apn,
    "serial_numbers": _has_serial_numbers,
}
"""The checks on a hub's details in the MGF. A group's `group_file_needs` names those that apply to it."""


def _check_hub_details(hub: HubDetails, site: Smets1Installation, group: Group) -> None:
    """Check that the MGF has the details that this group needs (Tables 12.6, 14.7 and 15.6)."""
    for name in group.group_file_needs:
        if not HUB_DETAIL_CHECKS[name](hub, site, group):
            raise StepFailed(f"5.25.2.{group.group_file_step}", f"the MGF has no valid {name.replace('_', ' ')}")


def keys_in(keys: AssociationKeys) -> Keys | None:
    """Return an association's two keys as bytes, or None if the MEF lacks either."""
    if not keys.has("authentication_key", "encryption_key"):
        return None
    authentication, encryption = (bytes.fromhex(key or "") for key in (keys.authentication_key, keys.encryption_key))
    return Keys(authentication=authentication, encryption=encryption)


def _credential(keys: AssociationKeys, name: str, group: Group) -> Credential:
    if (active := keys_in(keys)) is None:
        raise StepFailed(f"5.25.3.{group.credentials_step}", f"the MEF lacks a key of {name}")
    return Credential(active=active)


def _add_prepayment_keys(ring: Keyring, kind: DeviceType, keys: AssociationKeys, required_by: str) -> None:
    if kind in ring.devices:
        if required_by and not keys.has("prepayment_key"):
            raise StepFailed(f"5.25.3.{required_by}", f"the MEF lacks the {kind}'s PrepaymentKey")
        ring.devices[kind].prepayment = keys.model_copy(update={"authentication_key": None, "encryption_key": None})


def _add_dlms_keys(ring: Keyring, information: GroupInformation, group: Group) -> None:
    """Put the MEF's keys in the keyring, and fail if one is missing (Tables 12.8, 13.10 and 14.9)."""
    for kind in (DeviceType.CHF, DeviceType.GPF, ESME):
        for association in APPENDIX_A_ASSOCIATIONS:
            keys, name = information.of(kind).of(association), f"the {kind}'s {association} association"
            ring.devices[kind].credentials[association] = _credential(keys, name, group)
    esme_step = group.credentials_step if group.prepayment_key_always else ""
    _add_prepayment_keys(ring, ESME, information.esme.management, esme_step)
    _add_prepayment_keys(ring, GSME, information.gsme.management, group.gas_credentials_step)


def _add_tls_keys(ring: Keyring, information: TlsGroupInformation, group: Group) -> None:
    """Put the MEF's keys and hub certificate in the keyring, and fail if one is missing (Table 15.8)."""
    try:
        ring.hub_certificate = b64decode(information.chf.device_certificate or "")
        x509.load_der_x509_certificate(ring.hub_certificate)
    except ValueError:
        raise StepFailed(f"5.25.3.{group.credentials_step}", "the MEF has no valid DeviceCertificate") from None
    ring.devices[ESME].credentials[Association.G] = _credential(information.esme, "the ESME's association G", group)
    _add_prepayment_keys(ring, ESME, information.esme, "")
    _add_prepayment_keys(ring, GSME, information.gsme, group.gas_credentials_step)
