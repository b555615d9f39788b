"""A state folder that holds a made-up world, and putting homes into it."""

import random
import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Self, TypeVar

from cryptography.hazmat.primitives.serialization import Encoding
from filelock import FileLock, Timeout
from pydantic import BaseModel
from sqlalchemy import delete, select

from activities.dsp.inventory import entry
from activities.requesting_party.endings import stuck_homes
from devices.emulator.estate import Estate
from devices.emulator.smets2.wan import SmWan
from devices.emulator.smso import Smso
from devices.emulator.state import EmulatedHome, Faults
from domain.errors import InputError
from domain.identifiers import CertificateId, supply_point_key
from domain.model import Record
from domain.parties import ROLE_CODES, SMSOS, Party, Role
from domain.working_days import monday_of
from sandbox.scenario import Case, RunFaults, Scenario, built_in
from sandbox.world import catalogue, suppliers
from sandbox.world.bootstrap import Bootstrap, outside_keys
from sandbox.world.catalogue import SUPPLIER
from sandbox.world.homes import Builder
from sandbox.world.pki import Smki, tls_identity
from schemas.tabular.tables import read_table, write_table
from schemas.user_files.authorisation import AuthorisationFile, Row, write_authorisation
from schemas.user_files.dormant import ReplyRow, write_reply
from schemas.user_files.reference import BarredDevice, PartyId, Registration
from schemas.user_files.row_reader import Slot
from security.certificates import Certificate
from security.channel import Caller
from storage.parties import open_database
from storage.reference import Reference
from storage.reference_files import LIST_FILES, REGISTRATIONS_FILE, load_reference
from storage.state_folder import StateFolder, write_whole
from storage.stored_names import stored_name
from storage.tables.dsp import InventoryDevice
from storage.tables.reference import Item, RegistrationRow
from storage.tables.requesting_party import AuthorisedRow

M = TypeVar("M", bound=BaseModel)

SAMPLE = Path("authorisations/sample.csv")

_OURS = (
    "sandbox",
    "parties",
    "exchange",
    "suppliers",
    "requesting-parties",
    "endpoints",
    "authorisations",
    "reference",
    "temporal",
    "journal",
    "decommissioning",
)
_SOMEONE_ELSE = "someone else"
_REVOCABLE = {
    "ESME": Slot.ESME_SUPPLIER_CRITICAL,
    "GSME": Slot.GSME_SUPPLIER_CRITICAL,
    "GPF": Slot.GPF_SUPPLIER_CRITICAL,
}


class Manifest(Record):
    """The content of `world.json`: a world's seed, the faults of its run, and its organisations' certificates."""

    seed: int
    faults: RunFaults
    certificates: dict[str, tuple[CertificateId, CertificateId]]
    smso_certificate: bytes
    sample: tuple[date, str] | None = None
    """The week of the sample authorisation, and one of its hubs."""
    keeps_sample: bool = False
    """Whether the sample is a copy of a user's own authorisation, which no made-up one may replace."""
    is_tour: bool = False


@dataclass(frozen=True)
class Paperwork:
    """The files to submit, and the SMSOs whose Dormant homes to schedule, in order to have some homes migrated."""

    authorisations: list[Path]
    dormant_smsos: list[str]
    dormant_replies: list[Path]


@contextmanager
def exclusive(home: StateFolder) -> Iterator[None]:
    """Lock the state folder, or raise InputError. Two emulators on one world would each think it had the devices."""
    try:
        home.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(home.path / ".lock", timeout=0)
        lock.acquire()
    except Timeout as error:
        raise InputError(f"{home.path}: another smets1 is running here. Stop it, or give another --home.") from error
    except OSError as error:
        raise InputError(f"{home.path}: {error.strerror}. Give another --home.") from error
    try:
        yield
    finally:
        lock.release()


def is_world(home: StateFolder) -> bool:
    return (home.path / "sandbox" / "world.json").exists()


def _read_manifest(home: StateFolder) -> Manifest:
    return Manifest.model_validate_json((home.path / "sandbox" / "world.json").read_bytes())


