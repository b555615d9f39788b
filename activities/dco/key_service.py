"""What the DCO does with keys when the S1SP asks (TMAD Tables A2, A6, B6, C5 and C6)."""

import hmac
from base64 import b64decode
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

from devices.protocols import sua
from devices.protocols.octets import ProtocolError
from domain.causes import Cause
from domain.identifiers import is_same_serial
from schemas.migration_files.credentials import MasterKeyInformation
from schemas.rpc import calls
from security.channel import Refused
from security.custody import PACKAGE_KEY, SUA_KEY, KeyFolder
from security.encryption import DecryptionError, encrypt_device_key, new_key
from security.master_keys import PROBE
from security.signatures import is_signed, sign_octets
from storage.reference import Reference, transport_name


@contextmanager
def _refusing() -> Iterator[None]:
    """Turn a failure to decrypt or read the details into a refusal."""
    try:
        yield
    except (DecryptionError, ProtocolError, ValueError) as error:
        raise Refused(f"the DCO cannot use these details: {error} ({Cause.UNUSABLE_DETAILS})") from error


@dataclass(frozen=True)
class KeyService:
    """The DCO's operations on master keys. The S1SP holds each master key only as a package that the DCO has sealed."""

    use: Callable[[calls.DcoRequest, datetime], MasterKeyInformation]
    """The function that gives a home's part of its MEF, or raises Refused (TMAD 5.20)."""
    keys: KeyFolder
    reference: Reference
    sua_lifetime: timedelta

    @_refusing()
    def process_master_key(self, request: calls.MasterKeyRequest, now: datetime) -> calls.MasterKeyPackage:
        """Return a master key as a sealed and signed package, if the DCO's own MEF has the same key."""
        information, given = self.use(request, now), request.encrypted.encrypted_key or ""
        key = self.keys.master_keys.receive(given)
        for held in information.master_keys:
            same_devices = set(held.device_ids) == set(request.encrypted.device_ids)
            if same_devices and (held.encrypted_key == given or self._is_same(key, held.encrypted_key or "")):
                return self._package(request.chf, held.device_ids, key)
        raise Refused("the DCO's MEF has no such EncryptedMasterKey")

    @_refusing()
    def wrap_key(self, request: calls.WrapRequest, now: datetime) -> calls.WrappedKey:
        """Wrap a key of the S1SP's under a device's master key, so that it can be sent to the device."""
        self.use(request, now)
        masters = self.keys.master_keys
        key, master = masters.receive(request.encrypted_key), open_package(self.keys, request.chf, request.package)
        return calls.WrappedKey(wrapped=masters.wrap_held(key, master))

    @_refusing()
    def new_master_key(self, request: calls.NewMasterKeyRequest, now: datetime) -> calls.NewMasterKey:
        """Make a new master key, or take the pending one, and wrap it under the device's master key from the MEF."""
        held = (each for each in self.use(request, now).master_keys if request.device_id in each.device_ids)
        if (current := next((each.encrypted_key for each in held), None)) is None:
            raise Refused(f"the DCO's MEF has no master key for {request.device_id}")
        masters = self.keys.master_keys
        package = request.successor or self._package(request.chf, (request.device_id,), masters.make())
        wrapped = masters.wrap_held(open_package(self.keys, request.chf, package), masters.receive(current))
        return calls.NewMasterKey(package=package, wrapped=wrapped)

    @_refusing()
    def new_association_keys(self, request: calls.PackageRequest, now: datetime) -> calls.NewAssociationKeys:
        """Make an association's two new keys, each wrapped for the device and encrypted for the S1SP."""
        self.use(request, now)
        master = open_package(self.keys, request.chf, request.package)
        published = self.reference.lists().transport_keys(transport_name(request.s1sp))
        s1sp = published.current(request.group, now.date())
        authentication, encryption = (
            calls.NewKey(wrapped=self.keys.master_keys.wrap(key, master), encrypted_key=encrypt_device_key(key, s1sp))
            for key in (new_key(), new_key())
        )
        return calls.NewAssociationKeys(authentication=authentication, encryption=encryption)

    @_refusing()
    def authorise_rotation(self, request: calls.RotationRequest, now: datetime) -> calls.Rotation:
        """Return an instruction to a DA meter to rotate its SUA key, authorised with the key that it has now."""
        of_type = (each for each in self.use(request, now).sua_keys if each.device_type == request.device_type)
        held = (each for each in of_type if is_same_serial(each.serial_number, request.serial))
        if (details := next(held, None)) is None:
            raise Refused(f"no DCO Viable Installation has the {request.device_type} with this serial number")
        ours = self.keys.elliptic_key(SUA_KEY)
        if (shown := request.current) is None:
            key = self.keys.decrypter.device_key(details.encrypted_key)
        elif is_signed(shown.public_key, shown.signature, sua.public_key(b64decode(details.public_key))):
            key = sua.agree(ours, shown.public_key, details.serial_number)
        else:
            raise Refused("the device's Public Key is not signed with the permanent key that is in the MEF")
        instruction = sua.Instruction.fresh(details.serial_number, sua.point(ours), now + self.sua_lifetime)
        return calls.Rotation(instruction=instruction.authorise(key), dco_public_key=instruction.dco_public_key)

    def reseal_package(self, request: calls.ResealRequest, now: datetime) -> calls.MasterKeyPackage:
        """Seal a package under the newest storage key. It shows the caller nothing, so it needs no home's details."""
        self.keys.vault.confirm_in_use(request.storage_key)
        master = self.keys.master_keys.renew(open_package(self.keys, request.chf, request.package))
        return self._package(request.chf, request.package.device_ids, master)

    def _is_same(self, master: bytes, encrypted: str) -> bool:
        """Return whether an encrypted key is this master key. An MEF that is made again encrypts its keys afresh."""
        masters = self.keys.master_keys
        return hmac.compare_digest(masters.wrap(PROBE, master), masters.wrap(PROBE, masters.receive(encrypted)))

    def _package(self, chf: str, device_ids: tuple[str, ...], key: bytes) -> calls.MasterKeyPackage:
        package = calls.MasterKeyPackage(
            device_ids=device_ids, sealed=self.keys.vault.seal(key, _label(chf, device_ids))
        )
        signature = sign_octets(package.signed_part, self.keys.elliptic_key(PACKAGE_KEY))
        return package.model_copy(update={"signature": signature})


def open_package(keys: KeyFolder, chf: str, package: calls.MasterKeyPackage) -> bytes:
    """Unseal a master key's package, and return the key's handle for `keys.master_keys`."""
    return keys.vault.open(package.sealed, _label(chf, package.device_ids))


def _label(chf: str, device_ids: tuple[str, ...]) -> str:
    return f"the master key of {' '.join(device_ids)} at {chf}"
