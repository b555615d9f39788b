"""The checks that each of a party's keys is there, is the one that the others know it by, and is in date."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from sqlalchemy import select

from activities.s1sp.session.keyring import unseal
from domain.errors import InputError
from domain.groups import GroupId
from domain.parties import BROKER_AGREEMENT_KEY, FILE_SIGNERS, MESSAGE_SIGNERS, Party, Role, party_of
from operations.doctor.databases import reading
from operations.doctor.findings import DoctorCheck, Finding
from operations.doctor.transport import check_transport_keys
from security.certificates import CertificateError
from security.custody import PACKAGE_KEY, STORAGE_KEY, SUA_KEY, TLS_KEY, TRANSPORT_KEY
from security.encryption import DecryptionError
from security.vault import KeyNotHere
from storage.reference import DCO_PACKAGES, Lists, tls_name, transport_name
from storage.state_folder import StateFolder
from storage.tables.s1sp import HomeKeys

_SIGNERS = sorted({*FILE_SIGNERS.values(), *MESSAGE_SIGNERS.items()})
_OUTLIVE_DECOMMISSIONING = (Role.S1SP_XML_SIGNING, Role.DSP_XML_SIGN, Role.ACCESS_CONTROL_BROKER, Role.TRANSITIONAL_COS)
_RESTORE = "Restore it. docs/keys.md lists each party's keys."
_RENEW = "Replace it, and load the new certificate with `smets1 reference load DIR`."


class KeyChecks:
    """The checks of one party's keys.

    `lists` is None if the reference data cannot be read, which another check reports. The keys are then not compared
    with it.
    """

    def __init__(self, home: StateFolder, party: str, lists: Lists | None, now: datetime) -> None:
        self._home, self._name, self._lists, self._now = home, party, lists, now
        self._party = party_of(party)

    def run(self) -> list[Finding]:
        return [self._run_one(file, look) for file, look in self._looks().items()]

    def _looks(self) -> dict[str, Callable[[DoctorCheck], Finding]]:
        looks: dict[str, Callable[[DoctorCheck], Finding]] = {
            f"{role}.pem": partial(self._signing, role) for party, role in _SIGNERS if party is self._party
        }
        if self._party is Party.COS_PARTY and self._party not in self._home.unneeded_parties:
            looks[f"{Role.TRANSITIONAL_COS}.pem"] = partial(self._signing, Role.TRANSITIONAL_COS)
        if self._party is Party.DSP and Party.COS_PARTY not in self._home.unneeded_parties:
            looks[f"{Role.ACCESS_CONTROL_BROKER}.pem"] = partial(self._signing, Role.ACCESS_CONTROL_BROKER)
            looks[f"{BROKER_AGREEMENT_KEY}.pem"] = self._broker_agreement
        if self._party is Party.S1SP:
            looks[TRANSPORT_KEY] = self._transport
            looks[TLS_KEY] = self._tls
            looks[STORAGE_KEY] = self._storage
        if self._party is Party.DCO:
            looks[TRANSPORT_KEY] = self._transport
            looks[f"{PACKAGE_KEY}.pem"] = self._packages
            looks[f"{SUA_KEY}.pem"] = self._sua
            looks[STORAGE_KEY] = self._storage
        if self._party is Party.DCO and self._home.settings.pkcs11:
            looks["master keys"] = self._master_keys
        for path in sorted(self._home.keys(self._name).path.glob("transport-*.pem")):
            looks[path.name] = lambda check: check.ok(f"It is there. The check of {TRANSPORT_KEY} has its dates.")
        return looks

    def _run_one(self, file: str, look: Callable[[DoctorCheck], Finding]) -> Finding:
        check = DoctorCheck("keys", f"{self._name}/{file}")
        return check.guarded(lambda: self._look_at(file, look, check), _RESTORE)

    def _look_at(self, file: str, look: Callable[[DoctorCheck], Finding], check: DoctorCheck) -> Finding:
        try:
            finding = look(check)
        except InputError as error:
            return check.fault(check.refusal(error).detail, _RESTORE)
        path = self._home.keys(self._name).path / file
        if finding.status == "ok" and path.exists() and path.stat().st_mode & 0o077:
            return check.warning("Other users can read it.", f"Run `chmod 600 {path}`.")
        return finding

    def _signing(self, role: Role, check: DoctorCheck) -> Finding:
        keys = self._home.keys(self._name)
        if self._home.is_decommissioned and role not in _OUTLIVE_DECOMMISSIONING:
            return check.ok("It has been decommissioned.")
        signer = keys.signer(role)
        if signer.key.public_key() != signer.certificate.x509.public_key():
            return check.fault("The private key is not that of the certificate.", _RESTORE)
        chain = [signer.certificate]
        if self._lists:
            repository = self._lists.repository
            try:
                repository.confirm_validity(signer.certificate, self._now)
                repository.get(signer.certificate.id)
            except CertificateError as error:
                remedy = "Renew what is wrong, and load it with `smets1 reference load DIR`."
                return check.fault(f"Other parties refuse it: {error}.", remedy)
            if repository.role_of(signer.certificate) is not role:
                return check.fault(f"Its certificate's role is not {role}.", "Replace it, or correct role_codes.")
            chain = repository.chain(signer.certificate)
        end = min(each.x509.not_valid_after_utc for each in chain)
        return check.expiry("Its certificate", end, self._now, _RENEW)

    def _broker_agreement(self, check: DoctorCheck) -> Finding:
        """Check the Access Control Broker's key agreement key, without which no SMETS2+ device can be sent anything."""
        keys = self._home.keys(self._name)
        key, certificate = keys.elliptic_key(BROKER_AGREEMENT_KEY), keys.certificate(BROKER_AGREEMENT_KEY)
        if key.public_key() != certificate.x509.public_key():
            return check.fault("The private key is not that of the certificate.", _RESTORE)
        if "key_agreement" not in certificate.usage:
            return check.fault("Its certificate is not for key agreement.", _RESTORE)
        return check.expiry("Its certificate", certificate.x509.not_valid_after_utc, self._now, _RENEW)

    def _transport(self, check: DoctorCheck) -> Finding:
        held = self._home.keys(self._name).decrypter.identifiers
        if self._lists is None:
            return check.ok("It is there.")
        is_dco, policy = self._party is Party.DCO, self._home.settings.policy
        groups = [each for each in GroupId if is_dco or policy.s1sp_for(each) == self._name]
        published = self._lists.transport_keys(transport_name(self._name))
        return check_transport_keys(check, published, held, groups, self._now.date(), needs_old_keys=is_dco)

    def _packages(self, check: DoctorCheck) -> Finding:
        ours = self._home.keys(self._name).elliptic_key(PACKAGE_KEY).public_key()
        if not self._is_published(DCO_PACKAGES, ours, load_pem_public_key):
            return _not_published(check, DCO_PACKAGES)
        return check.ok("It is there.")

    def _sua(self, check: DoctorCheck) -> Finding:
        self._home.keys(self._name).elliptic_key(SUA_KEY)
        return check.ok("It is there.")

    def _tls(self, check: DoctorCheck) -> Finding:
        path = self._home.keys(self._name).path / TLS_KEY
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(path, password="")
        except ssl.SSLError:
            return check.fault("It does not hold its certificate's private key.", _RESTORE)
        if not self._is_published(tls_name(self._name), certificate, x509.load_pem_x509_certificate):
            return _not_published(check, tls_name(self._name))
        return check.expiry("Its certificate", certificate.not_valid_after_utc, self._now, _RENEW)

    def _storage(self, check: DoctorCheck) -> Finding:
        vault = self._home.keys(self._name).vault
        try:
            unseal(self._a_sealed_row(), vault)
        except (DecryptionError, KeyNotHere):
            return check.fault("It is not the one that the database was sealed with.", _RESTORE)
        return check.ok(f"It is there. Key {vault.newest} seals.")

    def _master_keys(self, check: DoctorCheck) -> Finding:
        hardware = self._home.keys(self._name).hardware
        if hardware and not hardware.master_keys().receives_unseen:
            detail = "The module lacks RSA-OAEP with SHA-256, so a key from an MEF passes through the worker's memory."
            return check.warning(detail, "Use a module that has it, for real meters (TMAD 3.14A).")
        return check.ok("They are unwrapped inside the module.")

    def _is_published(self, name: str, ours: object, read: Callable[[bytes], object]) -> bool:
        if self._lists is None:
            return True
        try:
            return read(self._lists.published(name)) == ours
        except InputError:
            return False

    def _a_sealed_row(self) -> HomeKeys | None:
        """Return one of the S1SP's sealed keyrings to try the storage key on, or None.

        The DCO keeps nothing that it has sealed. A database that cannot be read is reported by another check.
        """
        if self._party is Party.S1SP:
            with suppress(InputError), reading(self._home, self._name) as session:
                if session:
                    return session.scalar(select(HomeKeys).where(HomeKeys.sealed.is_not(None)).limit(1))
        return None


def _not_published(check: DoctorCheck, name: str) -> Finding:
    remedy = "Restore the right key, or load this one's public half with `smets1 reference load DIR`."
    return check.fault(f"The reference data does not have it as published/{name}.pem.", remedy)