def confirm_vacant(home: StateFolder, *, replace: bool) -> None:
    """Raise InputError if a new world would displace one of the user's. The tour's can always be made again."""
    if is_world(home) and not replace and not _read_manifest(home).is_tour:
        raise InputError(f"{home.path} already has a sandbox. Give --replace, or another --home.")


def _clear(home: StateFolder) -> None:
    """Move an earlier world to `previous`, and mark the folder as a sandbox. Refuse to move anything else."""
    present = [
        path for path in (*(home.path / name for name in _OURS), *home.path.glob("reference.db*")) if path.exists()
    ]
    if present and not home.sandbox_mark.exists():
        raise InputError(f"{present[0]} is in the way, and is not a sandbox's. Give another --home.")
    if present and (home.settings.database or home.settings.databases):
        raise InputError(f"{home.path} has its records in PostgreSQL. Give another --home, and an empty database.")
    if present:
        previous = home.path / "previous"
        if previous.exists() and not StateFolder(previous).sandbox_mark.exists():
            raise InputError(f"{previous} is in the way, and is not a sandbox's. Move it, or give another --home.")
        shutil.rmtree(previous, ignore_errors=True)
        previous.mkdir()
        for path in present:
            path.rename(previous / path.name)
    write_whole(home.sandbox_mark, b"")


