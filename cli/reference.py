"""The `smets1 reference` commands, which load reference data."""

from pathlib import Path
from typing import Annotated

import typer

from cli.common import HomeOption, JsonOption, print_json, print_table
from domain.locations import DEFAULT_HOME

app = typer.Typer(name="reference", help="Load product lists, parties, Registration Data and certificates.")


@app.command()
def load(
    folder: Annotated[Path, typer.Argument(help="Holds any of the files that docs/reference-data.md lists.")],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Load a folder of reference data: all of it, or none if any is wrong. Running workers see it at once.

    Example: smets1 reference load .smets1/reference
    """
    from storage.reference_files import load_reference
    from storage.state_folder import StateFolder

    counts = load_reference(StateFolder(home), folder)
    if as_json:
        print_json({"loaded": counts})
    else:
        print_table(("From", "Entries"), counts.items())
