"""SoftHSM, in place of a hardware module: a token for each party, and a copy of it for each of its workers."""

import secrets
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from domain.errors import InputError
from drills import programs

_LIBRARIES = ("softhsm/libsofthsm2.so", "*/softhsm/libsofthsm2.so")


def _configure(folder: Path) -> dict[str, str]:
    """Return the variable by which SoftHSM finds its tokens there."""
    (folder / "tokens").mkdir(parents=True, exist_ok=True)
    (folder / "softhsm.conf").write_text(f"directories.tokendir = {folder / 'tokens'}\nlog.level = ERROR\n")
    return {"SOFTHSM2_CONF": str(folder / "softhsm.conf")}


def library() -> Path:
    """Return the path of SoftHSM's PKCS #11 library."""
    prefix = programs.find("softhsm2-util").parent.parent
    for found in (path for pattern in _LIBRARIES for path in prefix.glob(f"lib*/{pattern}")):
        return found
    raise InputError("SoftHSM's library is missing. To install it: apt-get install softhsm2.")


@dataclass(frozen=True)
class Tokens:
    """The SoftHSM tokens of a deployment, one for each party."""

    variables: dict[str, str]
    settings: dict[str, str]
    """The values for the table `pkcs11` of the settings."""
    folders: dict[str, Path]

    def copy_for(self, party: str, folder: Path) -> dict[str, str]:
        """Copy a party's token into a worker's folder, and return the environment variable that finds it there."""
        variables, token = _configure(folder), self.folders[party]
        shutil.copytree(token, folder / "tokens" / token.name)
        return variables


def make_tokens(folder: Path, parties: Iterable[str]) -> Tokens:
    variables, pin, folders = _configure(folder), secrets.token_hex(8), dict[str, Path]()
    for party in parties:
        command = ["--init-token", "--free", "--label", f"smets1-{party}", "--pin", pin, "--so-pin", pin]
        programs.run([programs.find("softhsm2-util"), *command], variables=variables)
        [folders[party]] = set((folder / "tokens").iterdir()) - set(folders.values())
    return Tokens(variables, {"library": str(library()), "pin": pin}, folders)
