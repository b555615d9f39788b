"""Storage for the files that parties share: in the state folder, or in an S3-compatible store.

Either way a file is named by its path in the state folder. A path outside that is always a local file.
"""

import os
import shutil
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from domain.errors import InputError
from schemas.tabular.limits import confirm_size

_COPIES_ARE_KEPT_FOR = 3600


def sync_folder(folder: Path) -> None:
    """Flush a folder to disk, so that a power cut cannot undo the making, renaming or removing of a file in it."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    """Write a file atomically and durably.

    After a crash the file is whole or absent, and once this has returned it is there.
    """
    new = [each for each in path.parents if not each.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(6).hex()}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    for each in (path, *new):
        sync_folder(each.parent)


class FileEntry(NamedTuple):
    """One file in the listing of a folder."""

    path: Path
    size: int
    version: str
    """A token that differs whenever the file is put there again."""


class Files:
    """Shared files that are kept in local folders."""

    is_remote = False

    def write(self, path: Path, content: bytes) -> None:
        write_whole(path, content)

    def read(self, path: Path, most: int | None = None) -> bytes:
        """Return a file's content, or only its first `most` bytes. Raises FileNotFoundError."""
        with path.open("rb") as stream:
            return stream.read(None if most is None else min(most, path.stat().st_size + 1))

    def move(self, path: Path, to: Path) -> None:
        to.parent.mkdir(parents=True, exist_ok=True)
        path.replace(to)

    def remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)

    def entries(self, folder: Path, *, deep: bool = False) -> list[FileEntry]:
        """List a folder's files in the order of their paths, without the hidden ones."""
        found = []
        for path in sorted(folder.rglob("[!.]*") if deep else folder.glob("[!.]*")):
            with suppress(FileNotFoundError):
                if path.is_file():
                    status = path.stat()
                    found.append(FileEntry(path, status.st_size, f"{status.st_ino} {status.st_ctime_ns}"))
        return found

    def folders(self, folder: Path) -> list[str]:
        return sorted(each.name for each in folder.glob("[!.]*") if each.is_dir())

    def empty(self, folder: Path) -> None:
        """Delete everything in a folder. The folder itself stays, as it may be a mount."""
        for each in folder.glob("*"):
            shutil.rmtree(each) if each.is_dir() else each.unlink()

    def local_copy(self, folder: Path) -> Path:
        """Return a folder on this machine with the same files in it, for reading."""
        return folder


class Bucket(Files):
    """Shared files that are kept in an object store.

    An object appears whole, and a listing shows all that was put before it began.
    """

    is_remote = True

    def __init__(self, root: Path, url: str, options: Mapping[str, str]) -> None:
        try:
            from obstore.store import S3Store
        except ImportError:
            raise InputError("An object store needs obstore. Install smets1-migration[cluster].") from None
        self._root, self._url = root, url
        endpoints = (options.get("endpoint"), *map(os.environ.get, ("AWS_ENDPOINT_URL", "AWS_ENDPOINT")))
        client = {"allow_http": next(filter(None, endpoints), "").startswith("http://"), "timeout": "60s"}
        try:
            self._store = S3Store.from_url(url, config=dict(options), client_options=client)  # type: ignore[arg-type]
        except Exception as error:  # Its errors have no common base.
            cause = str(error).partition("\n")[0]
            raise InputError(f"The store {url} cannot be used: {cause}. Write it like s3://bucket/folder.") from None
        self._scratch = TemporaryDirectory(prefix="smets1-")
        self._copied: dict[Path, tuple[float, dict[str, str]]] = {}
        """A record of when each folder was last asked for, and of the version of each of its local copies."""
        self._copying = threading.Lock()

    def write(self, path: Path, content: bytes) -> None:
        if not path.is_relative_to(self._root):
            super().write(path, content)
            return
        with self._asking():
            self._store.put(self._key(path), content)

    def read(self, path: Path, most: int | None = None) -> bytes:
        content = bytearray()
        with self._asking():
            for chunk in self._store.get(self._key(path)).stream():
                content += chunk
                if most is not None and len(content) >= most:
                    break
        return bytes(content[:most])

    def move(self, path: Path, to: Path) -> None:
        with self._asking():
            self._store.rename(self._key(path), self._key(to))

    def remove(self, path: Path) -> None:
        with self._asking(), suppress(FileNotFoundError):
            self._store.delete(self._key(path))

    def entries(self, folder: Path, *, deep: bool = False) -> list[FileEntry]:
        with self._asking():
            key = self._key(folder)
            found = self._store.list(key).collect() if deep else self._store.list_with_delimiter(key)["objects"]
        entries = (FileEntry(self._root / o["path"], o["size"], f"{o['e_tag']} {o['last_modified']}") for o in found)
        return sorted(each for each in entries if each.path != folder and not each.path.name.startswith("."))

    def folders(self, folder: Path) -> list[str]:
        with self._asking():
            prefixes = self._store.list_with_delimiter(self._key(folder))["common_prefixes"]
        return sorted(Path(each).name for each in prefixes)

    def empty(self, folder: Path) -> None:
        for each in self.entries(folder, deep=True):
            self.remove(each.path)
        super().empty(folder)

    def local_copy(self, folder: Path) -> Path:
        entries = {each.path.name: each for each in self.entries(folder)}
        with self._copying:
            self._drop_old_copies()
            copy, (_, versions) = self._copy_of(folder), self._copied.get(folder, (0, {}))
            self._copied[folder] = time.monotonic(), versions
            for name in versions.keys() - entries.keys():
                (copy / name).unlink(missing_ok=True)
                del versions[name]
            for name, entry in entries.items():
                if versions.get(name) != entry.version:
                    with suppress(FileNotFoundError, InputError):  # It has gone, or is too large for anyone to read.
                        confirm_size(entry.size, name)
                        write_whole(copy / name, self.read(entry.path))
                        versions[name] = entry.version
        return copy

    def _drop_old_copies(self) -> None:
        for folder, (asked, versions) in list(self._copied.items()):
            if time.monotonic() - asked > _COPIES_ARE_KEPT_FOR:
                for name in versions:
                    (self._copy_of(folder) / name).unlink(missing_ok=True)
                del self._copied[folder]

    def _copy_of(self, folder: Path) -> Path:
        return Path(self._scratch.name) / self._key(folder)

    def _key(self, path: Path) -> str:
        return "/".join(path.relative_to(self._root).parts)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Raise any error of the store's library as OSError, and let FileNotFoundError through.

        Such an error is an outage, as a disk's errors are.
        """
        try:
            yield
        except FileNotFoundError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise OSError(f"the store {self._url} does not answer: {cause}") from None
