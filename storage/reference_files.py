"""Loading reference data from a folder of files, all of it or none."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_public_key
from pydantic import BaseModel, ValidationError
from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session

from domain.errors import InputError
from domain.identifiers import supply_point_key
from domain.model import explain
from domain.pieces import pieces
from schemas.tabular.tables import WORKBOOK_SUFFIXES, read_bytes, read_table
from schemas.user_files.profiles import ModelPattern, Profile
from schemas.user_files.reference import (
    BarredDevice,
    CertifiedProduct,
    DistributorCertificates,
    EligibleProduct,
    GroupProduct,
    PartyId,
    Registration,
    S1spThreshold,
    Threshold,
    TransportKeyPeriod,
)
from security.certificates import read_certificates
from storage import wan_matrix
from storage.reference import CERTIFICATE, IKI, PUBLISHED, REVOCATION_LIST, Reference
from storage.state_folder import StateFolder, read_toml
from storage.stored_names import stored_name
from storage.tables.reference import Item, RegistrationRow
from storage.wan_matrix import WAN_MATRIX_FILE

LIST_FILES: Mapping[type[BaseModel], str] = {
    CertifiedProduct: "central-products.csv",
    GroupProduct: "group-products.csv",
    EligibleProduct: "eligible-combinations.csv",
    PartyId: "parties.csv",
    DistributorCertificates: "distributor-certificates.csv",
    Threshold: "thresholds.csv",
    S1spThreshold: "s1sp-thresholds.csv",
    BarredDevice: "barred-devices.csv",
    TransportKeyPeriod: "transport-keys.csv",
}
REGISTRATIONS_FILE = "registrations.csv"


def load_reference(home: StateFolder, folder: Path) -> dict[str, int]:
    """Load a folder of reference data in one transaction, and return how many entries each file gave.

    A list replaces the list of its kind. Registration Data replaces that of the supply points that it names.
    Certificates and revocation lists are added.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Check the path.")
    present: dict[str, Path] = {}
    for path in folder.iterdir():
        if (other := present.setdefault(_as_csv(path), path)) != path:
            raise InputError(f"{folder}: {other.name} and {path.name} are the same list. Keep one.")
    known = [*LIST_FILES.values(), REGISTRATIONS_FILE, WAN_MATRIX_FILE, "certificates", "published", "iki", "profiles"]
    strays = sorted(name for name in present.keys() - known if name.endswith(".csv") and name[0] not in ".~")
    if strays or not present.keys() & known:
        found = f"{strays[0]} is not a file that we know" if strays else "there is no reference data here"
        raise InputError(f"{folder}: {found}. The names are {', '.join(known)}.")
    counts = {}
    reference = Reference(home)
    with closing(reference.database), reference.loading() as session:
        for model, name in LIST_FILES.items():
            if name in present:
                counts[name] = _replace_list(session, model, present[name])
        if REGISTRATIONS_FILE in present:
            counts[REGISTRATIONS_FILE] = _replace_registrations(session, present[REGISTRATIONS_FILE])
        if WAN_MATRIX_FILE in present:
            counts[WAN_MATRIX_FILE] = wan_matrix.replace(session, present[WAN_MATRIX_FILE])
        for name, read in (("certificates", _certificates), ("published", _published), ("iki", _iki)):
            if name in present:
                counts[name] = len([session.merge(item) for item in read(present[name])])
        if "profiles" in present:
            counts["profiles"] = _replace_profiles(session, present["profiles"])
        _confirm_transport_keys(session, folder)
    return counts


def _as_csv(path: Path) -> str:
    """Return the name that a list is known by, which ends in .csv even if it was saved as a workbook."""
    is_workbook = path.suffix.lower() in WORKBOOK_SUFFIXES
    return (path.with_suffix(".csv") if is_workbook else path).name.lower()


def _confirm_transport_keys(session: Session, folder: Path) -> None:
    published = set(session.scalars(select(Item.key).where(Item.kind == PUBLISHED)))
    for content in session.scalars(select(Item.content).where(Item.kind == stored_name(TransportKeyPeriod))):
        if (key := TransportKeyPeriod.model_validate_json(content).key) not in published:
            raise InputError(f"{folder}: transport-keys.csv names {key}, but there is no published/{key}.pem. Add it.")


