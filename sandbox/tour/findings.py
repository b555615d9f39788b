"""What happened at a stop of the tour, read from its histories and the emulated devices."""

from urllib.parse import quote

from temporalio.client import Client, WorkflowHistory

from domain.durations import spell
from domain.explanations import Explanation, explain_step
from domain.model import Value
from domain.outcomes import Outcome, Result
from sandbox.audit.comparison import HomeResult
from sandbox.tour.stops import TourStop
from schemas.payloads.workflows import Snapshot


class FiredTimer(Value):
    """A timer that fired in a workflow, and its length in words."""

    name: str
    """The workflow's label in the web UI."""
    length: str


class StopReport(Value):
    """What happened to one home of the tour, with a link to the workflow that shows it."""

    name: str
    workflow_id: str
    url: str
    chf: str
    situation: str
    fired: FiredTimer | None
    """The longest timer that fired in that workflow."""
    wan_attempts: int
    rollback: tuple[str, ...]
    """The steps of its compensation."""
    outcome: Result
    controlled_by: str
    failures: tuple[Explanation, ...]
    """Each step that the home failed, with its cause and its remedy."""


async def report_on(stop: TourStop, workflow_id: str, result: HomeResult, client: Client, ui: str) -> StopReport:
    """Gather what happened at the stop. `workflow_id` is the workflow that it shows, and `ui` its namespace's URL."""
    history = await client.get_workflow_handle(workflow_id).fetch_history()
    installation = client.get_workflow_handle(f"installation-{result.chf}", result_type=Outcome)
    outcome = await installation.result()
    progress = await installation.query("progress", result_type=Snapshot)
    rollback = [each.what for each in progress.timeline if each.what.startswith("Rollback")]
    return StopReport(
        name=stop.name,
        workflow_id=workflow_id,
        url=f"{ui}/workflows/{quote(workflow_id)}/{history.run_id}/timeline?sort=ascending",
        chf=result.chf,
        situation=stop.situation,
        fired=await _longest_fired_timer(history, client),
        wan_attempts=result.wan_attempts,
        rollback=tuple(each.partition(": ")[2] for each in rollback),
        outcome=outcome.result,
        controlled_by=result.controlled_by,
        failures=tuple(filter(None, (explain_step(step, outcome) for step in outcome.failed_steps))),
    )


async def _longest_fired_timer(history: WorkflowHistory, client: Client) -> FiredTimer | None:
    fired = {event.timer_fired_event_attributes.started_event_id for event in history.events}
    timers = {
        event.timer_started_event_attributes.start_to_fire_timeout.ToTimedelta(): event.user_metadata.summary
        for event in history.events
        if event.event_id in fired
    }
    if not timers:
        return None
    longest = max(timers)
    [name] = await client.data_converter.decode([timers[longest]])
    return FiredTimer(name=name, length=spell(longest))
