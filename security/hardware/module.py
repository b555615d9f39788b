"""One party's keys in a hardware module. Each is labelled `<party>/<name>`, where the name is that of its file."""

import os
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from cryptography.hazmat.primitives.serialization import load_der_public_key as load_public
from pkcs11 import Attribute, KeyType, MechanismFlag, ObjectClass
from pkcs11.util import ec as ec_objects
from pkcs11.util import rsa as rsa_objects

from domain.errors import InputError
from domain.settings import Pkcs11
from security.hardware.keys import ModuleCipher, ModuleEllipticKey, ModuleTransportKey
from security.hardware.master_keys import InModule
from security.hardware.token import Token
from security.key_files import NEXT, read_key
from security.storage_keys import number_in, storage_name
from security.vault import Cipher, KeyNotHere, StorageKeys

_WRAPPING = "-wrapping"
"""The suffix that names the wrapping key beside each storage key.

They are separate, as one key that could both wrap and decrypt would give master keys away.
"""
_STAYS = {Attribute.TOKEN: True, Attribute.PRIVATE: True, Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False}
_NO_USE = dict.fromkeys((Attribute.SIGN, Attribute.DECRYPT, Attribute.UNWRAP, Attribute.DERIVE), False)
_token = cache(Token)


def _new_id() -> bytes:
    return os.urandom(8)


def _public_half(found: Any) -> Any:
    encode = rsa_objects.encode_rsa_public_key if found.key_type is KeyType.RSA else ec_objects.encode_ec_public_key
    return load_public(encode(found))