def _confirm_entries_agree(rows: list[EligibleProduct], path: Path) -> None:
    """Refuse a list in which the rows of one entry differ in SMSO or in meters.

    Part of an entry would otherwise be taken for an eligible combination.
    """
    kinds = {(row.group, row.entry, row.smso, row.meters) for row in rows}
    counts = Counter((group, entry) for group, entry, *_ in kinds)
    if mixed := sorted(entry for (_, entry), count in counts.items() if count > 1):
        raise InputError(f"{path}: the rows of entry {mixed[0]} differ in smso or meters. Make them separate entries.")


def _replace_list(session: Session, model: type[BaseModel], path: Path) -> int:
    rows = list(dict.fromkeys(read_table(path, model)))
    if model is EligibleProduct:
        _confirm_entries_agree([row for row in rows if isinstance(row, EligibleProduct)], path)
    users = Counter(row.user_id for row in rows if isinstance(row, PartyId))
    if twice := [user for user, count in users.items() if count > 1]:
        raise InputError(f"{path}: User ID {twice[0]} has two different rows. Keep one.")
    session.execute(delete(Item).where(Item.kind == stored_name(model)))
    session.add_all(
        Item(kind=stored_name(model), key=f"{place:09d}", content=row.model_dump_json().encode())
        for place, row in enumerate(rows)
    )
    return len(rows)


def read_profile(path: Path) -> Profile:
    try:
        return Profile.model_validate({"name": path.stem} | read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}. docs/devices.md describes a profile.") from error


def _replace_profiles(session: Session, folder: Path) -> int:
    paths = sorted(each for each in folder.glob("[!.]*") if each.suffix.lower() == ".toml")
    owners: dict[ModelPattern, Path] = {}
    session.execute(delete(Item).where(Item.kind == stored_name(Profile)))
    for path in paths:
        profile = read_profile(path)
        if not profile.models:
            raise InputError(f"{path}: it has no models, and so would never be used. Add them.")
        for model in profile.models:
            if (other := owners.setdefault(model, path)) != path:
                raise InputError(f"{path}: {other.name} is also for model {model.model}. Keep it in one.")
        session.add(Item(kind=stored_name(Profile), key=path.name, content=profile.model_dump_json().encode()))
    return len(paths)


def _replace_registrations(session: Session, path: Path) -> int:
    rows: dict[tuple[str, object], dict[str, object]] = {}
    for row in read_table(path, Registration):
        point = supply_point_key(row.mpxn)
        values = {"supply_point": point, **row.model_dump(exclude={"mpxn"})}
        if rows.setdefault((point, row.effective_from), values) != values:
            raise InputError(f"{path}: {row.mpxn} has two different rows for {row.effective_from}. Keep one.")
    points = sorted({point for point, _ in rows})
    for some in pieces(points, 5000):
        session.execute(delete(RegistrationRow).where(RegistrationRow.supply_point.in_(some)))
    if rows:
        session.execute(insert(RegistrationRow), list(rows.values()))
    return len(rows)


def _certificates(folder: Path) -> Iterator[Item]:
    certificates, lists = read_certificates(folder)
    for kind, contents in (
        (CERTIFICATE, [each.der for each in certificates]),
        (REVOCATION_LIST, [each.public_bytes(Encoding.DER) for each in lists]),
    ):
        for content in contents:
            yield Item(kind=kind, key=hashlib.sha256(content).hexdigest(), content=content)


def _published(folder: Path) -> Iterator[Item]:
    for path in sorted(folder.glob("*.pem")):
        content, is_certificate = read_bytes(path), path.stem.endswith("-tls")
        try:
            if b"PRIVATE KEY" in content:
                raise ValueError
            (x509.load_pem_x509_certificate if is_certificate else load_pem_public_key)(content)
        except ValueError as error:
            kind = "certificate" if is_certificate else "public key"
            raise InputError(f"{path}: this must be a {kind} in PEM, and nothing else. Replace it.") from error
        yield Item(kind=PUBLISHED, key=path.stem, content=content)


def _iki(folder: Path) -> Iterator[Item]:
    for path in sorted(folder.glob("*.pem")):
        try:
            certificates = x509.load_pem_x509_certificates(read_bytes(path))
        except ValueError as error:
            raise InputError(f"{path}: this must hold a supplier's IKI certificates, in PEM. Replace it.") from error
        yield Item(
            kind=IKI, key=path.stem.upper(), content=b"".join(each.public_bytes(Encoding.PEM) for each in certificates)
        )
