"""Watching the suppliers' folders, which stand in for SharePoint (MAM 7.5.4)."""

import asyncio
import hashlib
import time
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, suppress
from datetime import datetime
from pathlib import Path

from temporalio.client import Client
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError

from activities.common.background import repeating
from activities.common.party import Clock, wall_clock
from activities.common.starting import start_workflow
from activities.requesting_party.context import ALREADY_TAKEN
from domain.errors import InputError
from domain.parties import Party
from schemas import workflow_types
from schemas.payloads.reconciliation import Intake
from schemas.payloads.workflows import FileJob
from schemas.tabular.tables import read_bytes
from security.envelope import PasswordFile, find_password_file
from storage.journal import Journal
from storage.state_folder import StateFolder, SupplierFolder

_WORKFLOWS = {
    SupplierFolder.AUTHORISATIONS: (workflow_types.AUTHORISATION, "authorisation"),
    SupplierFolder.OUTBOX: (workflow_types.DORMANT_REPLY, "dormant-reply"),
}
_LOOK_EVERY = 1
_PATIENCE = 60
"""The seconds for which a file may lie unchanged and incomplete before its supplier is told."""
_ADVICE = "It needs to be a whole zip with its signed password file beside it. `smets1 authorisation pack` makes both."


def take_in(
    home: StateFolder, file: Path, password_file: Path | None, folder_of: str | None = None
) -> tuple[str, FileJob]:
    """Keep a copy that its sender cannot change. Return a name that is the same for the same file, and its job."""
    contents = {each.name: read_bytes(each) for each in (file, password_file) if each}
    name = f"{file.stem[:80]}-{hashlib.sha256(b''.join([*contents.values(), str(folder_of).encode()])).hexdigest()[:8]}"
    folder = home.received / name
    for each, content in contents.items():
        home.files.write(folder / each, content)
    kept = folder.relative_to(home.path)
    return name, FileJob(
        file=str(kept / file.name), password_file=password_file and str(kept / password_file.name), folder_of=folder_of
    )


class Watcher:
    """The watcher of the suppliers' folders.

    It starts a workflow for each whole file that a supplier drops, and tells the supplier of any that it leaves.
    """

    def __init__(self, home: StateFolder, client: Client, clock: Clock = wall_clock) -> None:
        self._home = home
        self._client = client
        self._clock = clock
        self._journal = Journal(home, Party.REQUESTING_PARTY)
        self._seen: dict[Path, tuple[tuple[int, int], float]] = {}
        """Each file's size and time, and since when it has had them."""
        self._told: set[tuple[Path, float]] = set()

    async def look(self) -> None:
        """Start a workflow for each file that has arrived, and remove the file from its supplier's folder.

        A crash at any point only repeats the start, and the Requesting Party takes no file twice.
        """
        arrivals = self._arrivals(await self._clock())
        for folder, paths, name, job in await asyncio.to_thread(list, arrivals):
            kind, prefix = _WORKFLOWS[folder]
            if folder is SupplierFolder.AUTHORISATIONS:
                await asyncio.to_thread(self._journal.add, Intake(job=job), job.file, 0)
            source = self._home.supplier_folder(job.folder_of or "", folder)
            try:
                unless_it_failed = WorkflowIDReusePolicy.ALLOW_DUPLICATE_FAILED_ONLY
                await start_workflow(self._client, kind, job, f"{prefix}-{name}", id_reuse_policy=unless_it_failed)
            except WorkflowAlreadyStartedError:
                if await self._another_worker_takes(source / paths[0].name):
                    continue
                await asyncio.to_thread(self._write, job.folder_of or "", paths[0], "already_taken", ALREADY_TAKEN)
            for path in paths:
                await asyncio.to_thread(self._home.files.remove, source / path.name)

    async def _another_worker_takes(self, dropped: Path) -> bool:
        """Wait a moment, and return whether the dropped file has gone.

        Two workers may see one file at once. The first removes it, and its supplier has not sent it twice.
        """
        await asyncio.sleep(_LOOK_EVERY)
        left = await asyncio.to_thread(self._home.files.entries, dropped.parent)
        return all(each.path != dropped for each in left)

    def _arrivals(self, at: datetime) -> Iterator[tuple[SupplierFolder, list[Path], str, FileJob]]:
        """Yield each whole file that is unchanged since the last look: its folder, its paths, its name and its job."""
        before, self._seen = self._seen, {}
        now = time.monotonic()
        for supplier in self._home.files.folders(self._home.path / "suppliers"):
            for folder in _WORKFLOWS:
                settled, here = [], self._home.files.local_copy(self._home.supplier_folder(supplier, folder))
                for path in here.glob("[!.~]*"):
                    with suppress(FileNotFoundError):
                        state = (path.stat().st_size, path.stat().st_mtime_ns)
                        unchanged = path in before and before[path][0] == state
                        self._seen[path] = before[path] if unchanged else (state, now)
                        settled += [path] * (unchanged and path.is_file() and not path.is_symlink())
                for path in sorted(settled, key=lambda each: (each.suffix.lower() != ".zip", self._seen[each][0][1])):
                    if path not in self._seen:
                        continue
                    if self._home.settings.is_decommissioned(at):
                        self._tell(supplier, path, "The Requesting Party has been decommissioned.")
                    elif taken := self._take(path, settled, supplier):
                        yield folder, *taken
                    elif now - self._seen[path][1] > _PATIENCE:
                        self._tell(supplier, path, _ADVICE)

    def _take(self, path: Path, settled: list[Path], supplier: str) -> tuple[list[Path], str, FileJob] | None:
        """Keep a copy of a zip and its password file, if both are whole. Return their paths, a name and the job.

        A zip's index is its last part, so a zip that can be listed is whole.
        """
        with suppress(InputError, FileNotFoundError):
            if path.suffix.lower() == ".zip" and (beside := find_password_file(path)) and beside in settled:
                given = PasswordFile.parse(read_bytes(beside))
                paths = [path, beside, *(each for each in settled if given and each.name == given.name)]
                taken = take_in(self._home, path, beside, supplier)
                self._seen = {each: state for each, state in self._seen.items() if each not in paths}
                return paths, *taken
        return None

    def _tell(self, supplier: str, path: Path, why: str) -> None:
        """Tell the supplier why a file has not been taken, once for each state of the file."""
        if (told := (path, self._seen[path][1])) not in self._told:
            self._told.add(told)
            self._write(supplier, path, "not_taken", f"has not been taken. {why}")

    def _write(self, supplier: str, about: Path, kind: str, text: str) -> None:
        """Write a notice about a file to its supplier's inbox."""
        notice = self._home.supplier_folder(supplier, SupplierFolder.INBOX) / f"{about.stem[:200]}_{kind}.txt"
        self._home.files.write(notice, f"{about.name} {text}\n".encode(errors="replace"))


def watching(home: StateFolder, client: Client, clock: Clock = wall_clock) -> AbstractAsyncContextManager[None]:
    """Return a context manager that watches the suppliers' folders for as long as it is open."""
    watcher = Watcher(home, client, clock)
    return repeating(watcher.look, _LOOK_EVERY, "The suppliers' folders could not be attended to")
