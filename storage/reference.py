"""Reference data: product lists, parties, Registration Data, certificates and published keys."""

import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from pydantic import BaseModel
from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from domain.devices import DeviceModel
from domain.errors import InputError
from domain.groups import GroupId
from domain.identifiers import CertificateId, supply_point_key
from domain.parties import Role
from domain.pieces import pieces
from schemas.migration_files.installation import Smets1Installation
from schemas.user_files.profiles import BUILT_IN, Profile
from schemas.user_files.reference import (
    BarredDevice,
    CertifiedProduct,
    DistributorCertificates,
    EligibleProduct,
    GroupProduct,
    PartyId,
    S1spThreshold,
    Threshold,
    TransportKeyPeriod,
)
from security.certificates import Certificate, Repository
from storage.database import Database
from storage.state_folder import StateFolder, write_whole
from storage.stored_names import stored_name
from storage.tables.reference import Base, Item, RegistrationRow
from storage.transport_keys import TransportKeys

M = TypeVar("M", bound=BaseModel)

_LOAD = "load"
_REGISTRATIONS = (
    select(RegistrationRow.__table__)
    .where(RegistrationRow.supply_point.in_(bindparam("keys")))
    .order_by(RegistrationRow.effective_from)
)
CERTIFICATE, REVOCATION_LIST, REVOKED, PUBLISHED, IKI = "certificate", "revocation list", "revoked", "published", "iki"

S1SP_TRANSPORT, DCO_TRANSPORT, DCO_PACKAGES, S1SP_TLS = "s1sp-transport", "dco-transport", "dco-packages", "s1sp-tls"
"""The names under which keys are published (TMAD 5.1)."""


def transport_name(holder: str) -> str:
    """Return the name under which an S1SP's or the DCO's transport key is published.

    The names of its dated keys begin with this.
    """
    return f"{holder}-transport"


def tls_name(s1sp: str) -> str:
    return f"{s1sp}-tls"


