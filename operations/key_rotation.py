"""What `smets1 keys rotate` does to the keys that are on this machine."""

import time
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

from cryptography import x509

from domain.errors import InputError
from domain.model import Value
from domain.parties import FILE_SIGNERS, MESSAGE_SIGNERS, Party, Role, party_of
from security import rotation
from security.certificates import Certificate, CertificateError, Repository
from storage.reference import Reference
from storage.state_folder import StateFolder

_SIGNERS = sorted({*FILE_SIGNERS.values(), *MESSAGE_SIGNERS.items()})
_SEEN_BY_ALL_WITHIN = 2
"""The seconds to wait for every worker to see a new certificate. Each looks at the reference data once a second."""

Certify = Callable[[Sequence[x509.CertificateSigningRequest]], None]


class StorageKey(Value):
    """A party's new storage key, and whether it is in use yet."""

    party: str
    number: int
    in_use: bool


class SigningKey(Value):
    """A party's new signing key for one role: in use, or with the path of its certificate request."""

    party: str
    role: Role
    in_use: bool
    serial: str | None = None
    """The serial number of its certificate, once the reference data has one."""
    request: Path | None = None


def with_storage_keys(names: Sequence[str]) -> list[str]:
    """Return those of these parties that have storage keys: the S1SPs and the DCO."""
    return [each for each in names if party_of(each) in (Party.S1SP, Party.DCO)]


def rotate_storage_keys(home: StateFolder, names: Sequence[str], *, use: bool) -> list[StorageKey]:
    """Prepare a new storage key for each of these parties that has them, and with `use` start sealing under it."""
    numbers = {name: rotation.prepare_storage_key(home.keys(name)) for name in with_storage_keys(names)}
    for name, number in numbers.items() if use else ():
        home.keys(name).storage.use_storage_key(number)
    return [StorageKey(party=name, number=number, in_use=use) for name, number in numbers.items()]


def rotate_signing_keys(
    home: StateFolder, reference: Reference, names: Sequence[str], now: datetime, *, use: bool, certify: Certify | None
) -> list[SigningKey]:
    """Prepare a new key for each signing role of these parties, and with `use` switch to those that are certified.

    A key comes into use only when the other parties can find its certificate. A sandbox can `certify` at once.
    """
    roles = [(name, role) for name in names for party, role in _SIGNERS if party is party_of(name)]
    roles = [(name, role) for name, role in roles if (home.keys(name).path / f"{role}.pem").exists()]
    requests = {(name, role): rotation.prepare_signing_key(home.keys(name), role) for name, role in roles}
    if certify and use:
        certify([each for each in requests.values() if _certificate_for(each, reference.lists().repository) is None])
    repository = reference.lists().repository
    issued = {place: _certificate_for(request, repository) for place, request in requests.items()}
    ready = {place: certificate for place, certificate in issued.items() if certificate and use}
    for (name, role), certificate in ready.items():
        _confirm_it_will_do(certificate, home.keys(name).certificate(role), repository, now)
    time.sleep(_SEEN_BY_ALL_WITHIN if ready else 0)
    for (name, role), certificate in ready.items():
        rotation.use_signing_key(home.keys(name), role, certificate)
    return [
        SigningKey(
            party=name,
            role=role,
            in_use=(name, role) in ready,
            serial=found.id.serial if found else None,
            request=None if (name, role) in ready else rotation.request_path(home.keys(name), role),
        )
        for (name, role), found in issued.items()
    ]


def _certificate_for(request: x509.CertificateSigningRequest, repository: Repository) -> Certificate | None:
    found = (each for each in repository.certificates if each.x509.public_key() == request.public_key())
    return max(found, key=lambda each: each.x509.not_valid_before_utc, default=None)


def _confirm_it_will_do(new: Certificate, old: Certificate, repository: Repository, now: datetime) -> None:
    try:
        repository.confirm_validity(new, now)
        if (new.entity, new.role_code, new.usage) != (old.entity, old.role_code, old.usage):
            raise CertificateError(f"certificate {new.id} differs from the old one in its entity, role or key usage")
    except CertificateError as error:
        raise InputError(f"No signing key has changed, as {error}. Load a right one, and run this again.") from error
