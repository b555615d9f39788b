"""The options and the ways of printing that the commands share."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

HomeOption = Annotated[Path, typer.Option("--home", envvar="SMETS1_HOME", metavar="DIR", help="Where the state is.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

FINDING, WRONG_USE = 1, 2

_WIDTH_WHEN_PIPED = 200


def say(line: str = "") -> None:
    print(line, flush=True)


def warn(line: str) -> None:
    typer.echo(line, err=True)


def print_json(document: object) -> None:
    from pydantic_core import to_jsonable_python

    say(json.dumps(to_jsonable_python(document), indent=2))


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else Text("" if cell is None else str(cell)) for cell in row))
    Console(width=None if Console().is_terminal else _WIDTH_WHEN_PIPED).print(table)
