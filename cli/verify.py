"""The `smets1 verify` command, which checks a migration file or a DUIS message."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, print_json, say
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from domain.checks import StepFailed
    from security.certificates import Repository


def repository_from(certificates: Path | None, home: Path) -> "Repository":
    """Return the certificates in the folder that was given, or else those in the reference data."""
    from security.certificates import Repository, read_certificates
    from storage.reference import Reference
    from storage.state_folder import StateFolder

    place = StateFolder(home)
    if certificates:
        return Repository(*read_certificates(certificates), place.settings.role_codes)
    place.require("Give --certificates or --home.")
    return Reference(place).lists().repository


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

    Each fault against the schema is listed with its line, its path and what was expected.

    Example: smets1 verify evidence/files/MCF_….xml --certificates evidence/certificates
    """
    from domain.checks import StepFailed
    from schemas.tabular.tables import read_bytes
    from security.authentication import verify_document

    content, repository = read_bytes(file), repository_from(certificates, home)
    try:
        verdict = verify_document(content, repository, datetime.now(UTC), signature_only=signature_only)
        if verdict.kind == "DUIS Request" and not signature_only:
            _check_body(content)
    except StepFailed as failure:
        _print_refusal(file, failure, as_json)
        raise typer.Exit(FINDING) from None
    entity, role = verdict.signer.entity, repository.role_of(verdict.signer)
    if as_json:
        print_json({"file": str(file), "valid": True, "kind": verdict.kind, "signer": entity, "role": role})
    else:
        checked = "has a good signature" if signature_only else "is valid"
        say(f"{file}: this {verdict.kind} {checked}. It was signed by {entity} in the role {role or 'unknown'}.")


def _check_body(content: bytes) -> None:
    """Raise StepFailed if a DUIS request's body is not valid.

    Some bodies are checked by their own classes, and not by the XSD.
    """
    from activities.duis.requests import read_request
    from domain.checks import StepFailed
    from schemas.xml.parsing import SchemaError, XmlError, parse
    from security.authentication import SchemaStepFailed

    try:
        read_request(parse(content))
    except SchemaError as error:
        raise SchemaStepFailed("schema", error) from error
    except XmlError as error:
        raise StepFailed("schema", str(error)) from error


def _print_refusal(file: Path, failure: "StepFailed", as_json: bool) -> None:
    from schemas.xml.faults import SchemaFaults
    from security.authentication import SchemaStepFailed

    step, problem = failure.check.step, failure.check.detail
    faults = failure.faults if isinstance(failure, SchemaStepFailed) else SchemaFaults()
    if as_json:
        verdict = {"file": str(file), "valid": False, "step": step, "problem": problem}
        print_json({**verdict, "faults": faults.found, "faults_stop_at_line": faults.stopped_at})
        return
    refused = f"{file}: refused at step {step}" if step[0].isdigit() else f"{file}: refused at {step}"
    if faults.found:
        say("\n  ".join([f"{refused}: it is not valid against the schema:", *faults.lines()]))
    else:
        say(f"{refused}: {problem}.")
