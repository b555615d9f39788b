"""How an Installation shows itself: in the list of workflows, on its page, in its timeline and in the metrics."""

from temporalio import workflow

from domain import search_attributes as attribute
from domain.checks import FailedCheck
from domain.explanations import cause_of
from domain.identifiers import MigrationHeader
from domain.incidents import RecordedIncident
from domain.outcomes import Failure, Moment, Outcome
from schemas.payloads.activities import Commissioned, StepResult
from schemas.payloads.workflows import InstallationJob, Stage
from workflows.common.search_attributes import set_search_attributes

_PASSING = (Stage.CUT_OVER, Stage.INSTALLED, Stage.COMMISSIONING)
"""The stages that a healthy home is soon through. They are not listed, as each upsert costs as much as an activity."""


class InstallationVisibility:
    """Knows the home's stage and timeline. The list shows a passing stage only if the home lingers in it."""

    def __init__(self, job: InstallationJob) -> None:
        self._job = job
        self.stage = Stage.CUTTING_OVER if job.validation else Stage.CHECKING
        self.timeline = list(job.carried.timeline if job.carried else ())
        self._header: MigrationHeader | None = None
        self._listed = self.stage
        self._last_steps: list[object] = [None, None]

    def enter(self, stage: Stage, header: MigrationHeader | None) -> None:
        """Set the home's stage, and list it unless it is a passing one."""
        self.stage, self._header = stage, header
        is_moving_freely = self._listed in (Stage.CUTTING_OVER, Stage.INSTALLING)
        if not (self._job.is_brief and stage in _PASSING and is_moving_freely):
            self._list()

    def linger(self) -> None:
        """List the present stage, as the home will be in it for long."""
        if self._job.is_brief and self.stage is not Stage.ENDED:
            self._list()

    def note(self, step: object, summary: str, result: object) -> None:
        """Add a step to the timeline. Of a run of attempts at one step, it keeps the first and the latest."""
        if self._last_steps == [step, step]:
            self.timeline.pop()
        self._last_steps = [self._last_steps[1], step]
        self.timeline.append(Moment(at=workflow.now(), what=summary, result=_in_words(result)))

    def begin_with(self, earlier: tuple[Moment, ...]) -> None:
        """Put these moments first, unless the timeline has them already."""
        self.timeline[:0] = [each for each in earlier if each not in self.timeline]

    def end(self, outcome: Outcome, header: MigrationHeader | None) -> None:
        """Show the outcome in the search attributes, on the workflow's page and in the metrics."""
        self.stage = Stage.ENDED
        ending = {
            attribute.OUTCOME: outcome.result,
            attribute.REASON_CODE: outcome.reason_code,
            attribute.FAILED_STEP: outcome.failed_steps,
        }
        set_search_attributes({attribute.STAGE: self.stage, attribute.HEADER: str(header or ""), **ending})
        cause = cause_of(outcome)
        why = f" Step {cause.code}: {cause.meaning}.\n\n**{cause.who}:** {cause.action}." if cause else ""
        workflow.set_current_details(f"**{outcome.result.capitalize()}.**{why}")
        counter = workflow.metric_meter().create_counter("smets1_outcomes", "Installations that have ended")
        counter.add(1, {"group": str(self._job.group), "outcome": str(outcome.result)})

    def _list(self) -> None:
        self._listed = self.stage
        set_search_attributes({attribute.STAGE: self.stage, attribute.HEADER: str(self._header or "")})


def _in_words(result: object) -> str:
    match result:
        case StepResult(failure=Failure(checks=(failed, *_))) | Commissioned(stopped_by=FailedCheck() as failed):
            return f"Failed step {failed.step}: {failed.detail}"
        case Commissioned(refused_handovers=refused) if refused:
            return "; ".join(f"Failed step {each.step}: {each.detail}" for each in refused)
        case RecordedIncident():
            return result.id
    return "Done"
