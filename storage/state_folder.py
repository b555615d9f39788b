"""The state folder, which holds a deployment's state, and where each thing is in it."""

import os
import time
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum
from functools import cached_property
from pathlib import Path

from pydantic import ValidationError
from pydantic_settings import EnvSettingsSource, SettingsError

from domain.errors import InputError
from domain.model import explain
from domain.parties import MIGRATION_PARTIES, Party
from domain.settings import Settings
from schemas.tabular.tables import decode, read_bytes
from security.custody import KeyFolder, PemKeys
from storage.files import Bucket, Files
from storage.files import sync_folder as sync_folder
from storage.files import write_whole as write_whole
from storage.locks import is_held, try_lock


class SupplierFolder(StrEnum):
    """A folder that stands in for part of a supplier's SharePoint.

    The first three have the names of MAM 5 and 7.5.4.
    """

    AUTHORISATIONS = "Migration Authorisation"
    INBOX = "Notification/Inbox"
    OUTBOX = "Notification/Outbox"
    REPORTS = "Reports"
    MIGRATION_FILES = "Migration Files"


def read_toml(path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(decode(read_bytes(path), str(path)).replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not TOML: {error}.") from error


def _merge(base: dict[str, object], over: dict[str, object]) -> dict[str, object]:
    merged = dict(base)
    for name, value in over.items():
        under = merged.get(name)
        merged[name] = _merge(under, value) if isinstance(under, dict) and isinstance(value, dict) else value
    return merged


class StateFolder:
    """A deployment's state folder: its settings, and the path of each thing in it."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    @cached_property
    def settings(self) -> Settings:
        """Return the settings in `settings.toml`, overridden by `SMETS1_…` variables."""
        file = self.path / "settings.toml"
        try:
            values = _merge(read_toml(file) if file.exists() else {}, EnvSettingsSource(Settings)())
            policy = values.get("policy")
            known = Settings.model_fields["policy"].default.model_dump()
            if isinstance(policy, dict) and (unknown := sorted(set(policy) - set(known))):
                raise InputError(f"{file}: policy.{unknown[0]}: unknown key. The keys are {', '.join(known)}.")
            return Settings.model_validate(values)
        except ValidationError as error:
            raise InputError(f"{file}, or a SMETS1_ variable: {explain(error)}") from error
        except SettingsError as error:
            raise InputError(f"A SMETS1_ variable cannot be read: {error}. Write a table as JSON.") from error

    @cached_property
    def files(self) -> Files:
        """Return the storage for what the parties share: `exchange/`, suppliers' folders and the like."""
        url = self.settings.store
        return Bucket(self.path, url, self.settings.store_options) if url else Files()

    @property
    def journal(self) -> Path:
        elsewhere = self.settings.journal
        return self.path / (elsewhere if elsewhere and "://" not in elsewhere else "journal")

    @cached_property
    def journal_files(self) -> Files:
        url = self.settings.journal
        if url is None:
            return self.files
        return Bucket(self.journal, url, self.settings.store_options) if "://" in url else Files()

    @property
    def keeps_journal(self) -> bool:
        """Return whether a journal is to be written.

        With neither `journal` nor `store` set, the first backup begins one.
        """
        return bool(self.settings.journal or self.settings.store) or self.journal.exists()

    @property
    def has_journal(self) -> bool:
        """Return whether the journal is there to be read.

        One in a folder may be on a disk that is not mounted, and must not be taken for an empty one.
        """
        return self.journal_files.is_remote or self.journal.is_dir()

    @property
    def takes_callers_clock(self) -> bool:
        return self.is_sandbox if self.settings.callers_clock is None else self.settings.callers_clock

    @property
    def is_decommissioned(self) -> bool:
        return bool(self.files.entries(self.decommissioning))

    @property
    def reference_database(self) -> Path:
        return self.path / "reference.db"

    def require(self, remedy: str = "Give --home, or run `smets1 sandbox init`.") -> None:
        """Raise InputError unless this state folder has been set up.

        A worker whose records are all elsewhere may begin in an empty folder.
        """
        is_made = self.reference_database.with_suffix(".db-made").exists()
        if not (is_made or self.settings.database_of("reference")):
            raise InputError(f"{self.path}: this is not a smets1 home. {remedy}")

    @property
    def sandbox_mark(self) -> Path:
        return self.path / "sandbox" / ".made-up"

    @property
    def is_sandbox(self) -> bool:
        return self.sandbox_mark.exists()

    @property
    def takes_plain_files(self) -> bool:
        return self.is_sandbox if self.settings.plain_files is None else self.settings.plain_files

    @property
    def workers_lock(self) -> Path:
        """Return the path of the workers' lock file. `operations.emulation` explains it, and `emulator_lock`."""
        return self.path / ".workers.lock"

    @property
    def emulator_lock(self) -> Path:
        return self.path / ".emulator.lock"

    @property
    def control_centre_reports(self) -> Path:
        return self.path / "control-centre" / "Reports"

    def supplier_folder(self, signifier: str, folder: SupplierFolder) -> Path:
        return self.path / "suppliers" / signifier / folder

    def requesting_party_folder(self, requesting_party_id: str) -> Path:
        """Return the folder where another Requesting Party's MVFs, SCFs and COFs go."""
        known = self.settings.requesting_parties.get(requesting_party_id)
        return self.path / (known.folder if known and known.folder else f"requesting-parties/{requesting_party_id}")

    def database(self, party: str) -> Path:
        return self.path / "parties" / party / "records.db"

    def keys(self, party: str) -> KeyFolder:
        folder, variable = self.path / "parties" / party / "keys", f"SMETS1_{party.upper()}_STORAGE_KEY"
        if self.settings.pkcs11 is None:
            return KeyFolder(folder, variable, self.settings.key_module or PemKeys)
        try:
            from security.hardware.module import Module
        except ImportError:
            raise InputError("A hardware module needs python-pkcs11. Install smets1-migration[cluster].") from None
        return KeyFolder(folder, variable, hardware=Module(self.settings.pkcs11, party, folder))

    @property
    def unneeded_parties(self) -> tuple[Party, ...]:
        """Return the parties that this deployment does without: the CoS Party, if it has no address and no keys."""
        is_set_up = Party.COS_PARTY in self.settings.endpoints or self.keys(Party.COS_PARTY).path.exists()
        return () if is_set_up else (Party.COS_PARTY,)

    def names_here(self, parties: Collection[Party]) -> list[str]:
        """Return the names under which this machine runs these parties, with one for each of its S1SPs.

        A machine that has only some parties is each S1SP whose keys it has. With none, it is the usual S1SP, whose keys
        are then lost.

        A machine that has every party leaves out a CoS Party that is not set up, as a deployment from before that party
        has no role or schema for it. A sandbox keeps it, as it may get its keys at any time.
        """
        policy = self.settings.policy
        if set(parties) >= set(MIGRATION_PARTIES):
            left_out = () if self.is_sandbox else self.unneeded_parties
            return policy.names_of(*(each for each in parties if each not in left_out))
        s1sps = [name for name in policy.s1sps if self.keys(name).path.exists()] or [Party.S1SP]
        return [name for party in parties for name in (s1sps if party is Party.S1SP else (party,))]

    @property
    def received(self) -> Path:
        """Return the folder that keeps suppliers' files as they came."""
        return self.path / "parties" / Party.REQUESTING_PARTY / "received"

    @property
    def decommissioning(self) -> Path:
        return self.path / "decommissioning"

    def find(self, given: str) -> Path:
        """Return a local path for a file that a user has named.

        It is looked for in the store or the state folder, and then from the working directory. This uses
        `os.path.exists`, as Path's own `exists` refuses a name that is too long.
        """
        in_home = self.path / given
        is_below_home = in_home != self.path and not Path(given).is_absolute() and ".." not in Path(given).parts
        if self.files.is_remote and is_below_home:
            copy = self.files.local_copy(in_home.parent) / in_home.name
            in_home = copy if os.path.exists(copy) else in_home  # noqa: PTH110
        return in_home if os.path.exists(in_home) or not os.path.exists(given) else Path(given)  # noqa: PTH110

    @contextmanager
    def announcing(self, service: str, address: str) -> Iterator[None]:
        """Let `locate` find a service for as long as it runs. A party may have several workers that answer."""
        folder = self.path / "endpoints" / service
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{time.time_ns()}-{os.getpid()}"
        draft = path.with_name(f".{path.name}")
        with draft.open("wb", buffering=0) as file:
            try_lock(file)  # Which shows that we are still here.
            file.write(address.encode())
            draft.replace(path)
            try:
                yield
            finally:
                path.unlink(missing_ok=True)

    def locate(self, service: str) -> list[str]:
        """Return a service's addresses: those in the settings, or else those that have been announced.

        The newest announcement comes first, as a process that was killed cannot have withdrawn its address.
        """
        return self.settings.addresses_of(service) or list(self._addresses(service))

    def announced(self, service: str) -> str | None:
        """Return the service's newest announced address whose process is still running, if there is one."""
        for path in sorted(self._announcements(service), reverse=True):
            with suppress(FileNotFoundError):
                if is_held(path):
                    return path.read_text()
        return None

    def forget_the_killed(self, service: str) -> None:
        """Withdraw the addresses of processes that have gone, as anyone may have their ports by now."""
        for path in self._announcements(service):
            if not is_held(path):
                path.unlink(missing_ok=True)

    def _announcements(self, service: str) -> list[Path]:
        return list((self.path / "endpoints" / service).glob("[!.]*"))

    def _addresses(self, service: str) -> Iterator[str]:
        folder = f"{self.path}/endpoints/{service}"
        for name in sorted(os.listdir(folder) if os.path.isdir(folder) else (), reverse=True):  # noqa: PTH112, PTH208 - every call asks
            with suppress(FileNotFoundError):
                if not name.startswith("."):
                    yield Path(folder, name).read_text()
