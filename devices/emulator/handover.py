"""The entries that the emulated SMSO puts in the MGF and the MEF (TMAD clause 11), mistakes included."""

from collections import defaultdict

from cryptography.hazmat.primitives.asymmetric import ec, rsa

from devices.emulator.state import EmulatedHome, Secrets
from devices.protocols import sua
from devices.protocols.ciphering import wrap_key
from domain.devices import APPENDIX_A_ASSOCIATIONS, Association, DeviceType
from domain.groups import GROUPS, Family
from schemas.migration_files.credentials import (
    AssociationKeys,
    DeviceKeys,
    EncryptedEntry,
    EncryptedMasterKey,
    GroupEntry,
    GroupInformation,
    HubCertificate,
    HubDetails,
    MasterKeyInformation,
    SerialNumbers,
    SuaKeyDetails,
    TlsGroupInformation,
)
from security.encryption import encrypt_device_key, encrypt_group_information, key_identifier, new_key, to_base64


def _serial(home: EmulatedHome, kind: DeviceType) -> str | None:
    device = home.devices.get(kind)
    if device is None:
        return None
    return f"X{device.serial[1:]}" if home.faults.wrong_serial is kind else device.serial


def group_entry(home: EmulatedHome) -> GroupEntry:
    """Return the home's entry for the MGF."""
    serials = {kind.lower(): _serial(home, kind) for kind in (DeviceType.CHF, DeviceType.ESME, DeviceType.GSME)}
    details = HubDetails(
        imsi=None if home.faults.missing_imsi else home.imsi,
        ip_address=home.ip_address if "ip_address" in GROUPS[home.group].group_file_needs or home.port else None,
        port=str(home.port) if home.port else None,
        previous_apn=f"{home.account.smso.lower()}.example",
        serial_numbers=SerialNumbers(**serials),
    )
    return GroupEntry(chf=home.chf, hub=details)


def encrypted_entry(home: EmulatedHome, s1sp: rsa.RSAPublicKey, dco: rsa.RSAPublicKey) -> EncryptedEntry:
    """Return the home's entry for the MEF, encrypted under the S1SP's and the DCO's transport keys."""
    family = GROUPS[home.group].family
    if family is Family.SUA:
        details = MasterKeyInformation(key_identifier=key_identifier(dco), sua_keys=_sua_keys(home, dco))
        return EncryptedEntry(chf=home.chf, for_dco=details)
    plaintext = (_tls_information(home) if family is Family.TLS else _dlms_information(home)).to_xml()
    assert isinstance(plaintext, bytes)
    return EncryptedEntry(
        chf=home.chf,
        for_s1sp=encrypt_group_information(plaintext, s1sp),
        for_dco=MasterKeyInformation(key_identifier=key_identifier(dco), master_keys=_master_keys(home, dco)),
    )


def _association_keys(home: EmulatedHome, kind: DeviceType, association: Association) -> AssociationKeys:
    secrets = home.account.secrets.get(kind, Secrets())
    values: dict[str, str] = {}
    if keys := secrets.associations.get(association):
        wrong = home.faults.wrong_key == f"{kind}/{association}"
        values["authentication_key"] = keys.authentication.hex()
        values["encryption_key"] = (new_key() if wrong else keys.encryption).hex()
    if secrets.prepayment and association in (Association.MANAGEMENT, Association.G):
        needs = GROUPS[home.group].prepayment_needs
        values["prepayment_key"] = secrets.prepayment.hex()
        if "wrapped_prepayment_key" in needs:
            master = secrets.master or home.account.secrets[DeviceType.GPF].master or b""
            values["wrapped_prepayment_key"] = to_base64(wrap_key(secrets.prepayment, master))
        if secrets.prepayment_wrapper:
            values["prepayment_wrapper_key"] = secrets.prepayment_wrapper.hex()
    return AssociationKeys(**values)


def _dlms_information(home: EmulatedHome) -> GroupInformation:
    def keys(kind: DeviceType) -> DeviceKeys:
        return DeviceKeys(
            **{each.name.lower(): _association_keys(home, kind, each) for each in APPENDIX_A_ASSOCIATIONS}
        )

    return GroupInformation(**{kind.lower(): keys(kind) for kind in home.account.secrets})


def _tls_information(home: EmulatedHome) -> TlsGroupInformation:
    assert home.tls
    return TlsGroupInformation(
        chf=HubCertificate(device_certificate=to_base64(home.tls.certificate)),
        esme=_association_keys(home, DeviceType.ESME, Association.G),
        gsme=_association_keys(home, DeviceType.GSME, Association.G),
    )


def _master_keys(home: EmulatedHome, dco: rsa.RSAPublicKey) -> tuple[EncryptedMasterKey, ...]:
    holders = defaultdict(list)
    for kind, secrets in home.account.secrets.items():
        if secrets.master:
            holders[new_key() if home.faults.wrong_master_key is kind else secrets.master].append(home.devices[kind].id)
    return tuple(
        EncryptedMasterKey(encrypted_key=encrypt_device_key(key, dco), device_ids=tuple(ids))
        for key, ids in holders.items()
    )


def _sua_keys(home: EmulatedHome, dco: rsa.RSAPublicKey) -> tuple[SuaKeyDetails, ...]:
    return tuple(
        SuaKeyDetails(
            encrypted_key=encrypt_device_key(new_key() if home.faults.wrong_master_key is kind else secrets.sua, dco),
            device_type=kind,
            public_key=to_base64(
                sua.point(ec.derive_private_key(int.from_bytes(home.devices[kind].permanent_key), ec.SECP256R1()))
            ),
            serial_number=_serial(home, kind) or "",
        )
        for kind, secrets in home.account.secrets.items()
        if secrets.sua
    )