class Lists:
    """The short lists, as one load left them."""

    def __init__(self, items: Mapping[str, Mapping[str, bytes]], role_codes: Mapping[Role, int]) -> None:
        self._items = items
        self._role_codes = role_codes
        self._transport_keys: dict[str, TransportKeys] = {}

    def _rows(self, model: type[M]) -> list[M]:
        return [model.model_validate_json(each) for each in self._items[stored_name(model)].values()]

    @cached_property
    def repository(self) -> Repository:
        return Repository(
            (Certificate(x509.load_der_x509_certificate(der)) for der in self._items[CERTIFICATE].values()),
            map(x509.load_der_x509_crl, self._items[REVOCATION_LIST].values()),
            self._role_codes,
            map(CertificateId.model_validate_json, self._items[REVOKED].values()),
        )

    @cached_property
    def certified(self) -> dict[DeviceModel, str]:
        """Return the SMETS version of each model on the Central Products List."""
        return {row.device_model: row.smets_version for row in self._rows(CertifiedProduct)}

    @cached_property
    def image_hashes(self) -> dict[DeviceModel, str]:
        return {row.device_model: row.image_hash for row in self._rows(CertifiedProduct) if row.image_hash}

    @cached_property
    def group_models(self) -> set[tuple[GroupId, DeviceModel]]:
        return {(row.group, row.device_model) for row in self._rows(GroupProduct)}

    @cached_property
    def eligible(self) -> set[tuple[GroupId, frozenset[DeviceModel]]]:
        """Return each group's combinations of models that are eligible for some SMSO and some kind of home.

        An MCF does not say which SMSO or kind it has.
        """
        return {(group, models) for group, models, *_ in self._eligible_entries}

    def is_eligible(self, group: GroupId, models: frozenset[DeviceModel], smso: str, meters: str) -> bool:
        """Return whether this combination of models is eligible for the group, the SMSO and the kind of home.

        `meters` is "active", "dormant" or "mixed" (TMAD 3.6).
        """
        fitting = ((group, models, whose, which) for whose in ("", smso) for which in ("either", meters))
        return not self._eligible_entries.isdisjoint(fitting)

    @cached_property
    def _eligible_entries(self) -> set[tuple[GroupId, frozenset[DeviceModel], str, str]]:
        entries = defaultdict(set)
        for row in self._rows(EligibleProduct):
            entries[row.group, row.entry, row.smso, row.meters].add(row.device_model)
        return {(group, frozenset(models), smso, meters) for (group, _, smso, meters), models in entries.items()}

    @cached_property
    def parties(self) -> dict[str, PartyId]:
        return {row.user_id: row for row in self._rows(PartyId)}

    @cached_property
    def by_signifier(self) -> dict[str, PartyId]:
        """Return the row of each party's first User ID, by its Signifier."""
        return {party.signifier: party for party in reversed(self.parties.values())}

    @cached_property
    def thresholds(self) -> dict[tuple[str, str], Threshold]:
        return {(row.user_id, row.variant): row for row in self._rows(Threshold)}

    @cached_property
    def s1sp_thresholds(self) -> dict[str, S1spThreshold]:
        return {row.variant: row for row in self._rows(S1spThreshold)}

    @cached_property
    def commissioning_party_ids(self) -> set[str | None]:
        role, repository = Role.COMMISSIONING_PARTY_XML_SIGNING, self.repository
        return {each.entity for each in repository.certificates if repository.role_of(each) is role}

    @cached_property
    def distributor_certificates(self) -> dict[str, DistributorCertificates]:
        return {row.signifier: row for row in self._rows(DistributorCertificates)}

    def are_affiliates(self, one: str | None, other: str | None) -> bool:
        first, second = self.by_signifier.get(one or ""), self.by_signifier.get(other or "")
        return bool(first and second and first.affiliation and first.affiliation == second.affiliation)

    def officers(self, signifier: str) -> list[Certificate]:
        """Return a supplier's IKI certificates."""
        pem = self._items[IKI].get(signifier)
        return [Certificate(each) for each in x509.load_pem_x509_certificates(pem)] if pem else []

    @cached_property
    def barred(self) -> dict[str, str]:
        """Return the reason why each barred device is barred, by its ID."""
        return {row.device_id: row.reason for row in self._rows(BarredDevice)}

    @cached_property
    def dsp_id(self) -> str:
        """Return the DSP's ID, which is the Business Target ID of a request for no device (TMAD Table 8.7.4)."""
        for each in self.repository.certificates:
            if each.entity and self.repository.role_of(each) is Role.DSP_XML_SIGN:
                return each.entity
        raise InputError("The reference data has no certificate of the DSP. Load it with `smets1 reference load`.")

    def party_of(self, certificate: CertificateId) -> PartyId | None:
        """Return the party whose User ID is the certificate's Entity Identifier, if there is one."""
        found = self.repository.find(certificate)
        return self.parties.get(found.entity or "") if found else None

    def supplier_parties(self, site: Smets1Installation) -> set[str | None]:
        """Return the parties that a home's Supplier Certificate IDs name, as step 5.9.10 counts them.

        None stands for the Null Certificate ID.
        """
        parties: set[str | None] = set()
        for device in (site.esme, site.gpf, site.gsme) if site.gsme else (site.esme,):
            for certificate in device.certificates[:2]:
                party = self.party_of(certificate)
                parties.add(None if certificate.is_null else party.signifier if party else f"unknown {certificate}")
        return parties

    def suppliers_of(self, sites: Iterable[Smets1Installation]) -> list[str]:
        """Return the Signifiers of the Supplier Parties that these homes identify."""
        pairs = {meter.supplier_certificates for site in sites for meter in (site.esme, site.gsme) if meter}
        parties = (self.party_of(pair[0]) for pair in pairs if pair)
        return sorted({party.signifier for party in parties if party and party.role == "supplier"})

    def published(self, name: str) -> bytes:
        if name not in self._items[PUBLISHED]:
            raise InputError(f"The reference data has no published/{name}.pem. Load it with `smets1 reference load`.")
        return self._items[PUBLISHED][name]

    def rsa_key(self, name: str) -> rsa.RSAPublicKey:
        if isinstance(key := load_pem_public_key(self.published(name)), rsa.RSAPublicKey):
            return key
        raise InputError(f"The reference data's published/{name}.pem must be an RSA key. Load it again.")

    @cached_property
    def profiles(self) -> list[Profile]:
        return self._rows(Profile)

    def profile_for(self, models: Iterable[DeviceModel]) -> Profile:
        """Return the profile of the first of these models that has one, or else the built-in profile.

        One for its firmware comes before one for any firmware.
        """
        for model in models:
            fitting = [(bool(each.firmware), p) for p in self.profiles for each in p.models if each.fits(model)]
            if fitting:
                return max(fitting, key=lambda each: each[0])[1]
        return BUILT_IN

    def transport_keys(self, holder: str) -> TransportKeys:
        """Return a holder's published transport keys, and the dates on which each may be used.

        The key that is named just as its holder is has no dates, unless the list gives it some.
        """
        if holder not in self._transport_keys:
            periods = [each for each in self._rows(TransportKeyPeriod) if each.key.startswith(holder)]
            if not periods or (holder in self._items[PUBLISHED] and all(each.key != holder for each in periods)):
                periods.append(TransportKeyPeriod(key=holder, first_day=date.min, last_day=date.max))
            keys = {each.key: self.rsa_key(each.key) for each in periods}
            self._transport_keys[holder] = TransportKeys(holder, keys, periods)
        return self._transport_keys[holder]

    def elliptic_key(self, name: str) -> ec.EllipticCurvePublicKey:
        if isinstance(key := load_pem_public_key(self.published(name)), ec.EllipticCurvePublicKey):
            return key
        raise InputError(f"The reference data's published/{name}.pem must be a P-256 key. Load it again.")


