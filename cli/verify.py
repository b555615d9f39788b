"""`smets1 verify`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, print_json, say
from domain.locations import DEFAULT_HOME


def verify(
    file: Annotated[Path, typer.Argument(help="A migration file or a DUIS message.")],
    certificates: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Certificates and revocation lists. Default: the home's.")
    ] = None,
    signature_only: Annotated[bool, typer.Option("--signature-only", help="Check nothing but the signature.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Check a file's schema and signature, and its signer's role and validity. Exits 1 if one fails.

    Example: smets1 verify evidence/files/MCF_….xml --certificates evidence/certificates
    """
    from domain.checks import StepFailed
    from schemas.tables import read_bytes
    from security.authentication import verify_document
    from security.certificates import Repository, read_certificates
    from storage.home import Home
    from storage.reference import Reference

    content, place = read_bytes(file), Home(home)
    if certificates:
        repository = Repository(*read_certificates(certificates), place.settings.role_codes)
    else:
        place.require("Give --certificates or --home.")
        repository = Reference(place).lists().repository
    try:
        verdict = verify_document(content, repository, datetime.now(UTC), signature_only=signature_only)
    except StepFailed as failure:
        step, problem = failure.check.step, failure.check.detail
        if as_json:
            print_json({"file": str(file), "valid": False, "step": step, "problem": problem})
        else:
            say(f"{file}: refused at {'step ' * step[0].isdigit()}{step}: {problem}.")
        raise typer.Exit(FINDING) from None
    entity, role = verdict.signer.entity, repository.role_of(verdict.signer)
    if as_json:
        print_json({"file": str(file), "valid": True, "kind": verdict.kind, "signer": entity, "role": role})
    else:
        checked = "has a good signature" if signature_only else "is valid"
        say(f"{file}: this {verdict.kind} {checked}. It was signed by {entity} in the role {role or 'unknown'}.")
