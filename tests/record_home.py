"""Store a small home for `test_upgrades.py`, if today's schema has none: `make histories`. Its keys guard nothing."""

import asyncio
import tarfile
import tempfile
from pathlib import Path

from storage.database import HEAD
from tests.support import case, play, scenario

FOLDER = Path(__file__).parent / "homes"
PLOT = scenario(
    case("AA", "GSME", payment="prepayment", expect={"outcome": "commissioned"}),
    case("DA", expect={"outcome": "commissioned"}),
    case("EA", commissioned_by="supplier", expect={"outcome": "migrated"}),
    case("AA", faults={"inventory_refuses_hub": True}, expect={"outcome": "rolled-back"}),
)


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.startswith("home/temporal") else member


if __name__ == "__main__" and not (path := FOLDER / f"{HEAD}.tar.xz").exists():
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(play(PLOT, Path(scratch)))
        with tarfile.open(path, "w:xz") as archive:
            archive.add(Path(scratch, "home"), "home", filter=anonymous)