class Registered(NamedTuple):
    """A supply point's supplier and network operator, from one day until its next registration."""

    supply_point: str
    effective_from: date
    supplier: str
    network_operator: str


@dataclass(frozen=True)
class Registrations:
    """Registration Data for some supply points."""

    rows: Mapping[str, list[Registered]]

    def on(self, mpxn: str | None, day: date) -> Registered | None:
        """Return the supply point's registration that holds on that day, if any."""
        return next((row for row in reversed(self._history(mpxn)) if row.effective_from <= day), None)

    def during(self, mpxn: str | None, first: date, last: date) -> list[Registered]:
        """Return each registration that holds on a day from `first` to `last`.

        Return none at all if there is a day that has none.
        """
        opening = self.on(mpxn, first)
        later = (row for row in self._history(mpxn) if first < row.effective_from <= last)
        return [opening, *later] if opening else []

    def supplier_changes(self, mpxn: str | None, after: date, until: date) -> bool:
        current = self.on(mpxn, after)
        coming = (row for row in self._history(mpxn) if after < row.effective_from <= until)
        return any(current is None or row.supplier != current.supplier for row in coming)

    def _history(self, mpxn: str | None) -> list[Registered]:
        return self.rows.get(supply_point_key(mpxn or ""), [])


class Reference:
    """The reference database, with a cache of its short lists and of recent Registration Data."""

    def __init__(self, home: StateFolder) -> None:
        self.database = Database(
            home.reference_database, "reference", [Base.metadata], home.settings.database_of("reference")
        )
        self._role_codes = home.settings.role_codes
        self._stamp = home.reference_database.with_suffix(".db-loaded")
        self._lock = threading.Lock()
        self._recent = lru_cache(256)(self._look_up)
        self._cached: tuple[bytes | None, Lists] | None = None
        self._looked: object = None

    def lists(self) -> Lists:
        """Return the short lists as the latest load left them.

        They are cached, as nearly every call asks. A load on this machine shows at once, by a file, and any other
        within a second.
        """
        moment = self._loaded_here(), int(time.monotonic())
        if self._cached and self._looked == moment:
            return self._cached[1]
        with self._lock:
            if self._cached is None or self._looked != moment:
                with self.database.read() as session:
                    load = session.scalar(select(Item.content).where(Item.kind == _LOAD))
                    if self._cached is None or self._cached[0] != load:
                        items: dict[str, dict[str, bytes]] = defaultdict(dict)
                        for item in session.scalars(select(Item).order_by(Item.key)):
                            items[item.kind][item.key] = item.content
                        self._cached = load, Lists(items, self._role_codes)
                self._looked = moment
            return self._cached[1]

    def _loaded_here(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._stamp)  # noqa: PTH116
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns

    @contextmanager
    def loading(self) -> Iterator[Session]:
        """Yield a session in which to load reference data, and then mark the load so that caches refresh."""
        with self.database.write() as session:
            yield session
            session.merge(Item(kind=_LOAD, key="", content=os.urandom(16)))
        write_whole(self._stamp, b"")

    def registrations(self, mpxns: Iterable[str | None]) -> Registrations:
        """Return the Registration Data for these supply points.

        One home's requests ask about it many times over, so the last few answers are kept until the next load.
        """
        keys = tuple(sorted({supply_point_key(mpxn) for mpxn in mpxns if mpxn}))
        return self._recent(keys, self.lists()) if len(keys) <= 2 else self._look_up(keys)

    def _look_up(self, keys: Sequence[str], _load: Lists | None = None) -> Registrations:
        rows = defaultdict(list)
        with self.database.read() as session:
            for some in pieces(keys, 5000):
                for row in session.connection().execute(_REGISTRATIONS, {"keys": some}):
                    rows[row.supply_point].append(Registered(*row))
        return Registrations(rows)
