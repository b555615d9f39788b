"""Decommissioning the Requesting Party, and with it the Commissioning Party (TMAD 7.7 to 7.13)."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from datetime import datetime

from sqlalchemy import ColumnElement, delete, func, select, true
from sqlalchemy.orm import DeclarativeBase

from activities.s1sp.session.keyring import unseal
from domain.errors import InputError
from domain.identifiers import CertificateId
from domain.model import Value
from domain.parties import Party, Role
from schemas.payloads.reconciliation import Described, Intake
from security.certificates import Repository
from storage.database import Database
from storage.journal import Journal
from storage.parties import open_database
from storage.reference import REVOKED, Reference
from storage.state_folder import StateFolder, sync_folder
from storage.tables import brakes, commissioning_party, dco, dsp, mail, s1sp, validator
from storage.tables import requesting_party as rp
from storage.tables.reference import Item

_KEYS: dict[Party, tuple[Role, ...]] = {
    Party.REQUESTING_PARTY: (Role.REQUESTING_PARTY_FILE_SIGNING,),
    Party.VALIDATOR: (Role.S1SP_MIGRATION_SIGNING,),
    Party.S1SP: (Role.S1SP_MIGRATION_SIGNING,),
    Party.COMMISSIONING_PARTY: (Role.COMMISSIONING_PARTY_FILE_SIGNING, Role.COMMISSIONING_PARTY_XML_SIGNING),
}
_MAIL = (mail.Outgoing, mail.Receipt, mail.StoredCounter, mail.HeldFile, mail.HeldEntry, mail.ClosedSet)
_TABLES: dict[Party, tuple[type[DeclarativeBase], ...]] = {
    Party.VALIDATOR: (*_MAIL, validator.EarlyResult),
    Party.S1SP: (*_MAIL, s1sp.SetRecord, s1sp.WanTest),
    Party.DCO: (*_MAIL, dco.Custody, dco.MefDetails),
    Party.COMMISSIONING_PARTY: (*_MAIL, commissioning_party.McfHome, commissioning_party.CommissioningRequest),
    Party.DSP: (dsp.RequestRecord,),
    Party.REQUESTING_PARTY: (
        *_MAIL,
        rp.FileSetRecord,
        rp.ExternalFileSetRecord,
        rp.ReportedHomes,
        rp.RecordedDevice,
        *(brakes.PauseRow, brakes.Combination, brakes.Trial, brakes.InterestedHome),
        rp.DemandRecord,
        rp.Commitment,
        rp.Resubmission,
        rp.Migration,
    ),
}
_AUTHORISATIONS = (rp.AuthorisationRecord, rp.AuthorisedRow, rp.TakenReply)


class AuditorsRecord(Value):
    """The record, for an auditor, of what a decommissioning revokes, destroys, deletes and keeps."""

    at: datetime
    done: bool
    revoked: tuple[CertificateId, ...]
    """The certificates that we refuse from now on. The SMKI still needs a Certificate Revocation Request for each."""
    destroyed_keys: tuple[str, ...]
    deleted_rows: dict[str, int]
    deleted_folders: tuple[str, ...]
    stranded: tuple[str, ...]
    """Hubs that were never commissioned, and whose keys are kept as nobody else may have them."""


def _unneeded(table: type[DeclarativeBase]) -> ColumnElement[bool]:
    if table is dco.MefDetails:
        return ~dco.MefDetails.used  # Those that have been used are a commissioned or a stranded home's.
    return (
        dsp.RequestRecord.response.is_not(None) if table is dsp.RequestRecord else true()
    )  # The Commissioning Requests.


def decommission(home: StateFolder, now: datetime, *, dry_run: bool, keep_authorisations: bool) -> AuditorsRecord:
    """Revoke and destroy the migration's signing keys, delete its records and files, and return what was done.

    The auditor's record is written first, and again at the end. If this is cut short, running it again finishes it. A
    dry run only returns the record.
    """
    home.require()
    policy = home.settings.policy
    tables = {name: kinds for party, kinds in _TABLES.items() for name in policy.names_of(party)}
    tables[Party.REQUESTING_PARTY] += () if keep_authorisations else _AUTHORISATIONS
    folders = [home.path / "exchange", *([] if keep_authorisations else [home.received])]
    with ExitStack() as stack:
        databases = {party: stack.enter_context(closing(open_database(home, party))) for party in tables}
        stack.callback((reference := Reference(home)).database.close)
        if not dry_run:
            _confirm_it_is_time(home, databases[Party.REQUESTING_PARTY], now)
        stored = [each.path for each in home.files.entries(home.decommissioning) if each.path.suffix == ".json"]
        last = AuditorsRecord.model_validate_json(home.files.read(stored[-1])) if stored else None
        if last and not last.done:
            record = last
        else:
            revoked, keys = ((), ()) if last else _keys(home, reference.lists().repository)
            record = AuditorsRecord(
                at=now,
                done=False,
                revoked=revoked,
                destroyed_keys=keys,
                deleted_rows={name: count for name, count in _counts(databases, tables) if count},
                deleted_folders=tuple(
                    str(each.relative_to(home.path)) for each in folders if home.files.entries(each, deep=True)
                ),
                stranded=tuple(chf for name in policy.s1sps for chf in _stranded(home, name, databases[name])),
            )
        if dry_run:
            return record
        _file(home, record)
        _revoke_and_destroy(home, reference, record)
        for party, kinds in tables.items():
            with databases[party].write() as session:
                for kind in kinds:
                    session.execute(delete(kind).where(_unneeded(kind)))
            databases[party].forget_deleted_rows()
    for folder in folders:
        home.files.empty(folder)
    for entries in (Described,) if keep_authorisations else (Described, Intake):
        Journal(home, Party.REQUESTING_PARTY).forget(entries)
    _file(home, record := record.model_copy(update={"done": True}))
    return record


def _file(home: StateFolder, record: AuditorsRecord) -> None:
    home.files.write(
        home.decommissioning / f"{record.at:%Y%m%d_%H%M%S_%f}.json", record.model_dump_json(indent=2).encode()
    )


def _confirm_it_is_time(home: StateFolder, requesting: Database, now: datetime) -> None:
    if not home.settings.is_decommissioned(now):
        raise InputError("The RP Decommissioning Date has not passed. Set `decommissioning_date`, or give --dry-run.")
    begun = select(func.count()).where(rp.Migration.state != rp.State.ENDED, rp.Migration.file_set.is_not(None))
    # A file set's files are held until its last report is sent. Older ones are those of a terminated workflow.
    recent = mail.HeldFile.authenticated_at > now - home.settings.policy.commissioning_retention
    with requesting.read() as session:
        if homes := session.scalar(begun):
            raise InputError(f"{homes} homes are still being migrated. Let them end, or cancel them.")
        if header := session.scalar(select(mail.HeldFile.header).where(recent).limit(1)):
            raise InputError(f"The file set of {header} has not ended. Let it end, or cancel it.")


def _keys(home: StateFolder, repository: Repository) -> tuple[tuple[CertificateId, ...], tuple[str, ...]]:
    """Return the certificates to revoke, and the paths of the keys to destroy.

    The certificates are all those of the keys' roles and Entity Identifiers, earlier ones too.
    """
    certificates, paths = list[CertificateId](), []
    holders = {name: roles for party, roles in _KEYS.items() for name in home.settings.policy.names_of(party)}
    for folder, role in ((home.keys(name), role) for name, roles in holders.items() for role in roles):
        if not (path := folder.path / f"{role}.pem").exists():
            raise InputError(f"{path} is not here. Run this where every party's keys are within reach.")
        ours = folder.certificate(role)
        alike = (each for each in repository.certificates if each.entity == ours.entity)
        certificates += [ours.id, *(each.id for each in alike if repository.role_of(each) is role)]
        paths.append(str(path.relative_to(home.path)))
    return tuple(dict.fromkeys(certificates)), tuple(paths)


def _counts(
    databases: Mapping[str, Database], tables: Mapping[str, Iterable[type[DeclarativeBase]]]
) -> Iterator[tuple[str, int | None]]:
    for party, kinds in tables.items():
        with databases[party].read() as session:
            for kind in kinds:
                count = select(func.count()).select_from(kind).where(_unneeded(kind))
                yield f"{party}.{kind.__tablename__}", session.scalar(count)


def _stranded(home: StateFolder, name: str, database: Database) -> Iterator[str]:
    vault = home.keys(name).vault
    with database.read() as session:
        rings = (unseal(row, vault) for row in session.scalars(select(s1sp.HomeKeys)).yield_per(1000))
        yield from (ring.chf for ring in rings if ring and not ring.commissioned)


def _revoke_and_destroy(home: StateFolder, reference: Reference, record: AuditorsRecord) -> None:
    with reference.loading() as session:
        for each in record.revoked:
            session.merge(Item(kind=REVOKED, key=str(each), content=each.model_dump_json().encode()))
    for path in (home.path / each for each in record.destroyed_keys):
        home.keys(path.parent.parent.name).destroy(Role(path.stem))
        sync_folder(path.parent)
