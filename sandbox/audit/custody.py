"""Who really holds each key of a home, found from the devices and the key stores, and never from an outcome."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Literal

from sqlalchemy import select

from activities.dco.key_service import open_package
from activities.s1sp.session.keyring import Keyring, unseal
from devices.emulator.state import EmulatedDevice, EmulatedHome
from devices.protocols import sua
from devices.protocols.ciphering import wrap_key
from domain.devices import Association, DeviceType, Network
from domain.parties import Party
from schemas.rpc.calls import MasterKeyPackage
from security.custody import SUA_KEY
from security.master_keys import PROBE
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.dco import MefDetails
from storage.tables.s1sp import HomeKeys

Controller = Literal["smso", "dcc", "nobody"]


def critical_keys(device: EmulatedDevice) -> set[bytes]:
    """Return the keys that the device accepts for critical commands."""
    if device.secrets.sua:
        return {device.secrets.sua}
    associations = device.secrets.associations
    keys = associations.get(Association.MANAGEMENT) or associations[Association.G]
    return {keys.authentication, keys.encryption}


def smso_keys(home: EmulatedHome) -> set[bytes]:
    """Return every key that the SMSO holds for the home."""
    return {key for secrets in home.account.secrets.values() for key in secrets.all}


class KeyStores:
    """A view of each S1SP's secrets together with the DCO's, which no real party can have."""

    def __init__(self, home: StateFolder, stack: ExitStack) -> None:
        self._dco_keys = home.keys(Party.DCO)
        self._s1sps = {
            name: (home.keys(name), stack.enter_context(closing(open_database(home, name))))
            for name in home.settings.policy.s1sps
        }
        self._dco = stack.enter_context(closing(open_database(home, Party.DCO)))

    def keyring(self, chf: str) -> Keyring | None:
        return next(iter(self.keyrings(chf).values()), None)

    def keyrings(self, chf: str) -> dict[str, Keyring]:
        """Return the home's keyrings, by the name of the S1SP that has each."""
        rings = {}
        for name, (keys, database) in self._s1sps.items():
            with database.read() as session:
                if ring := unseal(session.get(HomeKeys, chf), keys.vault):
                    rings[name] = ring
        return rings

    def dcc_keys(self, home: EmulatedHome) -> set[bytes]:
        """Return every key for the home that an S1SP or the DCO holds or can work out."""
        return {*self._in_keyring(home), *self._with_dco(home)}

    def controller(self, home: EmulatedHome) -> Controller:
        """Return who can both reach the home and send its ESME critical commands."""
        needed = critical_keys(home.devices[DeviceType.ESME])
        trusts_smso = home.tls is not None and home.tls.operator_certificate == home.tls.smso_certificate
        if home.network is Network.SMSO:
            reachable = not home.account.locked_out and (home.tls is None or trusts_smso)
            return "smso" if reachable and needed <= smso_keys(home) else "nobody"
        reachable = not trusts_smso and (home.log.last_rung is None or home.answers_s1sp(home.log.last_rung))
        return "dcc" if reachable and needed <= self.dcc_keys(home) else "nobody"

    def _in_keyring(self, home: EmulatedHome) -> Iterator[bytes]:
        for device in (each for ring in self.keyrings(home.chf).values() for each in ring.devices.values()):
            for credential in device.credentials.values():
                for keys in filter(None, (credential.active, credential.pending)):
                    yield from (keys.authentication, keys.encryption)
            for package in filter(None, (device.master_key, device.pending_master_key)):
                yield self._key_in(package, home)

    def _key_in(self, package: MasterKeyPackage, home: EmulatedHome) -> bytes:
        """Return the master key in a package, found by comparing how it and each known key wrap a probe.

        A hardware module shows no master key. If no known key matches, the wrapped probe stands for it.
        """
        wrapped = self._dco_keys.master_keys.wrap(PROBE, open_package(self._dco_keys, home.chf, package))
        known = smso_keys(home).union(*(device.secrets.all for device in home.devices.values()))
        return next((key for key in known if wrap_key(PROBE, key) == wrapped), wrapped)

    def _with_dco(self, home: EmulatedHome) -> Iterator[bytes]:
        with self._dco.read() as session:
            held = [each for each in session.scalars(select(MefDetails.keys).where(MefDetails.chf == home.chf)) if each]
        for details in (each for information in held for each in information.sua_keys):
            yield self._dco_keys.decrypter.device_key(details.encrypted_key)
        for device in home.devices.values():
            if device.sua_public_key:
                yield sua.agree(self._dco_keys.elliptic_key(SUA_KEY), device.sua_public_key.public_key, device.serial)