class Module:
    """One party's `PrivateKeys` in a hardware module, with its storage keys and the DCO's master keys too."""

    def __init__(self, settings: Pkcs11, party: str, folder: Path) -> None:
        self._settings, self._party, self._folder = settings, party, folder
        self._wrapping_keys: dict[int, bytes] = {}

    @cached_property
    def token(self) -> Token:
        settings = self._settings
        pin = read_key(settings.pin_file).decode().strip() if settings.pin_file else settings.pin_of(self._party)
        return _token(str(settings.library), settings.token.replace("{party}", self._party), pin)

    def elliptic_key(self, name: str) -> ModuleEllipticKey:
        """Return the P-256 key of this name.

        For a role it is the one that matches the role's certificate, as a rotation leaves several with one label.
        """
        path, keys = self._folder / f"{name}.pem", self._elliptic_keys(name)
        if path.exists() and b"CERTIFICATE" in (content := read_key(path)):
            keys = [each for each in keys if each.public == x509.load_pem_x509_certificate(content).public_key()]
        if len(keys) != 1:
            raise self._lacks(name, "one P-256 key pair, and that of its certificate if it has one")
        return keys[0]

    def transport_key(self) -> ModuleTransportKey:
        if "transport" not in self._transport_keys:
            raise self._lacks("transport", "an RSA key pair")
        return self._transport_keys["transport"]

    def other_transport_keys(self) -> list[ModuleTransportKey]:
        return [key for name, key in sorted(self._transport_keys.items()) if name != "transport"]

    def master_keys(self) -> InModule:
        transport_keys = [*reversed(self.other_transport_keys()), self.transport_key()]
        return InModule(self.token, transport_keys, self._newest_wrapping_key)

    def storage_keys(self) -> StorageKeys:
        in_use, prepared, secrets = dict[int, Cipher](), dict[int, Cipher](), self._secret_keys()
        for name, identifier in secrets.items():
            if number := number_in(name.removeprefix(f"{NEXT}/")):
                (prepared if name.startswith(NEXT) else in_use)[number] = ModuleCipher(self.token, identifier)
        if not in_use:
            raise self._lacks("storage", "an AES key")
        wrapping = {number: secrets.get(storage_name(number) + _WRAPPING) for number in in_use}
        self._wrapping_keys = {number: identifier for number, identifier in wrapping.items() if identifier}
        return StorageKeys(in_use, prepared)

    def prepare_storage_key(self, number: int) -> None:
        self._make_wrapping_key(number)
        self._make_secret_key(f"{NEXT}/{storage_name(number)}", MechanismFlag.ENCRYPT | MechanismFlag.DECRYPT)

    def use_storage_key(self, number: int) -> None:
        identifier = self._secret_keys()[f"{NEXT}/{storage_name(number)}"]
        with self.token.session() as session:
            session.key(ObjectClass.SECRET_KEY, identifier)[Attribute.LABEL] = self._label(storage_name(number))

    def make_signing_key(self, name: str) -> ModuleEllipticKey:
        curve = {Attribute.EC_PARAMS: ec_objects.encode_named_curve_parameters("secp256r1")}
        with self.token.session() as session:
            public, _ = session.raw.create_domain_parameters(KeyType.EC, curve, local=True).generate_keypair(
                id=_new_id(),
                label=self._label(name),
                store=True,
                capabilities=MechanismFlag.SIGN | MechanismFlag.VERIFY,
                private_template=_STAYS,
            )
            return ModuleEllipticKey(self.token, public.id, _public_half(public))

    def take_private_key(self, name: str, key: ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey) -> None:
        """Import a private key and its public half into the module, unless they are there already."""
        if any(label == name and public == key.public_key() for label, _, public in self._pairs()):
            return
        der = key.private_bytes(Encoding.DER, PrivateFormat.TraditionalOpenSSL, NoEncryption())
        if isinstance(key, rsa.RSAPrivateKey):
            private = rsa_objects.decode_rsa_private_key(der)
            public = rsa_objects.decode_rsa_public_key(key.public_key().public_bytes(Encoding.DER, PublicFormat.PKCS1))
            uses = [Attribute.DECRYPT, Attribute.UNWRAP]
        else:
            private = ec_objects.decode_ec_private_key(der)
            information = key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
            public, uses = ec_objects.decode_ec_public_key(information), [Attribute.SIGN, Attribute.DERIVE]
        naming = {Attribute.ID: _new_id(), Attribute.LABEL: self._label(name), Attribute.TOKEN: True}
        with self.token.session() as session:
            session.raw.create_object(private | naming | _STAYS | _NO_USE | dict.fromkeys(uses, True))
            session.raw.create_object(public | naming)

    def take_storage_key(self, number: int, key: bytes) -> None:
        """Import a storage key and make its wrapping key, unless the module has one of that number already."""
        if storage_name(number) not in self._secret_keys():
            self._make_wrapping_key(number)
            kind = {Attribute.CLASS: ObjectClass.SECRET_KEY, Attribute.KEY_TYPE: KeyType.AES, Attribute.VALUE: key}
            naming = {Attribute.ID: _new_id(), Attribute.LABEL: self._label(storage_name(number))}
            uses = _NO_USE | {Attribute.ENCRYPT: True, Attribute.DECRYPT: True, Attribute.WRAP: False}
            with self.token.session() as session:
                session.raw.create_object(kind | naming | _STAYS | uses)

    def destroy(self, name: str) -> None:
        """Destroy every key pair of that name."""
        with self.token.session() as session:
            for each in [*session.find(ObjectClass.PRIVATE_KEY), *session.find(ObjectClass.PUBLIC_KEY)]:
                if each.label == self._label(name):
                    each.destroy()

    @cached_property
    def _transport_keys(self) -> dict[str, ModuleTransportKey]:
        return {
            name: ModuleTransportKey(self.token, identifier, public)
            for name, identifier, public in self._pairs()
            if name.partition("-")[0] == "transport" and isinstance(public, rsa.RSAPublicKey)
        }

    def _elliptic_keys(self, wanted: str) -> list[ModuleEllipticKey]:
        return [
            ModuleEllipticKey(self.token, identifier, public)
            for name, identifier, public in self._pairs()
            if name == wanted and isinstance(public, ec.EllipticCurvePublicKey)
        ]

    def _pairs(self) -> list[tuple[str, bytes, Any]]:
        """Return the name, the ID and the public key of each of this party's key pairs."""
        with self.token.session() as session:
            ours = (each for each in session.find(ObjectClass.PUBLIC_KEY) if each.label.startswith(self._label("")))
            return [(each.label.partition("/")[2], each.id, _public_half(each)) for each in ours]

    def _secret_keys(self) -> dict[str, bytes]:
        """Return the ID of each of this party's secret keys, by its name."""
        with self.token.session() as session:
            found = [(each[Attribute.LABEL], each.id) for each in session.find(ObjectClass.SECRET_KEY)]
        return {label.partition("/")[2]: identifier for label, identifier in found if label.startswith(self._label(""))}

    def _newest_wrapping_key(self) -> bytes:
        if not self._wrapping_keys:
            self.storage_keys()
        if not self._wrapping_keys:
            raise KeyNotHere(f"the hardware module has no key labelled {self._label('storage' + _WRAPPING)}")
        return self._wrapping_keys[max(self._wrapping_keys)]

    def _make_wrapping_key(self, number: int) -> None:
        if (name := storage_name(number) + _WRAPPING) not in self._secret_keys():
            self._make_secret_key(name, MechanismFlag.WRAP | MechanismFlag.UNWRAP)

    def _make_secret_key(self, name: str, uses: MechanismFlag) -> None:
        with self.token.session() as session:
            how = {"id": _new_id(), "label": self._label(name), "store": True, "capabilities": uses}
            session.raw.generate_key(KeyType.AES, 256, template=_STAYS, **how)

    def _label(self, name: str) -> str:
        return f"{self._party}/{name}"

    def _lacks(self, name: str, wanted: str) -> InputError:
        advice = "`smets1 keys import` puts a party's key files into it."
        return InputError(f"In the token {self.token.label}, the label {self._label(name)} must be {wanted}. {advice}")
