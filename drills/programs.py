"""Finding the programs that a drill needs, and running each for as long as it is needed."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from domain.errors import InputError
from sandbox.processes.servers import dies_with_us

_HOW_TO_INSTALL = {
    "weed": "micromamba create -p ../seaweedfs -c conda-forge seaweedfs, and put its bin folder on the PATH",
    "pgbouncer": "apt-get install pgbouncer",
    "softhsm2-util": "apt-get install softhsm2",
    "promtool": "apt-get install prometheus",
} | dict.fromkeys(("initdb", "pg_ctl", "psql", "pg_dump"), "apt-get install postgresql")

SERVER_USER = "postgres" if os.getuid() == 0 else None
"""The user that runs the servers if we are root, as PostgreSQL and PgBouncer will not run as root."""


def find(name: str) -> Path:
    """Return a program's path, or raise InputError. It also looks where Debian keeps some off the PATH."""
    places = [*map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)), "/usr/sbin"]
    if found := shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), *places])):
        return Path(found)
    raise InputError(f"The program {name} is missing. To install it: {_HOW_TO_INSTALL[name]}.")


def run(
    command: Sequence[object],
    user: str | None = None,
    given: str | None = None,
    cwd: Path | None = None,
    variables: Mapping[str, str] | None = None,
) -> str:
    """Run a command with `given` as its input, and return its output. Raise InputError if it fails."""
    words, environment = list(map(str, command)), {**os.environ, **(variables or {})}
    done = subprocess.run(words, input=given, capture_output=True, text=True, user=user, cwd=cwd, env=environment)
    if done.returncode:
        raise InputError(f"{Path(str(command[0])).name} failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def start(
    command: Sequence[object], folder: Path, user: str | None = None, variables: Mapping[str, str] | None = None
) -> subprocess.Popen[bytes]:
    """Start a command that works in `folder`, and logs to the file `log` there."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "log").open("ab") as log:
        return subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            user=user,
            env={**os.environ, **(variables or {})},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=dies_with_us(),
        )


@contextmanager
def serving(process: subprocess.Popen[bytes], port: int, log: Path) -> Iterator[None]:
    """Wait until a server's process takes connections on the port, and kill it when the context ends."""
    try:
        wait_for(lambda: _takes_a_connection(port) or process.poll() is not None, f"A server to start. See {log}")
        if process.poll() is not None:
            raise InputError(f"A server did not start: {log.read_text(errors='replace')[-500:]}")
        yield
    finally:
        process.kill()
        process.wait()


def wait_for(is_so: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not is_so():
        if time.monotonic() > deadline:
            raise InputError(f"Waited {seconds:.0f} seconds for: {what}.")
        time.sleep(0.1)


def _takes_a_connection(port: int) -> bool:
    with suppress(OSError):
        socket.create_connection(("127.0.0.1", port), 1).close()
        return True
    return False
