"""The command that runs a drill: `python -m drills cluster`, or `python -m drills restore`."""

import argparse
import asyncio
import random
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from domain.errors import InputError
from drills import cluster, programs, restore

_DRILLS = {"cluster": cluster.run, "restore": restore.run}
_NEEDED = ("initdb", "pg_ctl", "psql", "pg_dump", "pgbouncer", "weed")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m drills")
    parser.add_argument("drill", choices=list(_DRILLS))
    parser.add_argument("--homes", type=int, default=200)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="chooses what is lost, and when")
    arguments = parser.parse_args()
    print(f"{arguments.homes} homes of all groups, with the seed {arguments.seed}.", flush=True)
    try:
        for name in (*_NEEDED, *["softhsm2-util"] * (arguments.drill == "cluster")):
            programs.find(name)
    except InputError as error:
        sys.exit(str(error))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped.
    (folder := Path(tempfile.mkdtemp(prefix="smets1-drill-"))).chmod(0o711)  # The servers may be another user's.
    try:
        faults = asyncio.run(_DRILLS[arguments.drill](folder, arguments.homes, arguments.seed))
    except InputError as error:
        faults = [str(error)]
    if faults:
        sys.exit("\n".join([*faults, f"Each process's log is in {folder}."]))
    shutil.rmtree(folder)
    print("Every home is commissioned, and the audit is clean.")


if __name__ == "__main__":
    main()
