"""Where the sandbox keeps the keys and certificates that only SMETS2+ needs."""

from pathlib import Path

from devices.protocols.gbcs.cells import Usage
from devices.protocols.gbcs.messages import Heading, agree
from sandbox.world.packing import duis_key_of
from security.custody import read_signer
from security.device_certificates import from_der
from storage.state_folder import StateFolder

AGREEMENT_KEY = "key-agreement.pem"


def issued_to(home: StateFolder, device_id: str, usage: Usage) -> Path:
    """Return the path of the latest certificate that the SMKI has issued to a device for this usage."""
    return home.path / "sandbox" / "device-certificates" / f"{device_id}-{usage}.der"


def agreement_key_of(home: StateFolder, user_id: str) -> Path | None:
    """Return the path for a sandbox User's key agreement key, or None if the sandbox has no keys of that User."""
    signing = duis_key_of(home, user_id)
    return signing.with_name(AGREEMENT_KEY) if signing else None


def secret_for(home: StateFolder, response: Heading) -> bytes | None:
    """Return the secret that a sandbox's User shares with the device that sent it this response, or None."""
    ours, theirs = agreement_key_of(home, response.recipient), issued_to(home, response.originator, Usage.AGREEMENT)
    if not (ours and ours.exists() and theirs.exists()):
        return None
    return agree(read_signer(ours).key, from_der(theirs.read_bytes()).public_key)
