"""How `smets1 authorisation check` grows with its rows: `python -m benchmarks.checking`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import date
from pathlib import Path

from domain.identifiers import CertificateId, mpan_check_digit
from sandbox.processes.servers import find_binary
from sandbox.world.catalogue import SUPPLIER
from schemas.user_files.authorisation import AuthorisationFile, Row, write_authorisation
from schemas.user_files.row_reader import Slot

_WEEK = date(2027, 1, 11)


def write_file(path: Path, count: int) -> None:
    """Write an authorisation of this many dual fuel rows, each with all ten certificates."""
    certificates = {slot: CertificateId(serial=str(7**44 + n), issuer="CN=Z1,OU=07") for n, slot in enumerate(Slot)}
    cores = (f"12{number:010d}" for number in range(1, count + 1))
    rows = tuple(
        Row.model_construct(
            mpan=core + mpan_check_digit(core), mprn=core[2:], migration_week=_WEEK, certificates=certificates
        )
        for core in cores
    )
    file = AuthorisationFile(user_id=SUPPLIER.user_id, commissioned_by_dcc=True, smso="CGI", rows=rows)
    path.write_bytes(write_authorisation(file))


def check(path: Path) -> tuple[float, float]:
    """Run `smets1 authorisation check` on the file, and return its seconds and its peak megabytes."""
    began = time.monotonic()
    command = [find_binary("smets1"), "authorisation", "check", str(path), "--today", "2027-01-04"]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return time.monotonic() - began, usage.ru_maxrss / 1024


def main() -> None:
    print(f"{'Rows':>9} {'Seconds':>8} {'Peak MB':>8}   (the median of three)")
    with tempfile.TemporaryDirectory() as scratch:
        for count in (10, 10_000, 100_000):
            # In a process of its own, as a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, "-m", __spec__.name, scratch, str(count)], check=True)
            seconds, peaks = zip(*(check(Path(scratch, "rows.csv")) for _ in range(3)), strict=True)
            print(f"{count:>9,} {statistics.median(seconds):>8.1f} {statistics.median(peaks):>8.0f}")


if __name__ == "__main__":
    write_file(Path(sys.argv[1], "rows.csv"), int(sys.argv[2])) if sys.argv[1:] else main()
