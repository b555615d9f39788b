"""The `smets1 database` commands, which set PostgreSQL up."""

import re
from typing import Annotated

import typer

from cli.common import HomeOption, say
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import Party

app = typer.Typer(name="database", help="Set PostgreSQL up.")


@app.command()
def grants(
    prefix: Annotated[str, typer.Option(help="What each role's name begins with.")] = "smets1_",
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Print the SQL that gives each party a role and a schema of its own, in an empty database.

    Example: smets1 database grants | psql postgresql://admin@db.example/smets1
    """
    from storage import postgresql
    from storage.state_folder import StateFolder

    if not re.fullmatch("[a-z_][a-z0-9_]{0,29}", prefix):
        raise InputError(
            "--prefix must be up to 30 lower-case letters, digits and underscores, and begin with no digit."
        )
    policy = StateFolder(home).settings.policy
    for statement in postgresql.grants([name for party in Party for name in policy.names_of(party)], prefix):
        say(statement)
