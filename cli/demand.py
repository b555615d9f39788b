"""The `smets1 demand` commands, which record how many homes a supplier expects to authorise."""

from pathlib import Path
from typing import Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, execute, plural, say
from domain.locations import DEFAULT_HOME

app = typer.Typer(name="demand", help="Tell the DCC how many homes a supplier expects to authorise.")


@app.command()
def submit(
    file: Annotated[Path, typer.Argument(help="Its columns are user_id, smso, day, distributor and installations.")],
    forecast: Annotated[bool, typer.Option("--forecast", help="It is an Indicative Migration Forecast.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Record a Daily Migration Demand. Exits 1 if it is too late for one of its weeks.

    Example: smets1 demand submit demand.csv
    """
    from activities.requesting_party.intake.folders import take_in
    from schemas import workflow_types
    from schemas.payloads.workflows import DemandJob
    from storage.state_folder import StateFolder

    StateFolder(home).require()
    name, kept = take_in(StateFolder(home), file, None)
    result = execute(
        workflow_types.DEMAND, DemandJob(file=kept.file, forecast=forecast), f"demand-{name}", home, as_json
    )
    if not as_json:
        say(f"Recorded {plural(result['rows'], 'row')}.")
        for week in result["late_weeks"]:
            say(f"Demand for the week of {week} has closed, so that week keeps the demand that came before.")
    if result["late_weeks"]:
        raise typer.Exit(FINDING)
