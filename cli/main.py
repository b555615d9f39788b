"""The entry point of the `smets1` command, which registers every subcommand."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from cli import (
    authorisation,
    database,
    decommission,
    demand,
    doctor,
    dormant,
    duis,
    incident,
    keys,
    meter,
    pause,
    probe,
    recover,
    reference,
    rehearse,
    replay,
    report,
    restore,
    run,
    sandbox,
    sandbox_meters,
    sandbox_smets2,
    serve,
    simulate,
    smso,
    status,
    tour,
    verify,
)
from cli.common import WRONG_USE, say, warn
from domain.errors import InputError
from operations.logs import start_logging

app = typer.Typer(
    help="Migrate SMETS1 smart meters to the DCC, on Temporal. Start with `smets1 tour`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        say(f"smets1 {version('smets1-migration')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Take the options that come before any command."""


for command in (
    tour.tour,
    rehearse.demo,
    rehearse.rehearse,
    simulate.simulate,
    run.up,
    run.worker,
    run.register,
    doctor.doctor,
    replay.replay,
    recover.recover,
    pause.pause,
    pause.resume,
    status.status,
    status.explain,
    report.report,
    duis.inventory,
    verify.verify,
    restore.backup,
    restore.restore,
    restore.reconcile,
    probe.probe,
    decommission.decommission,
):
    app.command()(command)
sandbox.app.command()(serve.serve)
sandbox.app.command()(sandbox_meters.firmware)
sandbox.app.command()(sandbox_meters.event)
sandbox.app.command()(sandbox_smets2.replace)
sandbox.app.command()(sandbox_smets2.deliver)
for group in (
    authorisation.app,
    dormant.app,
    demand.app,
    duis.app,
    incident.app,
    meter.app,
    reference.app,
    database.app,
    keys.app,
    sandbox.app,
    smso.app,
):
    app.add_typer(group, no_args_is_help=True)


def main() -> None:
    """Run the command. If it raises InputError or OSError, print the message and exit with status 2."""
    start_logging()
    try:
        app(prog_name="smets1")
    except InputError as error:
        warn(str(error))
        sys.exit(WRONG_USE)
    except OSError as error:  # A disk, the store or the hardware module.
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        warn(f"The command has not finished: {cause}. Mend that, and run it again.")
        sys.exit(WRONG_USE)
