"""Decommissioning the Requesting Party, and with it the Commissioning Party (TMAD 7.7 to 7.13)."""

import shutil
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

from sqlalchemy import ColumnElement, delete, func, select, true
from sqlalchemy.orm import DeclarativeBase

from domain.errors import InputError
from domain.identifiers import CertificateId
from domain.model import Value
from domain.outcomes import Result
from domain.parties import Party, Role
from storage.home import Home, write_whole
from storage.parties import open_database
from storage.reference import REVOKED, Reference
from storage.tables import commissioning_party, dco, mail, s1sp, validator
from storage.tables import requesting_party as rp
from storage.tables.reference import Item

_KEYS = {
    Party.REQUESTING_PARTY: (Role.REQUESTING_PARTY_FILE_SIGNING,),
    Party.VALIDATOR: (Role.S1SP_MIGRATION_SIGNING,),
    Party.S1SP: (Role.S1SP_MIGRATION_SIGNING,),
    Party.COMMISSIONING_PARTY: (Role.COMMISSIONING_PARTY_FILE_SIGNING, Role.COMMISSIONING_PARTY_XML_SIGNING),
}
_MAIL = (mail.Outgoing, mail.Receipt, mail.StoredCounter, mail.HeldFile, mail.ClosedSet)
_TABLES: dict[Party, tuple[type[DeclarativeBase], ...]] = {
    Party.VALIDATOR: (*_MAIL, validator.EarlyResult),
    Party.S1SP: (*_MAIL, s1sp.SetRecord, s1sp.WanTest),
    Party.DCO: (*_MAIL, dco.Custody, dco.Details),
    Party.COMMISSIONING_PARTY: (*_MAIL, commissioning_party.Site, commissioning_party.Request),
    Party.REQUESTING_PARTY: (*_MAIL, rp.FileSet, rp.Demand, rp.Commitment, rp.Migration),
}
_AUTHORISATIONS = (rp.Authorisation, rp.AuthorisedRow)


class AuditorsRecord(Value):
    at: datetime
    done: bool
    revoked: tuple[CertificateId, ...]
    """We refuse these from now on. The SMKI still needs a Certificate Revocation Request for each."""
    destroyed_keys: tuple[str, ...]
    deleted_rows: dict[str, int]
    deleted_folders: tuple[str, ...]
    stranded: tuple[str, ...]
    """Hubs whose keys are kept, as nobody else has them."""


def _unneeded(table: type[DeclarativeBase]) -> ColumnElement[bool]:
    """The DCO's keys that have been used are a commissioned or a stranded home's."""
    return ~dco.Details.used if table is dco.Details else true()


def decommission(home: Home, now: datetime, *, dry_run: bool, keep_authorisations: bool) -> AuditorsRecord:
    """Its record is written first, and again at the end. If it is cut short, running it again finishes it."""
    home.require()
    tables = {**_TABLES}
    tables[Party.REQUESTING_PARTY] += () if keep_authorisations else _AUTHORISATIONS
    with ExitStack() as stack:
        databases = {party: stack.enter_context(closing(open_database(home, party))) for party in tables}
        with databases[Party.REQUESTING_PARTY].read() as session:
            under_way = session.scalar(
                select(func.count()).where(rp.Migration.state != rp.State.ENDED, rp.Migration.file_set.is_not(None))
            )
            last = select(func.max(rp.Migration.id)).group_by(rp.Migration.chf)
            ended = session.scalars(
                select(rp.Migration.outcome).where(rp.Migration.id.in_(last), rp.Migration.cut_over)
            )
            stranded = tuple(each.chf for each in ended if each and each.result is Result.STRANDED)
        if not dry_run:
            _confirm_it_is_time(home, now, under_way or 0)
        rows = {}
        for party, kinds in tables.items():
            with databases[party].read() as session:
                for kind in kinds:
                    count = select(func.count()).select_from(kind).where(_unneeded(kind))
                    rows[f"{party}.{kind.__tablename__}"] = session.scalar(count) or 0
        held = [(home.keys(party), role) for party, roles in _KEYS.items() for role in roles]
        keys = {
            path: folder.certificate(role).id for folder, role in held if (path := folder.path / f"{role}.pem").exists()
        }
        received = [] if keep_authorisations else [home.received]
        folders = [each for each in (home.path / "exchange", *received) if each.exists()]
        record = AuditorsRecord(
            at=now,
            done=False,
            revoked=tuple(keys.values()),
            destroyed_keys=tuple(str(each.relative_to(home.path)) for each in keys),
            deleted_rows={name: count for name, count in rows.items() if count},
            deleted_folders=tuple(str(each.relative_to(home.path)) for each in folders),
            stranded=stranded,
        )
        if dry_run:
            return record
        write_whole(
            path := home.decommissioning / f"{now:%Y%m%d_%H%M%S_%f}.json", record.model_dump_json(indent=2).encode()
        )
        _revoke_and_destroy(home, keys)
        for party, kinds in tables.items():
            with databases[party].write() as session:
                for kind in kinds:
                    session.execute(delete(kind).where(_unneeded(kind)))
        for each in folders:
            shutil.rmtree(each)
    record = record.model_copy(update={"done": True})
    write_whole(path, record.model_dump_json(indent=2).encode())
    return record


def _confirm_it_is_time(home: Home, now: datetime, under_way: int) -> None:
    if not home.settings.is_decommissioned(now):
        raise InputError("The RP Decommissioning Date has not passed. Set `decommissioning_date`, or give --dry-run.")
    if under_way:
        raise InputError(f"{under_way} homes are still being migrated. Let them end, or cancel them.")


def _revoke_and_destroy(home: Home, keys: dict[Path, CertificateId]) -> None:
    reference = Reference(home)
    with closing(reference.database), reference.loading() as session:
        for each in keys.values():
            session.merge(Item(kind=REVOKED, key=str(each), content=each.model_dump_json().encode()))
    for path in keys:
        path.unlink()
