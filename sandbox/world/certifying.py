"""The test SMKI's answer to the parties' certificate requests."""

from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from cryptography import x509

from sandbox.world.world import World
from storage.reference_files import load_reference
from storage.state_folder import StateFolder


def certify(home: StateFolder, now: datetime, requests: Sequence[x509.CertificateSigningRequest]) -> None:
    """Issue a certificate for each request, and add it to the reference data. No list is replaced."""
    with closing(World(home)) as world, TemporaryDirectory() as scratch:
        folders = [Path(scratch, "certificates"), home.path / "reference" / "certificates"]
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        for certificate in (world.smki.answer(each, now) for each in requests):
            for folder in folders:
                (folder / f"rotated-{certificate.id.serial}.pem").write_bytes(certificate.pem)
        load_reference(home, Path(scratch))
