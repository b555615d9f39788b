"""Giving a world what SMETS2+ needs, when its first home is to have it. A world of any release can be equipped."""

from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from cryptography import x509
from cryptography.x509.oid import NameOID

from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType
from domain.parties import BROKER_AGREEMENT_KEY, Party, Role
from sandbox.smets2.keys import agreement_key_of
from sandbox.world.bootstrap import outside_keys
from sandbox.world.catalogue import PARTY_IDS
from sandbox.world.firmware import have_listed
from sandbox.world.pki import identity_pem
from sandbox.world.world import World
from security.key_files import write_key
from security.signatures import Signer
from storage.reference_files import load_reference
from storage.state_folder import StateFolder, write_whole

CSP, RECOVERY, DEVICE_AUTHORITY = "csp", "recovery", "device-smki"
"""The names of three holders of keys, none of which is a party."""
_CSP_ID, _RECOVERY_ID = "02-00-00-00-00-00-00-11", "02-00-00-00-00-00-00-12"
_VERSION = "SMETS V4.2"


def model_of(kind: DeviceType) -> DeviceModel:
    number = list(DeviceType).index(DeviceType.CHF if kind is DeviceType.GPF else kind) + 1
    return DeviceModel(device_type=kind, manufacturer="F200", model=f"{number:04X}0200", firmware="00040200")


def equip(world: World, now: datetime) -> None:
    """Make the keys, certificates and product entries that SMETS2+ needs, unless the world has them.

    The file that marks it as done is written last, so that if this is cut short it is all done again.
    """
    mark = world.home.path / "sandbox" / ".has-smets2"
    if not mark.exists():
        _publish(world.home, _make_keys(world, now))
        have_listed(world, {model_of(kind): _VERSION for kind in CERTIFIED_TYPES}, {})
        write_whole(mark, b"")


def _make_keys(world: World, now: datetime) -> dict[Path, Signer]:
    home, smki, broker = world.home, world.smki, Role.ACCESS_CONTROL_BROKER
    dsp, cos = home.keys(Party.DSP).path, home.keys(Party.COS_PARTY).path
    role = x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, f"{smki.role_codes[Role.ISSUING_AUTHORITY]:02X}")
    authority = smki.with_issuer(x509.Name([role, x509.NameAttribute(NameOID.COMMON_NAME, "D1")]), now).issuer
    made = {
        dsp / f"{broker}.pem": smki.issue(PARTY_IDS[Party.DSP], broker, now),
        dsp / f"{BROKER_AGREEMENT_KEY}.pem": smki.issue(PARTY_IDS[Party.DSP], broker, now, "key_agreement"),
        cos / f"{Role.TRANSITIONAL_COS}.pem": smki.issue(PARTY_IDS[Party.COS_PARTY], Role.TRANSITIONAL_COS, now),
        outside_keys(home, CSP).path / f"{Role.WAN_PROVIDER}.pem": smki.issue(_CSP_ID, Role.WAN_PROVIDER, now),
        outside_keys(home, RECOVERY).path / f"{Role.RECOVERY}.pem": smki.issue(_RECOVERY_ID, Role.RECOVERY, now),
        outside_keys(home, DEVICE_AUTHORITY).path / f"{Role.ISSUING_AUTHORITY}.pem": authority,
    }
    for user in world.reference.lists().parties.values():
        if path := agreement_key_of(home, user.user_id):
            its_role = Role.SUPPLIER if user.role == "supplier" else Role.NETWORK_OPERATOR
            made[path] = smki.issue(user.user_id, its_role, now, "key_agreement")
    for path, signer in made.items():
        write_key(path, identity_pem(signer))
    return made


def _publish(home: StateFolder, made: dict[Path, Signer]) -> None:
    """Add the new keys' certificates to the reference data. Only they are loaded, so no list is replaced."""
    content = b"".join(each.certificate.pem for each in made.values())
    with TemporaryDirectory() as scratch:
        for folder in (Path(scratch), home.path / "reference"):
            write_whole(folder / "certificates" / "smets2.pem", content)
        load_reference(home, Path(scratch))
