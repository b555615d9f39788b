"""Certificates that stand in for a user's own: the same serial numbers and issuer names, under the sandbox's root."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cache
from typing import NamedTuple

from cryptography import x509

from domain.identifiers import CertificateId, name_key
from domain.parties import Role
from sandbox.world.catalogue import DISTRIBUTOR
from sandbox.world.pki import Smki
from schemas.user_files.authorisation import Row
from schemas.user_files.row_reader import Problem, Slot
from security.certificates import Certificate

Key = tuple[int, frozenset[str]]
"""A certificate's serial number and issuer, in a form that is equal for any two spellings of its ID."""


class Purpose(NamedTuple):
    """A certificate's role and key usage. An SMKI certificate has one of each, so it suits only some columns."""

    is_supplier: bool
    is_critical: bool

    @classmethod
    def of(cls, slot: Slot) -> "Purpose":
        return cls(slot.is_supplier, "Non-Critical" not in slot)

    def __str__(self) -> str:
        holder = "supplier" if self.is_supplier else "network operator"
        kind = "critical" if self.is_critical else "non-critical"
        return f"a {holder}'s {kind} certificate"


class SubstituteCertificates:
    """The stand-in certificates that some rows need. Each gets the purpose that the rows most often give it."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._names: dict[Key, x509.Name] = {}
        uses: dict[Key, Counter[Purpose]] = defaultdict(Counter)
        for row in rows:
            for slot, certificate in _used_by(row):
                name = _as_name(certificate.issuer)
                if name and int(certificate.serial):
                    self._names.setdefault(certificate.key, name)
                    uses[certificate.key][Purpose.of(slot)] += 1
        self._purposes = {key: counts.most_common(1)[0][0] for key, counts in uses.items()}

    def __len__(self) -> int:
        return len(self._purposes)

    def problems(self, row: Row) -> Iterator[Problem]:
        """Yield each reason why the row's home will fail Table 5.10, as it would with real certificates."""
        for slot, certificate in _used_by(row):
            purpose = self._purposes.get(certificate.key)
            if _as_name(certificate.issuer) is None:
                message = 'No certificate can have this issuer name. Write it like "CN=Z1,OU=07".'
                yield Problem(line=row.line, field=slot.issuer_column, message=message)
            elif purpose is None:
                message = "No certificate has the serial number 0. Enter it again from its source."
                yield Problem(line=row.line, field=slot.serial_column, message=message)
            elif purpose != Purpose.of(slot):
                message = f"The file also gives it as {purpose}, and none can be both. Give each its own."
                yield Problem(line=row.line, field=slot.serial_column, message=message)

    def issue(self, smki: Smki, supplier_id: str, now: datetime) -> Iterator[Certificate]:
        """Issue and yield the certificates, with that of an issuing authority for each issuer name."""
        authorities: dict[x509.Name, Smki] = {}
        for key, purpose in self._purposes.items():
            name = self._names[key]
            if name not in authorities:
                authorities[name] = smki.with_issuer(name, now)
                yield authorities[name].issuer.certificate
            entity = supplier_id if purpose.is_supplier else DISTRIBUTOR.user_id
            role = Role.SUPPLIER if purpose.is_supplier else Role.NETWORK_OPERATOR
            usage = "digital_signature" if purpose.is_critical else "key_agreement"
            yield authorities[name].issue(entity, role, now, usage, serial=key[0]).certificate


def _used_by(row: Row) -> Iterator[tuple[Slot, CertificateId]]:
    """Yield the row's certificates that reach the MCF. One with no issuer name is refused before that."""
    for slot, certificate in row.certificates.items():
        supply_point = row.mprn if slot.is_gas else row.mpan
        if supply_point and certificate.issuer and not certificate.is_null:
            yield slot, certificate


@cache
def _as_name(issuer: str) -> x509.Name | None:
    """Parse an issuer name. Return None unless a certificate with that issuer would be found by this spelling."""
    try:
        name = x509.Name.from_rfc4514_string(issuer)
    except ValueError:
        return None
    return name if name_key(name.rfc4514_string()) == name_key(issuer) else None