class World:
    """An open sandbox: its emulated homes, its test SMKI and its reference data."""

    def __init__(self, home: StateFolder) -> None:
        if not is_world(home):
            raise InputError(f"{home.path}: there is no sandbox here. Give --home, or run `smets1 sandbox init`.")
        self.home = home
        self.manifest = _read_manifest(home)
        self.estate = Estate(home.path / "sandbox" / "estate.db")
        self.sm_wan = SmWan(home.path / "sandbox" / "smets2.db")
        self.reference = Reference(home)
        self._folder = home.path / "reference"

    @classmethod
    def create(
        cls,
        home: StateFolder,
        now: datetime,
        seed: int | None = None,
        faults: RunFaults | None = None,
        supplier: PartyId | None = None,
    ) -> Self:
        """Make a world with keys and reference data, and no homes yet. An earlier world goes to `previous`."""
        smki = Smki.create({**ROLE_CODES, **home.settings.role_codes}, now)
        _clear(home)
        with closing((reference := Reference(home)).database), reference.database.read() as session:
            if session.scalar(select(Item).limit(1)):
                raise InputError("The database already has another home's records. Give an empty one.")
        founding = Bootstrap(home, home.path / "reference", smki, now, supplier)
        founding.authorities()
        founding.parties()
        founding.lists()
        manifest = Manifest(
            seed=random.randrange(2**32) if seed is None else seed,
            faults=faults or RunFaults(),
            certificates=founding.organisations(),
            smso_certificate=tls_identity("SMSO", now).certificate.der,
        )
        load_reference(home, home.path / "reference")
        write_whole(home.path / "sandbox" / "world.json", manifest.model_dump_json().encode())
        return cls(home)

    def close(self) -> None:
        self.estate.database.close()
        self.sm_wan.close()
        self.reference.database.close()

    @property
    def smki(self) -> Smki:
        keys = outside_keys(self.home, "smki")
        codes = {**ROLE_CODES, **self.home.settings.role_codes}
        return Smki(keys.signer(Role.ROOT), keys.signer(Role.ISSUING_AUTHORITY), codes)

    def populate(self, scenario: Scenario, day: date, now: datetime) -> Paperwork:
        """Add the scenario's homes, and return the files that authorise them for that day's week."""
        return self.authorise(self.add_homes(scenario, now, day), day, now)

    def add_homes(self, scenario: Scenario, now: datetime, day: date | None = None) -> list[tuple[EmulatedHome, Case]]:
        """Add the scenario's homes to the emulator, without registering them, and return each with its case."""
        builder = Builder(self.manifest.seed, self.manifest.faults, self.manifest.smso_certificate, now, day)
        numbered = enumerate(scenario.homes, start=len(self.estate) + 1)
        homes = [(builder.home(case, number), case) for number, case in numbered]
        self.estate.add(home for home, _ in homes)
        return homes

    def register(self, homes: list[tuple[EmulatedHome, Case]], day: date, now: datetime) -> None:
        """Put the homes in the reference data and the inventory, as far as their faults say."""
        registrations = [each for pair in homes for each in suppliers.registrations(*pair, day)]
        self._append(REGISTRATIONS_FILE, Registration, registrations)
        barred = [BarredDevice(device_id=home.chf) for home, case in homes if case.faults.inventory_refuses_hub]
        self._append(LIST_FILES[BarredDevice], BarredDevice, barred)
        load_reference(self.home, self._folder)
        self._stock_inventory([home for home, _ in homes], now)

    def publish(self, certificates: list[Certificate], registrations: list[Registration], now: datetime) -> None:
        """Put these in the reference data, for homes that no scenario describes."""
        if certificates:
            write_whole(self._folder / "certificates" / "stand-ins.pem", b"".join(each.pem for each in certificates))
        self._revoke([], now)
        self._append(REGISTRATIONS_FILE, Registration, registrations)
        load_reference(self.home, self._folder)

    def smso(self, caller: Caller, service: str | None = None) -> Smso:
        """Return an emulator of the SMSOs that answer as this service, or of all of them."""
        settings = self.home.settings
        strangers = [each for each in SMSOS if service and settings.smso_service(each) != service]
        return Smso(self.estate, self.reference, caller, self._on_cutover, settings.policy, strangers)

    def _on_cutover(self, home: EmulatedHome, now: datetime) -> None:
        if home.faults.supplier_replaced_after_validation:
            row = suppliers.switch(home, now.date())
            columns = row.model_dump(exclude={"mpxn"})
            with self.reference.loading() as session:
                session.merge(RegistrationRow(supply_point=supply_point_key(row.mpxn), **columns))

    def enrol(
        self, homes: list[tuple[EmulatedHome, Case]], day: date, now: datetime
    ) -> dict[str, list[tuple[suppliers.Sender, Row]]]:
        """Register the homes, and return the rows with which each hub's suppliers would authorise it."""
        revoked: list[Certificate] = []
        rows = {}
        for home, case in homes:
            own = {}
            if device := case.faults.revoked_certificate:
                slot = _REVOCABLE[device]
                revoked.append(self.smki.issue(suppliers.owner(case, slot).user_id, Role.SUPPLIER, now).certificate)
                own[slot] = revoked[-1].id
            rows[home.chf] = list(suppliers.rows(home, case, monday_of(day), self.manifest.certificates, own))
        self._revoke(revoked, now)
        self.register(homes, day, now)
        return rows

    def authorise(self, homes: list[tuple[EmulatedHome, Case]], day: date, now: datetime) -> Paperwork:
        """Register the homes, and write their suppliers' authorisations and replies for that day's week."""
        files: dict[suppliers.Sender, list[Row]] = defaultdict(list)
        replies: dict[str, list[ReplyRow]] = defaultdict(list)
        rows = self.enrol(homes, day, now)
        for home, case in homes:
            for sender, row in rows[home.chf]:
                if case.status != "dormant":
                    files[sender].append(row)
                elif case.faults.revoked_certificate or suppliers.replies(case):
                    reply = ReplyRow(line=0, chf=home.chf, priority=row.priority, certificates=row.certificates)
                    replies[sender.smso].append(reply)
        reply_paths = {smso: self.home.path / SAMPLE.parent / f"dormant-reply-{smso}.xlsx" for smso in replies}
        for smso, path in reply_paths.items():
            write_whole(path, write_reply(SUPPLIER, smso, replies[smso]))
        return Paperwork(
            [self._write(AuthorisationFile(**by._asdict(), rows=tuple(rows)), now) for by, rows in files.items()],
            sorted({home.account.smso for home, case in homes if case.status == "dormant"}),
            list(reply_paths.values()),
        )

    def fix(self) -> None:
        """Remove every home's faults: in its devices, its SIM, the inventory and its SMSO's data."""
        intruders = []
        for chf in [home.chf for home in self.estate]:
            site = self.estate.find(chf)
            assert site
            with site.lock:
                home = site.home
                if kind := home.faults.already_in_inventory:
                    intruders.append(home.devices[kind].id)
                if kind := home.faults.uncertified_model:
                    home.devices[kind].model = catalogue.model(home.group, kind)
                home.faults, home.account.misrecorded = Faults(), {}
                site.save()
        with closing(open_database(self.home, Party.DSP)) as database, database.write() as session:
            for device_id in intruders:
                session.execute(delete(InventoryDevice).filter_by(id=device_id, added_by=_SOMEONE_ELSE))
        write_whole(self._folder / LIST_FILES[BarredDevice], write_table(BarredDevice, []))
        with self.reference.loading() as session:
            session.execute(delete(Item).where(Item.kind == stored_name(BarredDevice)))

    def stuck_hubs(self) -> list[str]:
        with closing(open_database(self.home, Party.REQUESTING_PARTY)) as database, database.read() as session:
            return [each.chf for each in session.scalars(stuck_homes())]

    def refresh_sample(self, now: datetime) -> Path:
        """Make sure that the sample authorisation is for this week, and for homes that nobody has authorised yet."""
        week, path = monday_of(now.date()), self.home.path / SAMPLE
        if self.manifest.keeps_sample:
            return path
        if (sample := self.manifest.sample) and sample[0] == week and path.exists():
            with closing(open_database(self.home, Party.REQUESTING_PARTY)) as database, database.read() as session:
                if session.scalar(select(AuthorisedRow).where(AuthorisedRow.chf == sample[1])) is None:
                    return path
        [written] = self.populate(built_in("sample"), now.date(), now).authorisations
        written.replace(path)
        self.manifest.sample = week, self.estate.last_chf()
        self._save_manifest()
        return path

    def keep_as_sample(self, authorisation: bytes) -> Path:
        """Write a user's own authorisation as the sample, which is then never replaced, and return its path."""
        path = self.home.path / SAMPLE
        write_whole(path, authorisation)
        self.manifest.keeps_sample = True
        self._save_manifest()
        return path

    def mark_as_tour(self) -> None:
        """Note that this is the world of `smets1 tour`, which `smets1 sandbox init` may replace unasked."""
        self.manifest.is_tour = True
        self._save_manifest()

    def _save_manifest(self) -> None:
        write_whole(self.home.path / "sandbox" / "world.json", self.manifest.model_dump_json().encode())

    def _write(self, file: AuthorisationFile, made: datetime) -> Path:
        write_whole(path := file.free_path(self.home.path / SAMPLE.parent, made), write_authorisation(file))
        return path

    def _append(self, name: str, model: type[M], rows: list[M]) -> None:
        path = self._folder / name
        write_whole(path, write_table(model, [*(read_table(path, model) if path.exists() else []), *rows]))

    def _revoke(self, certificates: list[Certificate], now: datetime) -> None:
        folder, smki = self._folder / "certificates", self.smki
        for each in certificates:
            (folder / f"revoked-{each.id.serial}.pem").write_bytes(each.pem)
        for name, issuer, revoked in (
            ("root", smki.root, []),
            (f"issuer-{len(self.estate)}", smki.issuer, certificates),
        ):
            if revoked or not any(folder.glob(f"{name.split('-')[0]}*.crl")):
                (folder / f"{name}.crl").write_bytes(
                    smki.revocation_list(issuer, revoked, now).public_bytes(Encoding.PEM)
                )

    def _stock_inventory(self, homes: list[EmulatedHome], now: datetime) -> None:
        with closing(open_database(self.home, Party.DSP)) as database, database.write() as session:
            for home in homes:
                if kind := home.faults.already_in_inventory:
                    device = home.devices[kind]
                    session.merge(entry(device.id, device.model, "SMETS V1.2", _SOMEONE_ELSE, now))
